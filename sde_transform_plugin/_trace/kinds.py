"""The types that a user's code holds its numbers in, where they change what an operation means.

``True + True`` is 2 in Python and true in NumPy, and an integer divided by 0 is 0 there.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

import numpy as np

from .graph import Node, Scalar, UntraceableError, is_boolean, number, truth
from .scalars import FUNCTIONS, absolute, equal, less, where

_KEEP_WHOLE = frozenset(
    "add subtract multiply power square negative positive absolute sign maximum minimum clip "  # noqa: SIM905
    "floor_divide remainder fmod bitwise_and bitwise_or bitwise_xor invert floor ceil trunc".split()
)
_DIVISIONS = ("floor_divide", "remainder", "fmod")
_ON_TRUTHS = ("bitwise_and", "bitwise_or", "bitwise_xor")


def is_whole(x: Scalar) -> bool:
    return (
        x.whole or x.boolean if isinstance(x, Node) else isinstance(x, (int, np.integer, np.bool_))
    )


def is_python(x: Scalar) -> bool | None:
    return x.python if isinstance(x, Node) else type(x) in (bool, int, float)


def held(x: Scalar, whole: bool, python: bool | None = False) -> Scalar:
    """``x`` as an integer if ``whole``, unless it is a truth value; as Python's or as NumPy's."""
    if isinstance(x, Node):
        return x.held_as(whole and not x.boolean, python)
    kind: type = bool if is_boolean(x) else int if whole and abs(x) < 2**63 else float
    return kind(x) if python else np.dtype(kind).type(x)


def kind_of(values: Iterable[Scalar]) -> str:
    """That of an array of them: "b" for truth values, "i" for integers, or "f"."""
    kind = ""
    for x in values:
        if not is_whole(x):
            return "f"
        kind = "b" if kind != "i" and is_boolean(x) else "i"
    return kind or "f"


def cast(x: Scalar, kind: str) -> Scalar:
    """``x`` as an entry of an array of that kind."""
    if kind == "b":
        return truth(x)
    if kind == "f":
        return number(x)
    return held(number(x) if is_whole(x) else FUNCTIONS["trunc"](x), True)


def selected(test: Scalar, yes: Scalar, no: Scalar) -> Scalar:
    """``np.where``."""
    kind = kind_of((yes, no))
    return held(where(test, cast(yes, kind), cast(no, kind)), kind == "i")


def _of_integers(name: str, *args: Scalar) -> Scalar:
    """They are held in floats, so the last digits of a very large one are unknown."""
    result = FUNCTIONS[name](*args)
    if name in ("remainder", "fmod", "bitwise_and") and not is_boolean(result):
        for x in (x for x in args if isinstance(x, Node) and not x.graph.abstract):
            result = where(less(absolute(x), 2.0**53), result, math.nan)
    return result


def _numpys(name: str) -> Callable[..., Scalar]:
    function, keeps_whole = FUNCTIONS[name], name in _KEEP_WHOLE

    def ufunc(*args: Scalar) -> Scalar:
        if not (keeps_whole or name == "reciprocal") or not all(map(is_whole, args)):
            result = function(*args)
            return result.base if isinstance(result, Node) else result
        if name == "reciprocal":
            raise UntraceableError("it takes the reciprocal of an integer. Write 1 / x")
        if name in ("absolute", "floor", "ceil", "trunc") and is_boolean(args[0]):
            return truth(args[0])
        result = _of_integers(name, *args)
        return held(where(equal(args[1], 0), 0, result) if name in _DIVISIONS else result, True)

    return ufunc


UFUNCS = {name: _numpys(name) for name in FUNCTIONS}


def operator(name: str) -> Callable[..., Scalar]:
    """Python's operator for the ufunc ``name``, which NumPy's numbers take over."""

    def operate(*args: Scalar) -> Scalar:
        origins = [is_python(x) for x in args]
        if False in origins:
            result = UFUNCS[name](*args)
            return result if isinstance(result, Node) else held(result, is_whole(result))
        python, whole = None if None in origins else True, all(map(is_whole, args))
        if name not in _ON_TRUTHS and all(map(is_boolean, args)):
            if python is None:
                raise UntraceableError(
                    "it reckons with truth values that may be Python's or NumPy's. Convert them "
                    "with float()"
                )
            args = tuple(map(number, args))
        if name == "power" and whole and (isinstance(args[1], Node) or args[1] < 0):
            whole = False
        result = _of_integers(name, *args) if whole else FUNCTIONS[name](*args)
        return held(result, whole and name in _KEEP_WHOLE, python)

    return operate


def as_python(x: Scalar, whole: bool = False) -> Scalar:
    """``x`` as ``float()`` gives it, or as ``int()`` does if it is known to be ``whole``."""
    return held(number(x), whole and (isinstance(x, Node) or math.isfinite(x)), True)
