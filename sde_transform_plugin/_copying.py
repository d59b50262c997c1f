"""Copies of a user's model, to be called in its place where the user did not ask for a call.

A copy has its own attributes, containers, closures, globals and random generators, so a trial call
changes nothing that the user, or another thread, can see. Libraries and their objects are shared.
"""

from __future__ import annotations

import collections
import contextlib
import copy
import functools
import random
import sys
import types
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NoReturn, TypeVar

import numpy as np

T = TypeVar("T")

MOST_COPIED_VALUES = 2**20
"""A larger array is data, which a model does not write to."""
MOST_VISITED_ITEMS = 2**12
"""Likewise, a longer list is copied, but the items in it are not."""

ATOMS = (
    type(None),
    bool,
    int,
    float,
    complex,
    str,
    bytes,
    range,
    slice,
    type,
    np.generic,
    np.ufunc,
)
_BUILT_IN = 1 << 8
"""The flag of a class that is written in C."""
PACKAGES = frozenset(("sde_transform_plugin", "torchsde_transform", "sdeint_transform"))
_LIBRARIES = sys.stdlib_module_names | {
    *("numpy", "scipy", "numba", "torch", "torchsde", "sdeint", "jax", "pandas", "matplotlib"),
    *("sympy", "tqdm", "_pytest", *PACKAGES),
}


def is_library(module: str | None) -> bool:
    """Whether a module of this name is no part of the user's model."""
    top = (module or "").partition(".")[0]
    return top in _LIBRARIES and (top not in sys.stdlib_module_names or _is_standard(top))


@functools.cache
def _is_standard(name: str) -> bool:
    """A script may be called test.py or code.py."""
    file = getattr(sys.modules.get(name), "__file__", None)
    return file is None or file.startswith(sys.base_prefix)


@functools.lru_cache(maxsize=1024)
def names_in(code: types.CodeType) -> frozenset[str]:
    """The globals and attributes that a function's code names."""
    inner = (names_in(each) for each in code.co_consts if isinstance(each, types.CodeType))
    return frozenset(code.co_names).union(*inner)


def own_methods(cls: type) -> dict[str, object]:
    """What the user's classes among the bases of ``cls`` define."""
    bases = (base for base in reversed(cls.__mro__) if not is_library(base.__module__))
    return {name: value for base in bases for name, value in vars(base).items()}


class Namespace:
    """Stands in for a module. Its attributes are converted when they are first used."""

    def __init__(self, module: object, convert: Callable[[str, Any], object]) -> None:
        vars(self)["__module"] = module, convert

    def __getattr__(self, name: str) -> object:
        module, convert = vars(self)["__module"]
        value = vars(self)[name] = convert(name, getattr(module, name))
        return value


class Copier:
    """Copies values, each once. A subclass handles more kinds in :meth:`special`.

    Args:
        stand_ins: What to use instead of the objects with these ids.
    """

    def __init__(self, stand_ins: Mapping[int, object] | None = None) -> None:
        self._done: dict[int, Any] = dict(stand_ins or {})
        self._kept: list[object] = []
        self._done.setdefault(id(warnings.warn), _ignore)
        self._done.setdefault(id(sys.exit), _refuse)

    def __call__(self, value: T) -> T:
        if id(value) not in self._done:
            if isinstance(value, ATOMS):
                return value
            self._kept.append(value)
            self._done[id(value)] = self._copy(value)
        return self._done[id(value)]

    def special(self, value: Any) -> Any:
        """The copy of anything that is no function, container or object of the user's."""
        if type(value) is np.ndarray:
            return value.copy(order="K") if value.size <= MOST_COPIED_VALUES else value
        if isinstance(value, (np.random.Generator, np.random.RandomState, random.Random)):
            return value if isinstance(value, random.SystemRandom) else copy.deepcopy(value)
        if hasattr(type(value), "random_state") and type(value).__module__.startswith("scipy"):
            return copy.deepcopy(value)
        return _private_iterator(value) if isinstance(value, Iterator) else value

    def is_copied(self, cls: type) -> bool:
        """Whether the instances of a plain Python class get copies."""
        return not is_library(cls.__module__)

    def _copy(self, value: Any) -> Any:
        kind = type(value)
        if kind is types.FunctionType:
            return value if is_library(value.__globals__.get("__name__")) else self._function(value)
        if kind is types.MethodType:
            return types.MethodType(self(value.__func__), self(value.__self__))
        if kind is types.BuiltinMethodType and not isinstance(value.__self__, types.ModuleType):
            owner = self(value.__self__)  # as in `from numpy.random import randn`, or `log.append`
            return value if owner is value.__self__ else getattr(owner, value.__name__)
        if kind is functools.partial:
            return kind(self(value.func), *self(value.args), **self(value.keywords))
        if isinstance(value, types.ModuleType):
            guarded = value in (np, np.random, random, warnings, sys) or not is_library(
                value.__name__
            )
            return Namespace(value, lambda _, each: self(each)) if guarded else value
        if isinstance(value, tuple) and (kind is tuple or hasattr(kind, "_make")):
            return (
                value
                if len(value) > MOST_VISITED_ITEMS
                else getattr(kind, "_make", kind)(map(self, value))
            )
        if kind in (list, set, collections.deque) or (
            isinstance(value, dict) and is_library(kind.__module__)
        ):
            return self._container(value)
        plain = kind.__new__ is object.__new__ and not hasattr(kind, "__del__")
        plain = plain and "cython" not in kind.__module__ and not kind.__flags__ & _BUILT_IN
        if kind is types.SimpleNamespace or (plain and self.is_copied(kind)):
            return self._object(value)
        return self.special(value)

    def _container(self, value: Any) -> Any:
        twin = self._done[id(value)] = value.copy()
        if 0 < len(value) <= MOST_VISITED_ITEMS and not isinstance(value, set):
            for key, item in list(twin.items() if isinstance(twin, dict) else enumerate(twin)):
                twin[key] = self(item)
        return twin

    def _function(self, function: types.FunctionType) -> types.FunctionType:
        shared = function.__globals__
        if id(shared) not in self._done:
            self._done[id(shared)] = self.globals_for(shared), set()
        space, converted = self._done[id(shared)]
        originals = function.__closure__ or ()
        fresh = [cell for cell in originals if id(cell) not in self._done]
        self._done.update({id(cell): types.CellType() for cell in fresh})
        cells = tuple(self._done[id(cell)] for cell in originals)
        twin = self._done[id(function)] = types.FunctionType(
            self.code_for(function), space, function.__name__, None, cells
        )
        twin.__defaults__, twin.__kwdefaults__ = (
            self(function.__defaults__),
            self(function.__kwdefaults__),
        )
        vars(twin).update(self(vars(function)) if vars(function) else {})
        for name in (names_in(function.__code__) & shared.keys()) - converted:
            converted.add(name)
            space[name] = self(shared[name])
        for cell in fresh:
            if cell != _EMPTY_CELL:
                self._done[id(cell)].cell_contents = self(cell.cell_contents)
        return twin

    def code_for(self, function: types.FunctionType) -> types.CodeType:
        return function.__code__

    def globals_for(self, shared: dict[str, object]) -> dict[str, object]:
        return {"exit": _refuse, "quit": _refuse, "SystemExit": ValueError} | shared

    def _object(self, value: object) -> object:
        """Its methods get copies too, since they may use globals."""
        kind = type(value)
        twin = self._done[id(value)] = kind.__new__(kind)
        space = getattr(twin, "__dict__", {})
        for name, member in own_methods(kind).items():
            if isinstance(member, types.MemberDescriptorType) and hasattr(value, name):  # a slot
                member.__set__(twin, self(getattr(value, name)))
            elif name.startswith("__"):
                continue
            elif isinstance(member, types.FunctionType):
                space[name] = types.MethodType(self(member), twin)
            elif isinstance(member, staticmethod):
                space[name] = self(member.__func__)
            elif isinstance(member, (list, dict, np.ndarray)):
                space[name] = self(member)
        space.update(
            {name: self(each) for name, each in list(getattr(value, "__dict__", {}).items())}
        )
        return twin

    def function(self, function: Callable[..., T]) -> Callable[..., T]:
        """The copy of a function, or of a callable object's ``__call__``."""
        call = own_methods(type(function)).get("__call__")
        return self(
            types.MethodType(call, function) if isinstance(call, types.FunctionType) else function
        )


def _private_iterator(iterator: Iterator[T]) -> Iterator[T]:
    """A generator, a file and a ``map`` cannot be copied, and are shared."""
    if type(iterator).__module__ == "builtins" and type(iterator).__name__.endswith("iterator"):
        with contextlib.suppress(TypeError):
            return copy.copy(iterator)
    return iterator


_EMPTY_CELL = types.CellType()


def _refuse(message: object = None) -> NoReturn:
    """Scripts exit when a state leaves their domain. A trial state must not end the process."""
    raise ValueError(message)


def _ignore(*args: object, **kwargs: object) -> None:
    """Far from the solution a model may warn, which is of no interest."""
