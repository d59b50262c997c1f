"""Remembering what was found about a model for as long as nothing that it can reach has changed."""

from __future__ import annotations

import functools
import random
import sys
import threading
import types
import weakref
from collections import OrderedDict
from collections.abc import Collection, Hashable
from typing import Any, Generic, TypeVar, cast

import numpy as np

from ._copying import (
    MOST_COPIED_VALUES,
    MOST_VISITED_ITEMS,
    PACKAGES,
    is_library,
    names_in,
    own_methods,
)

Known = TypeVar("Known")

_RANDOM = (np.random.Generator, np.random.RandomState, random.Random)
_CALLED = ("__call__", "__getitem__", "__getattr__")
_SCALARS = frozenset((type(None), bool, int, float, complex, str, bytes, range))
_DYNAMIC = frozenset(("globals", "eval", "exec", "vars", "open", "environ", "getenv", "__import__"))
_UNDERLYING = {
    types.MethodType: ("__func__", "__self__"),
    functools.partial: ("func", "args", "keywords"),
    property: ("fget",),
    staticmethod: ("__func__",),
    classmethod: ("__func__",),
    slice: ("start", "stop", "step"),
}


class Same:
    """Equal only for one and the same object, which it keeps alive so that its id stays its own."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and other.value is self.value


class Fingerprint:
    """The code and all the values that some objects can reach. A subclass knows more kinds.

    An object of this package may list all that matters of it in a method ``contents``.

    Attributes:
        key: None if a change might go unnoticed.
    """

    def __init__(self, *roots: object) -> None:
        self.parts: list[Hashable] = []
        self.knowable = True
        self._seen: dict[int, tuple[int, object]] = {}
        self._modules: list[types.ModuleType] = []
        self._names: set[str] = set()
        try:
            self._visit(roots, True)
            done: set[tuple[int, str]] = set()
            while new := [
                (module, name)
                for module in self._modules
                for name in sorted(self._names & vars(module).keys())
                if (id(module), name) not in done
            ]:
                done.update((id(module), name) for module, name in new)
                self._visit([vars(module)[name] for module, name in new], False)
        except (RecursionError, ValueError):  # the second is from an empty cell
            self.knowable = False
        self.knowable &= not (self._modules and "getattr" in self._names)

    @property
    def key(self) -> Hashable | None:
        return tuple(self.parts) if self.knowable else None

    def special(self, value: object, ours: bool) -> Collection[object] | None:
        """What ``value`` holds, or None for the usual. ``ours``: this package holds it."""
        return None

    def _visit(self, values: Collection[object], ours: bool) -> None:
        parts, seen = self.parts, self._seen
        if len(parts) + len(values) > MOST_VISITED_ITEMS:
            self.knowable = False
            return
        parts.append(len(values))
        for value in values:
            kind: Any = type(value)
            if kind in _SCALARS or isinstance(value, (np.generic, np.dtype)):
                parts.append((kind, value))
            elif kind is tuple:
                self._visit(cast("tuple[object]", value), ours)
            elif id(value) in seen:
                parts.append(("again", seen[id(value)][0]))
            else:
                seen[id(value)] = len(seen), value
                parts.append(kind)
                inner = self.special(value, ours)
                self._visit(*(self._contents(value, ours) if inner is None else (inner, False)))

    def _contents(self, value: Any, ours: bool) -> tuple[Collection[object], bool]:
        """What ``value`` holds, and whether that is ours. All else that tells it apart is noted."""
        kind = type(value)
        if isinstance(value, (list, tuple, dict, set, frozenset)):
            return [*value, *value.values()] if isinstance(value, dict) else value, ours
        if kind is weakref.ref:
            return [value()], ours
        if kind in _UNDERLYING:
            return [getattr(value, name) for name in _UNDERLYING[kind]], ours
        module = (
            value.__globals__.get("__name__") if kind is types.FunctionType else kind.__module__
        )
        if not ours or (module or "").partition(".")[0] not in PACKAGES:
            return self._of_others(value), False
        if kind is types.FunctionType:
            self.parts.append(value.__code__)
            return [value.__defaults__, *(x.cell_contents for x in value.__closure__ or ())], True
        return value.contents() if hasattr(value, "contents") else list(vars(value).values()), True

    def _of_others(self, value: Any) -> Collection[object]:
        kind = type(value)
        if kind is types.FunctionType and not is_library(value.__globals__.get("__name__")):
            code, space = value.__code__, value.__globals__
            used = names_in(code)
            self.knowable &= _DYNAMIC.isdisjoint(used)
            self.parts.append(code)
            self._names |= used
            held = [space[name] if name in space else sys.modules.get(name) for name in used]
            held += [x.cell_contents for x in value.__closure__ or ()]
            return [*held, value.__defaults__, value.__kwdefaults__, vars(value) or None]
        if isinstance(value, np.ndarray) and value.dtype != object:
            self.knowable &= value.size <= MOST_COPIED_VALUES
            self.parts.append((value.dtype, value.shape, self.knowable and hash(value.tobytes())))
            return ()
        if isinstance(value, type):
            self.parts.append(value if is_library(value.__module__) else None)
            members = own_methods(value).items()
            return [
                x for name, x in members if name in _CALLED or not name.startswith(("__", "_abc"))
            ]
        if isinstance(value, _RANDOM) or kind is types.MemberDescriptorType:
            return ()
        if is_library(kind.__module__):
            self.parts.append(Same(value))
        if isinstance(value, types.ModuleType):
            self._modules += [] if is_library(value.__name__) else [value]
            return ()
        if kind is types.BuiltinMethodType:
            return [] if isinstance(value.__self__, types.ModuleType) else [value.__self__]
        if kind is types.FunctionType:  # a library's, which may wrap one of the user's
            return [x.cell_contents for x in value.__closure__ or ()]
        if isinstance(value, np.ufunc) or kind.__name__ == "_ArrayFunctionDispatcher":
            return ()
        if hasattr(value, "py_func"):
            return [value.py_func]
        if kind.__new__ is not object.__new__ and kind is not types.SimpleNamespace:
            self.knowable = False  # a class written in C keeps what it likes out of sight
            return ()
        slots = (name for base in kind.__mro__ for name in getattr(base, "__slots__", ()))
        return [getattr(value, "__dict__", None), *(getattr(value, x, None) for x in slots), kind]


class Cache(Generic[Known]):
    """What is known about each of the last few models."""

    def __init__(self, size: int = 16) -> None:
        self._size = size
        self._known: OrderedDict[Hashable, Known] = OrderedDict()
        self._lock = threading.Lock()

    def of(self, key: Hashable | None, otherwise: Known) -> Known:
        """The entry for a fingerprint. If there is none yet, ``otherwise`` becomes it."""
        if key is None:
            return otherwise
        with self._lock:
            known = self._known[key] = self._known.pop(key, otherwise)
            if len(self._known) > self._size:
                self._known.popitem(last=False)
        return known

    def clear(self) -> None:
        with self._lock:
            self._known.clear()
