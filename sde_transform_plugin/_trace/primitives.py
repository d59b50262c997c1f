"""The elementwise operations that a tape may hold, by NumPy's names: their code and derivatives."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

MATH_NAMES = {"arctan": "atan", "arctan2": "atan2", "arcsin": "asin", "arccos": "acos"}
MATH_NAMES |= {"arcsinh": "asinh", "power": "pow"}
"""What ``math`` and C call the functions that NumPy names otherwise."""

TO_SINGLE = "to_single"
"""The operation that rounds to the nearest float32."""

Slopes = Callable[..., tuple[object, ...]]


class Primitive(NamedTuple):
    """One operation.

    Attributes:
        python: Its code for Python's floats, with the arguments as ``{0}``, ``{1}`` and so on; None
            if they lack it.
        llvm: Its instruction or intrinsic. If it has neither, ``elementary`` or C has a function.
        result: "truth" for a truth value, "finite" for a number that is so if the arguments are,
            short of an overflow, or else "any".
        slopes: From the result and the arguments to the derivative by each. None if it is flat.
    """

    python: str | None
    llvm: str
    result: str
    slopes: Slopes | None = None


def _of_math(name: str, result: str, slopes: Slopes, llvm: str = "") -> tuple[str, Primitive]:
    in_math = MATH_NAMES.get(name, name)
    arguments = "{0}, {1}" if slopes.__code__.co_argcount == 3 else "{0}"
    python = f"{in_math}({arguments})" if hasattr(math, in_math) else None
    return name, Primitive(python, llvm, result, slopes)


def _picked(r: float, a: float, b: float) -> tuple[object, ...]:
    return r == a, r != a


def _of_power(r: float, a: float, b: float) -> tuple[object, ...]:
    return np.where(b == 0, 0.0, b * np.power(a, b - 1)), np.where(a == 0, 0.0, r * np.log(a))


PRIMITIVES = {
    "add": Primitive("{0} + {1}", "fadd", "finite", lambda r, a, b: (1.0, 1.0)),
    "subtract": Primitive("{0} - {1}", "fsub", "finite", lambda r, a, b: (1.0, -1.0)),
    "multiply": Primitive("{0} * {1}", "fmul", "finite", lambda r, a, b: (b, a)),
    "divide": Primitive("{0} / {1}", "fdiv", "any", lambda r, a, b: (1 / b, -(r / b))),
    "less": Primitive("{0} < {1}", "fcmp olt", "truth"),
    "less_equal": Primitive("{0} <= {1}", "fcmp ole", "truth"),
    "equal": Primitive("{0} == {1}", "fcmp oeq", "truth"),
    "logical_and": Primitive("{0} and {1}", "and", "truth"),
    "logical_or": Primitive("{0} or {1}", "or", "truth"),
    "logical_not": Primitive("not {0}", "", "truth"),
    "negative": Primitive("-{0}", "fneg", "finite", lambda r, a: (-1.0,)),
    "absolute": Primitive("abs({0})", "llvm.fabs", "finite", lambda r, a: (np.sign(a),)),
    "rint": Primitive("round({0}, 0)", "llvm.rint", "finite"),
    **{x: Primitive(x + "({0}) + 0.0", f"llvm.{x}", "finite") for x in ("floor", "ceil", "trunc")},
    "where": Primitive("{1} if {0} else {2}", "", "finite", lambda r, c, a, b: (0.0, c, ~c)),
    "maximum": Primitive("{1} if {0} < {1} or {1} != {1} else {0}", "", "finite", _picked),
    "minimum": Primitive("{1} if {1} < {0} or {1} != {1} else {0}", "", "finite", _picked),
    "floor_divide": Primitive("{0} // {1}", "", "any"),
    "remainder": Primitive("{0} % {1}", "", "any", lambda r, a, b: (1.0, -(a // b))),
    TO_SINGLE: Primitive(None, "", "finite", lambda r, a: (1.0,)),
    "take": Primitive("{0}[min(max(int({1}), 0), len({0}) - 1)]", "", "any"),
}
PRIMITIVES |= [
    _of_math("sqrt", "any", lambda r, a: (0.5 / r,), "llvm.sqrt"),
    _of_math("copysign", "finite", lambda r, a, b: (np.sign(a * r), 0.0), "llvm.copysign"),
    _of_math("sin", "finite", lambda r, a: (np.cos(a),)),
    _of_math("cos", "finite", lambda r, a: (-np.sin(a),)),
    _of_math("tan", "any", lambda r, a: (1 + r * r,)),
    _of_math("sinh", "any", lambda r, a: (np.cosh(a),)),
    _of_math("cosh", "any", lambda r, a: (np.sinh(a),)),
    _of_math("tanh", "finite", lambda r, a: (1 - r * r,)),
    _of_math("arcsin", "any", lambda r, a: (1 / np.sqrt(1 - a * a),)),
    _of_math("arccos", "any", lambda r, a: (-1 / np.sqrt(1 - a * a),)),
    _of_math("arctan", "finite", lambda r, a: (1 / (1 + a * a),)),
    _of_math("arctan2", "finite", lambda r, a, b: (b / (a * a + b * b), -a / (a * a + b * b))),
    _of_math("arcsinh", "finite", lambda r, a: (1 / np.sqrt(1 + a * a),)),
    _of_math("exp", "any", lambda r, a: (r,)),
    _of_math("expm1", "any", lambda r, a: (r + 1,)),
    _of_math("exp2", "any", lambda r, a: (r * math.log(2),)),
    _of_math("log", "any", lambda r, a: (1 / a,)),
    _of_math("log1p", "any", lambda r, a: (1 / (1 + a),)),
    _of_math("log2", "any", lambda r, a: (1 / math.log(2) / a,)),
    _of_math("log10", "any", lambda r, a: (1 / math.log(10) / a,)),
    _of_math("erf", "finite", lambda r, a: (2 / math.sqrt(math.pi) * np.exp(-(a * a)),)),
    _of_math("erfc", "finite", lambda r, a: (-2 / math.sqrt(math.pi) * np.exp(-(a * a)),)),
    _of_math("cbrt", "finite", lambda r, a: (1 / (3 * r * r),)),
    _of_math("hypot", "finite", lambda r, a, b: (a / r, b / r)),
    _of_math("fmod", "any", lambda r, a, b: (1.0, -np.rint((a - r) / b))),
    _of_math("power", "any", _of_power),
]


def in_numpy(op: str) -> Callable[..., np.ndarray]:
    """NumPy has no function for the error function, or for rounding to float32."""
    if op == TO_SINGLE:
        return lambda x: np.float64(np.float32(x))  # type: ignore[return-value]
    return getattr(np, op, None) or np.vectorize(getattr(math, op), [float])
