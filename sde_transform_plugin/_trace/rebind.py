"""Letting a user's NumPy function run on symbols.

``math.sin``, ``float`` and ``np.zeros`` offer no hook, so a copy of the function gets stand-ins for
those names. The function itself, and its module, are not touched.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._copying import Copier, Namespace
from .arrays import Traced, elementwise, is_symbolic, traced
from .graph import FUNCTIONS, Node, UntraceableError, number, unknown


class _Table(np.ndarray):
    """A user's array of data, which a symbol may index."""

    def __getitem__(self, key: Any) -> Any:
        return _entry(self.view(np.ndarray), key)

    def dot(self, other: Any) -> Any:  # type: ignore[override]
        return np.dot(self.view(np.ndarray), other)  # the method, unlike the function, has no hook


class _List(list[Any]):
    def __getitem__(self, key: Any) -> Any:
        return _entry(list(self), key)


def _entry(table: Any, key: Any) -> Any:
    if not is_symbolic(key):
        return table[key]
    if np.ndim(table) > 1:
        raise UntraceableError("it picks a row of a table by the state or the time")
    index: Any = np.where(key < 0, key + len(table), key)
    return index.look_up(table)


def _or_symbolic(original: Callable[..., Any], name: str) -> Callable[..., Any]:
    def stand_in(*args: Any, **kwargs: Any) -> Any:
        if kwargs or not is_symbolic(*args) or (name in ("maximum", "minimum") and len(args) != 2):
            return original(*args, **kwargs)
        function = FUNCTIONS.get(name, functools.partial(unknown, name))
        return function(*(arg.item() if isinstance(arg, Traced) else arg for arg in args))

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
_SMOOTH = ("erf", "erfc", "gamma", "lgamma", "acosh", "asinh", "atanh")
_MATH = {
    name: _or_symbolic(function, _RENAMED.get(name, name))
    for name, function in vars(math).items()
    if _RENAMED.get(name, name) in (*FUNCTIONS, *_SMOOTH) and name != "remainder"
}
_NUMPY = {name: _writable(getattr(np, name)) for name in ("zeros", "ones", "eye", "identity")}
_NUMPY |= {"empty": _NUMPY["zeros"], "array": _array, "asarray": _array}
_NUMPY |= {"float64": _cast(np.float64, "positive")}
_NUMPY |= {"full": lambda shape, value, **_: traced(np.zeros(shape)) + value}
_NUMPY |= {"diag": lambda values, k=0: np.diag(traced(values), k)}
_BUILTINS = {"float": _cast(float, "positive"), "int": _cast(int, "trunc")}
_BUILTINS |= {"max": _or_symbolic(max, "maximum"), "min": _or_symbolic(min, "minimum")}
_STAND_INS = {
    id(math): Namespace(math, _MATH.get),
    **{id(getattr(math, name)): stand_in for name, stand_in in _MATH.items()},
    **{id(getattr(np, name)): stand_in for name, stand_in in _NUMPY.items()},
}


class _Rebinder(Copier):
    def globals_for(self, shared: dict[str, object]) -> dict[str, object]:
        return _BUILTINS | shared

    def _copy(self, value: Any) -> Any:
        if type(value) is np.ndarray and value.dtype.kind == "f":
            return super()._copy(value).view(_Table)
        if type(value) is list and value and all(type(item) in (int, float) for item in value):
            return _List(value)
        if type(value).__module__.startswith("numba.") and hasattr(value, "py_func"):
            return self(value.py_func)
        return super()._copy(value)


def rebound(function: Any) -> Any:
    """A copy of a function, partial, method or callable object that accepts symbols."""
    return _Rebinder(_STAND_INS).function(function)
