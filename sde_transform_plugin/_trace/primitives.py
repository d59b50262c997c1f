"""The operations that a tape may hold, by NumPy's names, and how each is written out as code."""

from __future__ import annotations

import math
from typing import NamedTuple

MATH_NAMES = {"arctan": "atan", "arctan2": "atan2", "arcsin": "asin", "arccos": "acos"}
MATH_NAMES |= {"arcsinh": "asinh", "power": "pow"}
"""What ``math`` calls the functions that NumPy names otherwise."""


class Primitive(NamedTuple):
    """The formats take the arguments' names as ``{0}``, ``{1}`` and so on, or all as ``{all}``.

    Attributes:
        python: For Python's floats; None if they lack the operation.
        kernel: For Numba's vector lanes.
        result: "truth" for a truth value, "finite" for a number that is so if the arguments are,
            short of an overflow, or else "any".
    """

    python: str | None
    kernel: str
    result: str


def _infix(sign: str, result: str, python: str = "") -> Primitive:
    return Primitive(f"{{0}} {python or sign} {{1}}", f"{{0}} {sign} {{1}}", result)


def _calls(names: str, module: str, result: str) -> dict[str, Primitive]:
    return {name: _call(name, module, result) for name in names.split()}


def _call(name: str, module: str, result: str, python: str | None = None) -> Primitive:
    if python is None and hasattr(math, in_math := MATH_NAMES.get(name, name)):
        python = f"{in_math}({{all}})"
    return Primitive(python, f"{module}.{name}({{all}})", result)


PRIMITIVES = {
    "add": _infix("+", "finite"),
    "subtract": _infix("-", "finite"),
    "multiply": _infix("*", "finite"),
    "divide": _infix("/", "any"),
    "less": _infix("<", "truth"),
    "less_equal": _infix("<=", "truth"),
    "equal": _infix("==", "truth"),
    "logical_and": _infix("&", "truth", "and"),
    "logical_or": _infix("|", "truth", "or"),
    "logical_not": Primitive("not {0}", "not {0}", "truth"),
    "negative": Primitive("-{0}", "-{0}", "finite"),
    "absolute": _call("absolute", "np", "finite", "abs({0})"),
    "rint": _call("rint", "np", "finite", "round({0}, 0)"),
    **{x: _call(x, "np", "finite", x + "({0}) + 0.0") for x in ("floor", "ceil", "trunc")},
    "where": _call("where", "simd_math", "finite", "{1} if {0} else {2}"),
    "maximum": _call("maximum", "simd_math", "finite", "{1} if {0} < {1} or {1} != {1} else {0}"),
    "minimum": _call("minimum", "simd_math", "finite", "{1} if {1} < {0} or {1} != {1} else {0}"),
    "floor_divide": _call("floor_divide", "simd_math", "any", "{0} // {1}"),
    "remainder": _call("remainder", "simd_math", "any", "{0} % {1}"),
    "take": _call("take", "simd_math", "any", "{0}[min(max(int({1}), 0), len({0}) - 1)]"),
    **_calls("sin cos tanh", "simd_math", "finite"),
    **_calls("exp log", "simd_math", "any"),
    **_calls("copysign arctan arctan2 arcsinh cbrt hypot", "np", "finite"),
    **_calls("sqrt power tan arcsin arccos sinh cosh fmod logaddexp", "np", "any"),
    **_calls("log1p expm1 log2 log10 exp2", "np", "any"),
}


def written(form: str, args: list[str]) -> str:
    return form.format(*args, all=", ".join(args))
