"""Making operations on symbols follow the type rules of Python and NumPy.

A traced model computes only with floats and booleans, but the types in the user's code can change
what an operation means. For example, ``True + True`` is 2 in Python and True in NumPy, and
``1 // 0`` is 0 for NumPy's integers. So each symbol (a ``Node``) records whether it stands for an
integer (``whole``), and whether for a Python number or a NumPy scalar (``python``). This module
wraps the functions of ``scalars`` so that they respect and propagate those two attributes.

A *kind* is NumPy's letter for a family of dtypes: "b" for boolean, "i" for integer, "f" for float.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

import numpy as np

from .graph import Node, Scalar, UntraceableError, is_boolean, number, truth
from .scalars import FUNCTIONS, absolute, equal, less, where

_INTEGER_PRESERVING = frozenset(
    "add subtract multiply power square negative positive absolute sign maximum minimum clip "  # noqa: SIM905
    "floor_divide remainder fmod bitwise_and bitwise_or bitwise_xor invert floor ceil trunc".split()
)
"""The ufuncs whose result is an integer if all their arguments are integers."""
_DIVISIONS = ("floor_divide", "remainder", "fmod")
_BITWISE = ("bitwise_and", "bitwise_or", "bitwise_xor")


def is_whole(x: Scalar) -> bool:
    """Return whether ``x`` has an integer or boolean type."""
    return (
        x.whole or x.boolean if isinstance(x, Node) else isinstance(x, (int, np.integer, np.bool_))
    )


def is_python(x: Scalar) -> bool | None:
    """Return True for a Python number, False for a NumPy scalar, or None if ``x`` may be either."""
    return x.python if isinstance(x, Node) else type(x) in (bool, int, float)


def held(x: Scalar, whole: bool, python: bool | None = False) -> Scalar:
    """Return ``x`` with the type that the user's code would hold it in.

    The type is an integer if ``whole`` is set, and otherwise a float; a boolean stays a boolean.
    ``python`` chooses a Python number instead of a NumPy scalar.
    """
    if isinstance(x, Node):
        return x.held_as(whole and not x.boolean, python)
    kind: type = float
    if is_boolean(x):
        kind = bool
    elif whole and abs(x) < 2**63:
        kind = int
    return kind(x) if python else np.dtype(kind).type(x)


def kind_of(values: Iterable[Scalar]) -> str:
    """Return the kind that a NumPy array of these values would have: "b", "i" or "f"."""
    kind = ""
    for x in values:
        if not is_whole(x):
            return "f"
        kind = "b" if kind != "i" and is_boolean(x) else "i"
    return kind or "f"


def cast(x: Scalar, kind: str) -> Scalar:
    """Convert ``x`` as NumPy does when it stores a value in an array of this kind."""
    if kind == "b":
        return truth(x)
    if kind == "f":
        return number(x)
    return held(number(x) if is_whole(x) else FUNCTIONS["trunc"](x), True)


def selected(test: Scalar, yes: Scalar, no: Scalar) -> Scalar:
    """Return ``np.where(test, yes, no)``, with both alternatives promoted to a common kind."""
    kind = kind_of((yes, no))
    return held(where(test, cast(yes, kind), cast(no, kind)), kind == "i")


def _apply_to_integers(name: str, *args: Scalar) -> Scalar:
    """Apply the function ``name`` to integers, which the trace stores as floats.

    A float loses the last digits of an integer from 2⁵³ on. A remainder depends on those digits, so
    for such arguments it is NaN rather than a wrong number.
    """
    result = FUNCTIONS[name](*args)
    if name in ("remainder", "fmod", "bitwise_and") and not is_boolean(result):
        for x in (x for x in args if isinstance(x, Node) and not x.graph.abstract):
            result = where(less(absolute(x), 2.0**53), result, math.nan)
    return result


def _typed_ufunc(name: str) -> Callable[..., Scalar]:
    """Return the scalar function for the ufunc ``name``, with NumPy's rules for integers."""
    function = FUNCTIONS[name]
    keeps_whole = name in _INTEGER_PRESERVING

    def ufunc(*args: Scalar) -> Scalar:
        if not (keeps_whole or name == "reciprocal") or not all(map(is_whole, args)):
            result = function(*args)
            # A node's `base` is the same value, typed as a NumPy float or bool.
            return result.base if isinstance(result, Node) else result
        if name == "reciprocal":
            raise UntraceableError("it takes the reciprocal of an integer. Write 1 / x")
        if name in ("absolute", "floor", "ceil", "trunc") and is_boolean(args[0]):
            return truth(args[0])
        result = _apply_to_integers(name, *args)
        return held(where(equal(args[1], 0), 0, result) if name in _DIVISIONS else result, True)

    return ufunc


UFUNCS = {name: _typed_ufunc(name) for name in FUNCTIONS}


def operator(name: str) -> Callable[..., Scalar]:
    """Return the Python operator that corresponds to the ufunc ``name``, such as + for "add".

    It follows NumPy's rules if any operand is a NumPy scalar, and otherwise Python's rules.
    """

    def operate(*args: Scalar) -> Scalar:
        python_flags = [is_python(x) for x in args]
        if False in python_flags:
            result = UFUNCS[name](*args)
            return result if isinstance(result, Node) else held(result, is_whole(result))
        python = None if None in python_flags else True
        whole = all(map(is_whole, args))
        if name not in _BITWISE and all(map(is_boolean, args)):
            if python is None:
                raise UntraceableError(
                    "it reckons with truth values that may be Python's or NumPy's. Convert them "
                    "with float()"
                )
            args = tuple(map(number, args))
        # In Python, an integer to a negative power is a float.
        if name == "power" and whole and (isinstance(args[1], Node) or args[1] < 0):
            whole = False
        result = _apply_to_integers(name, *args) if whole else FUNCTIONS[name](*args)
        return held(result, whole and name in _INTEGER_PRESERVING, python)

    return operate


def as_python(x: Scalar, whole: bool = False) -> Scalar:
    """Return ``x`` as a Python float, or as a Python int if it is known to be ``whole``."""
    return held(number(x), whole and (isinstance(x, Node) or math.isfinite(x)), True)
