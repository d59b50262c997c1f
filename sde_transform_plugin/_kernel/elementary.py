"""Vectorisable implementations of exp, log, tanh, sin and cos for the compiled code.

The compiled code handles one path in each lane of a SIMD vector, and the C library's functions
would have to be called lane by lane. The functions here use range reduction and polynomials
instead, and are accurate to a few units in the last place. The same Python code evaluates NumPy
arrays and, given an ``ir.Value``, emits LLVM IR. No fused multiply-add is used, so the two give
bitwise equal results.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from .._trace.primitives import MATH_NAMES, PRIMITIVES, in_numpy
from .._trace.tape import IN_NUMPY, Functions, matrix_and_vector

Lanes: TypeAlias = Any
"""A NumPy array, or an ``ir.Value`` that stands for a vector in the generated code."""


def _economised(series: list[float], low: float, high: float, terms: int) -> tuple[float, ...]:
    """Shorten a power series to ``terms`` coefficients, by Chebyshev economisation on the interval
    from ``low`` to ``high``. The first two coefficients are not changed."""
    rest = Polynomial(series[2:]).convert([low, high], Chebyshev).truncate(terms - 2)
    return (*series[:2], *map(float, rest.convert(kind=Polynomial).coef.real))


# Polynomial coefficients, from the constant term up. _EXP is a series in x. The others are series
# in x², of 2·atanh(x)/x, tanh(x)/x, sin(x)/x and cos(x).
_EXP = _economised([1 / math.factorial(n) for n in range(18)], -0.35, 0.35, 12)
_ATANH = _economised([2 / n for n in range(1, 29, 2)], 0.0, 0.0295, 8)
_ROUGH_ATANH = _economised(list(_ATANH), 0.0, 0.0295, 5)
_TANH = (1.0, -1 / 3, 2 / 15)
_SIN = _economised([(-1) ** n / math.factorial(2 * n + 1) for n in range(11)], 0.0, 0.617, 7)
_COS = _economised([(-1) ** n / math.factorial(2 * n) for n in range(11)], 0.0, 0.617, 8)
# ln 2 and π/2, each split into a sum of floats. The first part has so few bits that its integer
# multiples are exact, which keeps the range reduction accurate.
_LN2 = (0.693145751953125, 1.4286068203094173e-06)
_HALF_PI = (1.5707962512969971, 7.5497894158615964e-08, 5.3903028581581189e-15)
_LARGEST_ANGLE = 1e8
"""The limit, in radians, beyond which the multiples of π/2 in the range reduction are inexact."""


def _polynomial(coefficients: tuple[float, ...], x: Lanes) -> Lanes:
    """Evaluate the polynomial with these coefficients, which start with the constant term.

    The odd and even powers form two independent Horner chains, which the processor can overlap.
    """
    square = x * x
    parts = []
    for *rest, value in (coefficients[1::2], coefficients[2::2]):
        for coefficient in reversed(rest):
            value = value * square + coefficient
        parts.append(value)
    return coefficients[0] + (parts[0] * x + parts[1] * square)


def exp(x: Lanes) -> Lanes:
    """Return exp(x), as 2ᵏ·exp(x − k·ln 2) with the integer k nearest to x / ln 2."""
    k = np.rint(np.where(abs(x) < 750.0, x, 0.0) * (1 / math.log(2)))
    whole = k.astype(np.int64)
    half = whole >> 1
    # Build 2ᵏ from exponent bits, in two factors so that each is a valid float.
    first, second = (((part + 1023) << 52).view(np.float64) for part in (half, whole - half))
    value = _polynomial(_EXP, x - k * _LN2[0] - k * _LN2[1]) * first * second
    return np.where(x <= -708.0, 0.0, np.where(x >= 750.0, math.inf, value))


def tanh(x: Lanes) -> Lanes:
    return np.where(abs(x) < 2e-3, x * _polynomial(_TANH, x * x), 1.0 - 2.0 / (exp(2.0 * x) + 1.0))


def log_of_normal(x: Lanes, rough: bool = False) -> Lanes:
    """Return log(x) for a positive x that is neither subnormal nor infinite.

    With x = 2ᵉ·m, this is e·ln 2 + 2·atanh((m − 1)/(m + 1)). If ``rough`` is set, a shorter
    polynomial gives an accuracy of about 10⁻⁹.
    """
    bits = x.view(np.int64)
    # The constant is the bit pattern of 1/√2, so the mantissa lies between 1/√2 and √2.
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52
    mantissa = (bits - (exponent << 52)).view(np.float64)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    return exponent * math.log(2) + s * _polynomial(_ROUGH_ATANH if rough else _ATANH, s * s)


def log(x: Lanes) -> Lanes:
    """Return log(x) for any x. A tiny x is scaled up first, so that it is not subnormal."""
    tiny = x < 1e-300
    value = log_of_normal(np.where(tiny, x * 2.0**100, x)) - np.where(tiny, 100 * math.log(2), 0.0)
    special_cases = np.where(x == 0.0, -math.inf, np.where(x > 0.0, x, math.nan))
    return np.where((x > 0.0) & (x < math.inf), value, special_cases)


def cos_and_sin(quarter: Lanes, r: Lanes) -> tuple[Lanes, Lanes]:
    """Return the cosine and sine of quarter·π/2 + r, for an integer ``quarter`` and |r| ≤ π/4."""
    square = r * r
    c, s = _polynomial(_COS, square), r * _polynomial(_SIN, square)
    even, in_first_half = (quarter & 1) == 0, (quarter & 2) == 0
    c, s = np.where(even, c, -s), np.where(even, s, c)
    return np.where(in_first_half, c, -c), np.where(in_first_half, s, -s)


def _reduced(x: Lanes) -> tuple[Lanes, Lanes]:
    """Return the integer k and the remainder r for which x = k·π/2 + r and |r| ≤ π/4."""
    k = np.rint(np.where(abs(x) < _LARGEST_ANGLE, x, 0.0) * (2 / math.pi))
    return k.astype(np.int64), x - k * _HALF_PI[0] - k * _HALF_PI[1] - k * _HALF_PI[2]


POLYNOMIALS: dict[str, Callable[..., Lanes]] = {
    "exp": exp,
    "log": log,
    "tanh": tanh,
    "cos": lambda x: cos_and_sin(*_reduced(x))[0],
    "sin": lambda x: cos_and_sin(*_reduced(x))[1],
}
"""The functions for values that differ between paths. A value that all paths share is computed with
the C library's function."""
VALID_BELOW = {"cos": _LARGEST_ANGLE, "sin": _LARGEST_ANGLE}
"""The bound on |x| for each polynomial that has one. From this bound on, the C library is used."""


def _as_compiled(op: str) -> Callable[..., Lanes]:
    """Return a NumPy function that rounds the operation ``op`` exactly as the compiled code does.

    Where the compiled code calls the C library, this uses Python's ``math``, which calls it too.
    NumPy's own vectorised functions may differ from the C library in the last digit.
    """
    math_function = getattr(math, MATH_NAMES.get(op, op), None)
    if math_function is None or op in ("hypot", "remainder") or PRIMITIVES[op].llvm:
        return IN_NUMPY[op]

    def in_c(*args: float) -> float:
        try:
            return math_function(*args)
        except (OverflowError, ValueError):
            return float(in_numpy(op)(*args))

    def elementwise_in_c(*args: np.ndarray) -> np.ndarray:
        return np.asarray(np.frompyfunc(in_c, len(args), 1)(*args), float)

    def function(*args: Lanes) -> Lanes:
        if not any(map(np.ndim, args)):
            return np.float64(in_c(*args))
        if op not in POLYNOMIALS:
            return elementwise_in_c(*args)
        values = POLYNOMIALS[op](*args)
        if op in VALID_BELOW and (large := abs(args[0]) >= VALID_BELOW[op]).any():
            values[large] = elementwise_in_c(args[0][large])
        return values

    return function


def _product(*args: Any) -> np.ndarray:
    """Multiply a matrix by vectors, summing over the columns in the compiled code's order."""
    matrix, vector = matrix_and_vector(*args)
    return np.cumsum(matrix.T[..., None] * vector[:, None], 0)[-1]


AS_COMPILED: Functions = {**IN_NUMPY, **{op: _as_compiled(op) for op in PRIMITIVES}}
"""The functions with which ``Tape.evaluate`` gives exactly the values of the compiled code."""
AS_COMPILED |= {"product": _product}  # type: ignore[operator]
