"""Cache keys that change whenever a user's model changes, and a small cache that uses them.

Finding jumps and compiling a model take time, so their results are cached between calls. The
identity of a function is not a safe key, because the function may read a global or an attribute
that has changed since. A :class:`Fingerprint` therefore records the function's code and every value
that the code can reach. If that is impossible, the model is not cached.
"""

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

Entry = TypeVar("Entry")

_RANDOM_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_RELEVANT_SPECIAL_METHODS = ("__call__", "__getitem__", "__getattr__")
"""The only special methods of a user's class that are part of its fingerprint."""
_SCALARS = frozenset((type(None), bool, int, float, complex, str, bytes, range))
_DYNAMIC_NAMES = frozenset(
    ("globals", "eval", "exec", "vars", "open", "environ", "getenv", "__import__")
)
"""Code that uses any of these names can read values that a fingerprint does not see."""
_WRAPPED_ATTRIBUTES = {
    types.MethodType: ("__func__", "__self__"),
    functools.partial: ("func", "args", "keywords"),
    property: ("fget",),
    staticmethod: ("__func__",),
    classmethod: ("__func__",),
    slice: ("start", "stop", "step"),
}
"""For each built-in type that only wraps other values, the attributes that hold those values."""


class Same:
    """Wraps an object so that it is hashed and compared by identity.

    The wrapper keeps the object alive, so Python cannot give its id to another object.
    """

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and other.value is self.value


class Fingerprint:
    """A record of the code and of all the values that can be reached from the objects ``roots``.

    An instance of one of this package's classes may define a method ``contents``, which lists the
    values to record instead of all its attributes. A subclass of ``Fingerprint`` can handle further
    types by overriding :meth:`special`.

    In the methods below, ``ours`` says that a value was reached through this package's own objects
    only, and not through the user's code or objects. This package's functions and objects are then
    recorded without a visit to their globals and class methods.

    Attributes:
        parts: The hashable items that were recorded, in the order of the visit.
        knowable: Whether every change to the objects would also change the fingerprint.
    """

    def __init__(self, *roots: object) -> None:
        self.parts: list[Hashable] = []
        self.knowable = True
        # For each visited object's id: its number in the visit, and the object, to keep it alive.
        self._seen: dict[int, tuple[int, object]] = {}
        # The user's modules that were reached, and all the names that the visited code uses.
        self._modules: list[types.ModuleType] = []
        self._names: set[str] = set()
        try:
            self._visit(roots, True)
            self._visit_module_attributes()
        except (RecursionError, ValueError):  # reading an empty closure cell raises ValueError
            self.knowable = False
        if self._modules and "getattr" in self._names:  # the code could read any module attribute
            self.knowable = False

    @property
    def key(self) -> Hashable | None:
        """The fingerprint as a cache key, or None if a change to the objects might go unnoticed."""
        return tuple(self.parts) if self.knowable else None

    def special(self, value: object, ours: bool) -> Collection[object] | None:
        """Return the values to visit inside ``value``, or None to handle it in the default way."""
        return None

    def _visit_module_attributes(self) -> None:
        """Visit each attribute of the user's modules whose name occurs in the visited code.

        A visit can reach further code and modules, so this repeats until nothing new is found.
        """
        visited: set[tuple[int, str]] = set()
        while pending := [
            (module, name)
            for module in self._modules
            for name in sorted(self._names & vars(module).keys())
            if (id(module), name) not in visited
        ]:
            visited.update((id(module), name) for module, name in pending)
            self._visit([vars(module)[name] for module, name in pending], False)

    def _visit(self, values: Collection[object], ours: bool) -> None:
        """Record each of the values, and recursively everything that it holds."""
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
                contents = self.special(value, ours)
                if contents is None:
                    self._visit(*self._contents(value, ours))
                else:
                    self._visit(contents, False)

    def _contents(self, value: Any, ours: bool) -> tuple[Collection[object], bool]:
        """Return the values to visit inside ``value``, and the flag ``ours`` for them.

        Anything else that identifies ``value``, such as its code, is appended to ``parts`` here.
        """
        kind = type(value)
        if isinstance(value, dict):
            return [*value, *value.values()], ours
        if isinstance(value, (list, tuple, set, frozenset)):
            return value, ours
        if kind is weakref.ref:
            return [value()], ours
        if kind in _WRAPPED_ATTRIBUTES:
            return [getattr(value, name) for name in _WRAPPED_ATTRIBUTES[kind]], ours
        module = (
            value.__globals__.get("__name__") if kind is types.FunctionType else kind.__module__
        )
        if not ours or (module or "").partition(".")[0] not in PACKAGES:
            return self._foreign_contents(value), False
        if kind is types.FunctionType:
            self.parts.append(value.__code__)
            return [value.__defaults__, *_closure_values(value)], True
        if hasattr(value, "contents"):
            return value.contents(), True
        return list(vars(value).values()), True

    def _foreign_contents(self, value: Any) -> Collection[object]:
        """Return the values to visit inside an object of the user or of a library."""
        kind = type(value)
        if kind is types.FunctionType and not is_library(value.__globals__.get("__name__")):
            return self._user_function_contents(value)
        if isinstance(value, np.ndarray) and value.dtype != object:
            self.knowable &= value.size <= MOST_COPIED_VALUES
            self.parts.append((value.dtype, value.shape, self.knowable and hash(value.tobytes())))
            return ()
        if isinstance(value, type):
            self.parts.append(value if is_library(value.__module__) else None)
            members = own_methods(value).items()
            return [
                member
                for name, member in members
                if name in _RELEVANT_SPECIAL_METHODS or not name.startswith(("__", "_abc"))
            ]
        if isinstance(value, _RANDOM_GENERATORS) or kind is types.MemberDescriptorType:
            return ()
        if is_library(kind.__module__):  # a library's object must also stay the same object
            self.parts.append(Same(value))
        if isinstance(value, types.ModuleType):
            if not is_library(value.__name__):
                self._modules.append(value)
            return ()
        if kind is types.BuiltinMethodType:
            return [] if isinstance(value.__self__, types.ModuleType) else [value.__self__]
        if kind is types.FunctionType:  # a library function, which may wrap a user's function
            return _closure_values(value)
        if isinstance(value, np.ufunc) or kind.__name__ == "_ArrayFunctionDispatcher":
            return ()
        if hasattr(value, "py_func"):  # a function compiled by Numba
            return [value.py_func]
        if kind.__new__ is not object.__new__ and kind is not types.SimpleNamespace:
            self.knowable = False  # a class written in C can hold state that is not visible
            return ()
        slots = (name for base in kind.__mro__ for name in getattr(base, "__slots__", ()))
        attributes = getattr(value, "__dict__", None)
        return [attributes, *(getattr(value, name, None) for name in slots), kind]

    def _user_function_contents(self, function: types.FunctionType) -> Collection[object]:
        """Record the function's code, and return its globals, closure, defaults and attributes."""
        names = names_in(function.__code__)
        self.knowable &= _DYNAMIC_NAMES.isdisjoint(names)
        self.parts.append(function.__code__)
        self._names |= names
        # A name that is not a global may be a module that the function imports in its body.
        global_values = [function.__globals__.get(name, sys.modules.get(name)) for name in names]
        return [
            *global_values,
            *_closure_values(function),
            function.__defaults__,
            function.__kwdefaults__,
            vars(function) or None,
        ]


def _closure_values(function: types.FunctionType) -> list[object]:
    return [cell.cell_contents for cell in function.__closure__ or ()]


class Cache(Generic[Entry]):
    """A thread-safe cache that keeps an entry for each of the most recently used fingerprints."""

    def __init__(self, size: int = 16) -> None:
        self._size = size
        self._known: OrderedDict[Hashable, Entry] = OrderedDict()
        self._lock = threading.Lock()

    def of(self, key: Hashable | None, otherwise: Entry) -> Entry:
        """Return the entry for ``key``. If there is none yet, store and return ``otherwise``.

        If ``key`` is None, the model cannot be cached, and ``otherwise`` is returned without being
        stored.
        """
        if key is None:
            return otherwise
        with self._lock:
            entry = self._known[key] = self._known.pop(key, otherwise)
            if len(self._known) > self._size:
                self._known.popitem(last=False)
        return entry

    def clear(self) -> None:
        with self._lock:
            self._known.clear()
