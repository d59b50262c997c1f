"""Remembering what was found about a model for as long as nothing that it can reach has changed."""

from __future__ import annotations

import functools
import random
import threading
import types
from collections import OrderedDict
from collections.abc import Hashable
from typing import Any, Generic, TypeVar

import numpy as np

from sde_transform_plugin._copying import (
    MOST_COPIED_VALUES,
    MOST_VISITED_ITEMS,
    is_library,
    names_in,
    own_methods,
)

Known = TypeVar("Known")

_MOST_MODELS = 16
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


class _UnknowableError(Exception):
    """A change in this value could not be noticed."""


class _Same:
    """Equal only for one and the same object, which it keeps alive so that its id stays its own."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


def fingerprint(*roots: object) -> Hashable | None:
    """The code and all the values that ``roots`` can reach; None if that cannot be told."""
    parts: list[object] = []
    seen: dict[int, int] = {}
    modules: list[types.ModuleType] = []
    names: set[str] = set()

    def visit(value: Any) -> None:
        kind = type(value)
        if kind in _SCALARS or isinstance(value, (np.generic, np.dtype)):
            parts.append((kind, value))
        elif kind is tuple:
            parts.append(len(value))
            visit_all(value)
        elif id(value) in seen:
            parts.append(("again", seen[id(value)]))
        else:
            seen[id(value)] = len(seen)
            parts.append(kind)
            visit_all(_contents(value, parts, names, modules))

    def visit_all(values: Any) -> None:
        if len(parts) + len(values) > MOST_VISITED_ITEMS:
            raise _UnknowableError
        for value in values:
            visit(value)

    try:
        visit(roots)
        done: set[tuple[int, str]] = set()
        while new := [
            (m, x)
            for m in modules
            for x in sorted(names & vars(m).keys())
            if (id(m), x) not in done
        ]:
            done.update((id(module), name) for module, name in new)
            visit_all([vars(module)[name] for module, name in new])
    except (_UnknowableError, RecursionError, ValueError):  # the last is from an empty cell
        return None
    return tuple(parts)


def _contents(
    value: Any, parts: list[Hashable], names: set[str], modules: list[types.ModuleType]
) -> Any:
    """What ``value`` holds. Anything else that identifies it is added to ``parts``."""
    kind = type(value)
    if kind is types.FunctionType and not is_library(value.__globals__.get("__name__")):
        code, space = value.__code__, value.__globals__
        used = names_in(code)
        if not _DYNAMIC.isdisjoint(used):
            raise _UnknowableError
        parts.append(code)
        names |= used
        held = [space.get(name) for name in used] + [
            x.cell_contents for x in value.__closure__ or ()
        ]
        return [*held, value.__defaults__, value.__kwdefaults__, vars(value) or None]
    if isinstance(value, np.ndarray) and value.dtype != object:
        if value.size > MOST_COPIED_VALUES:
            raise _UnknowableError
        parts.append((value.dtype, value.shape, hash(value.tobytes())))
        return ()
    if isinstance(value, (list, tuple, dict)):
        parts.append(len(value))
        return [*value, *value.values()] if isinstance(value, dict) else value
    if kind in _UNDERLYING:
        return [getattr(value, name) for name in _UNDERLYING[kind]]
    if isinstance(value, (np.random.Generator, np.random.RandomState, random.Random)):
        return ()
    if isinstance(value, type):
        members = own_methods(value).items()
        return [
            x for name, x in members if name == "__call__" or not name.startswith(("__", "_abc"))
        ]
    if kind is types.MemberDescriptorType:
        return ()
    if is_library(kind.__module__):
        parts.append(_Same(value))
    if isinstance(value, types.ModuleType):
        modules += [] if is_library(value.__name__) else [value]
        return ()
    if kind is types.BuiltinMethodType:
        return [] if isinstance(value.__self__, types.ModuleType) else [value.__self__]
    if kind is types.FunctionType:  # a library's, which may wrap one of the user's
        return [x.cell_contents for x in value.__closure__ or ()]
    if (
        isinstance(value, np.ufunc)
        or hasattr(value, "py_func")
        or kind.__name__ == "_ArrayFunctionDispatcher"
    ):
        return ()
    if kind.__new__ is not object.__new__ and kind is not types.SimpleNamespace:
        raise _UnknowableError  # a class written in C keeps what it likes out of sight
    slots = (name for base in kind.__mro__ for name in getattr(base, "__slots__", ()))
    return [getattr(value, "__dict__", None), *(getattr(value, x, None) for x in slots), kind]


class Cache(Generic[Known]):
    """What is known about each of the last few models."""

    def __init__(self) -> None:
        self._known: OrderedDict[Hashable, Known] = OrderedDict()
        self._lock = threading.Lock()

    def of(self, key: Hashable | None, otherwise: Known) -> Known:
        """The entry for a fingerprint. If there is none yet, ``otherwise`` becomes it."""
        if key is None:
            return otherwise
        with self._lock:
            known = self._known[key] = self._known.pop(key, otherwise)
            if len(self._known) > _MOST_MODELS:
                self._known.popitem(last=False)
        return known
