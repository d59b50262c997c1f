"""The table of primitives: the elementwise operations of which a traced model is made.

Tracing calls a model on symbols, and records its arithmetic as these operations. Most have NumPy's
names. For each one, the table gives the Python code (used by ``python.py``), the LLVM code (used by
the package ``_kernel``) and the partial derivatives (used by ``derivative.py``). In the
derivatives, ``r`` is the operation's result, ``a`` and ``b`` are its arguments, and ``c`` is a
condition.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

MATH_NAMES = {"arctan": "atan", "arctan2": "atan2", "arcsin": "asin", "arccos": "acos"}
MATH_NAMES |= {"arcsinh": "asinh", "power": "pow"}
"""Maps a function's NumPy name to its name in ``math`` and in C, where the two differ."""

TO_SINGLE = "to_single"
"""The operation that rounds to the nearest float32."""

Slopes = Callable[..., tuple[object, ...]]


class Primitive(NamedTuple):
    """How to compute and differentiate one operation.

    Attributes:
        python: The code for Python floats, with the arguments written as ``{0}``, ``{1}`` and so
            on. None if Python has no such operation.
        llvm: The LLVM instruction or intrinsic. If this is empty, the kernel uses its own
            implementation or calls the C library.
        result: "truth" if the result is a boolean; "finite" if finite arguments give a finite
            result, unless it overflows; and "any" if no such promise is made.
        slopes: A function of the result and the arguments that returns the partial derivative with
            respect to each argument. None if no gradient passes through the operation.
    """

    python: str | None
    llvm: str
    result: str
    slopes: Slopes | None = None


def _math_primitive(
    name: str, result: str, slopes: Slopes, llvm: str = ""
) -> tuple[str, Primitive]:
    """Return the table entry for an operation that is written as a function call in Python."""
    math_name = MATH_NAMES.get(name, name)
    # `slopes` takes the result first, so it has one more argument than the operation.
    arguments = "{0}, {1}" if slopes.__code__.co_argcount == 3 else "{0}"
    python = f"{math_name}({arguments})" if hasattr(math, math_name) else None
    return name, Primitive(python, llvm, result, slopes)


def _extremum_slopes(r: float, a: float, b: float) -> tuple[object, ...]:
    """Return the derivatives of a maximum or minimum. At a tie, ``a`` gets the whole gradient."""
    return r == a, r != a


def _power_slopes(r: float, a: float, b: float) -> tuple[object, ...]:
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
    # In Python these three return an int, and adding 0.0 converts it to a float.
    **{x: Primitive(x + "({0}) + 0.0", f"llvm.{x}", "finite") for x in ("floor", "ceil", "trunc")},
    "where": Primitive("{1} if {0} else {2}", "", "finite", lambda r, c, a, b: (0.0, c, ~c)),
    # `{1} != {1}` tests for NaN, so that a NaN in either argument is returned, as in NumPy.
    "maximum": Primitive("{1} if {0} < {1} or {1} != {1} else {0}", "", "finite", _extremum_slopes),
    "minimum": Primitive("{1} if {1} < {0} or {1} != {1} else {0}", "", "finite", _extremum_slopes),
    "floor_divide": Primitive("{0} // {1}", "", "any"),
    "remainder": Primitive("{0} % {1}", "", "any", lambda r, a, b: (1.0, -(a // b))),
    TO_SINGLE: Primitive(None, "", "finite", lambda r, a: (1.0,)),
    # This looks up index {1} in table {0}, clipping the index. `derivative.py` differentiates it.
    "take": Primitive("{0}[min(max(int({1}), 0), len({0}) - 1)]", "", "any"),
}
PRIMITIVES |= [
    _math_primitive("sqrt", "any", lambda r, a: (0.5 / r,), "llvm.sqrt"),
    _math_primitive("copysign", "finite", lambda r, a, b: (np.sign(a * r), 0.0), "llvm.copysign"),
    _math_primitive("sin", "finite", lambda r, a: (np.cos(a),)),
    _math_primitive("cos", "finite", lambda r, a: (-np.sin(a),)),
    _math_primitive("tan", "any", lambda r, a: (1 + r * r,)),
    _math_primitive("sinh", "any", lambda r, a: (np.cosh(a),)),
    _math_primitive("cosh", "any", lambda r, a: (np.sinh(a),)),
    _math_primitive("tanh", "finite", lambda r, a: (1 - r * r,)),
    _math_primitive("arcsin", "any", lambda r, a: (1 / np.sqrt(1 - a * a),)),
    _math_primitive("arccos", "any", lambda r, a: (-1 / np.sqrt(1 - a * a),)),
    _math_primitive("arctan", "finite", lambda r, a: (1 / (1 + a * a),)),
    _math_primitive(
        "arctan2", "finite", lambda r, a, b: (b / (a * a + b * b), -a / (a * a + b * b))
    ),
    _math_primitive("arcsinh", "finite", lambda r, a: (1 / np.sqrt(1 + a * a),)),
    _math_primitive("exp", "any", lambda r, a: (r,)),
    _math_primitive("expm1", "any", lambda r, a: (r + 1,)),
    _math_primitive("exp2", "any", lambda r, a: (r * math.log(2),)),
    _math_primitive("log", "any", lambda r, a: (1 / a,)),
    _math_primitive("log1p", "any", lambda r, a: (1 / (1 + a),)),
    _math_primitive("log2", "any", lambda r, a: (1 / math.log(2) / a,)),
    _math_primitive("log10", "any", lambda r, a: (1 / math.log(10) / a,)),
    _math_primitive("erf", "finite", lambda r, a: (2 / math.sqrt(math.pi) * np.exp(-(a * a)),)),
    _math_primitive("erfc", "finite", lambda r, a: (-2 / math.sqrt(math.pi) * np.exp(-(a * a)),)),
    _math_primitive("cbrt", "finite", lambda r, a: (1 / (3 * r * r),)),
    _math_primitive("hypot", "finite", lambda r, a, b: (a / r, b / r)),
    _math_primitive("fmod", "any", lambda r, a, b: (1.0, -np.rint((a - r) / b))),
    _math_primitive("power", "any", _power_slopes),
]


def in_numpy(op: str) -> Callable[..., np.ndarray]:
    """Return the function that evaluates a primitive with NumPy.

    NumPy lacks erf, erfc and rounding to float32, so those functions are built here.
    """
    if op == TO_SINGLE:
        return lambda x: np.float64(np.float32(x))  # type: ignore[return-value]
    return getattr(np, op, None) or np.vectorize(getattr(math, op), [float])
