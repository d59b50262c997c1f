"""Letting a user's NumPy function run on symbols.

``math.sin``, ``float`` and ``np.zeros`` offer no hook, so a copy of the function gets stand-ins for
those names. The function itself, and its module, are not touched.
"""

from __future__ import annotations

import copy
import functools
import inspect
import math
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from .arrays import Traced, elementwise, is_symbolic, traced
from .graph import FUNCTIONS, Node, number


class _Namespace:
    def __init__(self, module: Any, stand_ins: dict[str, Any]) -> None:
        self.__dict__.update(stand_ins, _module=module)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._module, name)


class _Table(np.ndarray):
    """A user's array of data, which a symbol may index."""

    def __getitem__(self, key: Any) -> Any:
        return _entry(self.view(np.ndarray), key)


class _List(list[Any]):
    def __getitem__(self, key: Any) -> Any:
        return _entry(list(self), key)


def _entry(table: Any, key: Any) -> Any:
    if not is_symbolic(key):
        return table[key]
    index: Any = np.where(key < 0, key + len(table), key)
    return index.look_up(table)


def _or_symbolic(original: Callable[..., Any], name: str) -> Callable[..., Any]:
    def stand_in(*args: Any, **kwargs: Any) -> Any:
        if kwargs or not is_symbolic(*args) or (name in ("maximum", "minimum") and len(args) != 2):
            return original(*args, **kwargs)
        return FUNCTIONS[name](*(arg.item() if isinstance(arg, Traced) else arg for arg in args))

    return stand_in


def _cast(original: type, name: str) -> Any:
    """A stand-in for ``float`` or ``int`` that still serves as a dtype and in ``isinstance``."""
    convert = _or_symbolic(original, name)

    class Cast(type):
        dtype = np.dtype(original)

        def __call__(cls, *args: Any) -> Any:
            return convert(*args)

        def __instancecheck__(cls, value: Any) -> bool:
            return isinstance(value, original) or (name == "positive" and isinstance(value, Node))

    return Cast(original.__name__, (), {})


def _writable(factory: Callable[..., Any]) -> Callable[..., Any]:
    """A new array may be about to get symbols written into it."""

    def stand_in(*args: Any, **kwargs: Any) -> Any:
        made = factory(*args, **kwargs)
        return traced(made) if made.dtype.kind == "f" else made

    return stand_in


def _array(values: Any, dtype: Any = None, **_: Any) -> Any:
    made = traced(values).copy()
    if not any(isinstance(entry, (Node, float)) for entry in made.flat):
        return np.array(values, dtype)  # whole numbers may be meant as indices
    return made if dtype is None else traced(elementwise(number, made))


_RENAMED = {
    "atan": "arctan",
    "atan2": "arctan2",
    "asin": "arcsin",
    "acos": "arccos",
    "pow": "power",
}
_MATH = {
    name: _or_symbolic(function, _RENAMED.get(name, name))
    for name, function in vars(math).items()
    if _RENAMED.get(name, name) in FUNCTIONS and name != "remainder"
}
_NUMPY = {name: _writable(getattr(np, name)) for name in ("zeros", "ones", "eye", "identity")}
_NUMPY |= {"empty": _NUMPY["zeros"], "array": _array, "asarray": _array}
_NUMPY |= {"float64": _cast(np.float64, "positive")}
_NUMPY |= {"full": lambda shape, value, **_: traced(np.zeros(shape)) + value}
_NUMPY |= {"diag": lambda values, k=0: np.diag(traced(values), k)}
_BUILTINS = {"float": _cast(float, "positive"), "int": _cast(int, "trunc")}
_BUILTINS |= {"max": _or_symbolic(max, "maximum"), "min": _or_symbolic(min, "minimum")}
_STAND_INS = {
    id(math): _Namespace(math, _MATH),
    id(np): _Namespace(np, _NUMPY),
    **{id(getattr(math, name)): stand_in for name, stand_in in _MATH.items()},
    **{id(getattr(np, name)): stand_in for name, stand_in in _NUMPY.items()},
}


def rebound(function: Any) -> Any:
    """A copy of a function, partial, method or callable object that accepts symbols."""
    if not isinstance(function, (types.FunctionType, types.MethodType, functools.partial)):
        call = type(function).__call__
        if isinstance(call, types.FunctionType) and not hasattr(function, "py_func"):
            function = types.MethodType(call, function)
    return _stand_in(function, {})


def _stand_in(value: Any, done: dict[int, Any]) -> Any:
    if id(value) in _STAND_INS:
        return _STAND_INS[id(value)]
    if id(value) in done:
        return done[id(value)]
    if type(value) is np.ndarray and value.ndim == 1 and value.dtype.kind == "f":
        return value.view(_Table)
    if type(value) is list and value and all(type(item) in (int, float) for item in value):
        return _List(value)
    if type(value) is tuple:
        return tuple(_stand_in(item, done) for item in value)
    if isinstance(value, functools.partial):
        return functools.partial(
            _stand_in(value.func, done), *_stand_in(value.args, done), **value.keywords
        )
    if isinstance(value, types.MethodType):
        return types.MethodType(_stand_in(value.__func__, done), _twin(value.__self__, done))
    function = (
        value.py_func
        if type(value).__module__.startswith("numba.") and hasattr(value, "py_func")
        else value
    )
    if not isinstance(function, types.FunctionType):
        return value
    if (function.__module__ or "").partition(".")[0] in ("numpy", "scipy"):
        return value

    space = _BUILTINS | function.__globals__
    cells = tuple(types.CellType() for _ in function.__closure__ or ())
    twin = types.FunctionType(function.__code__, space, None, function.__defaults__, cells)
    twin.__kwdefaults__, done[id(value)] = function.__kwdefaults__, twin
    for name in _names(function.__code__) & function.__globals__.keys():
        space[name] = _stand_in(space[name], done)
    for cell, original in zip(cells, function.__closure__ or (), strict=True):
        cell.cell_contents = _stand_in(original.cell_contents, done)
    return twin


def _twin(owner: Any, done: dict[int, Any]) -> Any:
    """A shallow copy of an object, whose other methods and whose tables accept symbols too."""
    if id(owner) in done or isinstance(owner, type) or not hasattr(owner, "__dict__"):
        return done.get(id(owner), owner)
    twin = done[id(owner)] = copy.copy(owner)
    for name, method in inspect.getmembers(type(owner), inspect.isfunction):
        if not name.startswith("__") and inspect.ismethod(getattr(owner, name)):
            vars(twin)[name] = types.MethodType(_stand_in(method, done), twin)
    vars(twin).update({name: _stand_in(value, done) for name, value in vars(owner).items()})
    return twin


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(each) for each in code.co_consts if isinstance(each, types.CodeType))
    return set(code.co_names).union(*inner)
