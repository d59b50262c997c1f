"""Elementary functions that stay in the vector lanes, where C's would run one lane at a time.

They are polynomials, good to a few units in the last place. They run on arrays as on lanes, and no
product is fused with a sum, so both give the same bits.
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
"""A NumPy array, or the :class:`Value` of a kernel that is being written."""


def _economised(series: list[float], low: float, high: float, terms: int) -> tuple[float, ...]:
    """Fewer coefficients that are as good between two bounds. The first two stay exact."""
    rest = Polynomial(series[2:]).convert([low, high], Chebyshev).truncate(terms - 2)
    return (*series[:2], *map(float, rest.convert(kind=Polynomial).coef.real))


_EXP = _economised([1 / math.factorial(n) for n in range(18)], -0.35, 0.35, 12)
_ATANH = _economised([2 / n for n in range(1, 29, 2)], 0.0, 0.0295, 8)
_ROUGH_ATANH = _economised(list(_ATANH), 0.0, 0.0295, 5)
_TANH = (1.0, -1 / 3, 2 / 15)
_SIN = _economised([(-1) ** n / math.factorial(2 * n + 1) for n in range(11)], 0.0, 0.617, 7)
_COS = _economised([(-1) ** n / math.factorial(2 * n) for n in range(11)], 0.0, 0.617, 8)
# ln 2 and π/2 in parts, the first so short that a whole multiple of it is exact.
_LN2 = (0.693145751953125, 1.4286068203094173e-06)
_HALF_PI = (1.5707962512969971, 7.5497894158615964e-08, 5.3903028581581189e-15)
_LARGEST_ANGLE = 1e8
"""Beyond this, a whole multiple of those parts of π/2 is no longer exact."""


def _polynomial(coefficients: tuple[float, ...], x: Lanes) -> Lanes:
    """From the constant term up. The even and odd ones go side by side, to shorten the wait."""
    square, parts = x * x, []
    for *rest, value in (coefficients[1::2], coefficients[2::2]):
        for coefficient in reversed(rest):
            value = value * square + coefficient
        parts.append(value)
    return coefficients[0] + (parts[0] * x + parts[1] * square)


def exp(x: Lanes) -> Lanes:
    k = np.rint(np.where(abs(x) < 750.0, x, 0.0) * (1 / math.log(2)))
    whole = k.astype(np.int64)
    half = whole >> 1
    first, second = (((part + 1023) << 52).view(np.float64) for part in (half, whole - half))
    value = _polynomial(_EXP, x - k * _LN2[0] - k * _LN2[1]) * first * second
    return np.where(x <= -708.0, 0.0, np.where(x >= 750.0, math.inf, value))


def tanh(x: Lanes) -> Lanes:
    return np.where(abs(x) < 2e-3, x * _polynomial(_TANH, x * x), 1.0 - 2.0 / (exp(2.0 * x) + 1.0))


def log_of_normal(x: Lanes, rough: bool = False) -> Lanes:
    """That of a positive number that is neither subnormal nor infinite; if ``rough``, to 10⁻⁹."""
    bits = x.view(np.int64)
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52  # so that the mantissa is within √2 of 1
    mantissa = (bits - (exponent << 52)).view(np.float64)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    return exponent * math.log(2) + s * _polynomial(_ROUGH_ATANH if rough else _ATANH, s * s)


def log(x: Lanes) -> Lanes:
    tiny = x < 1e-300
    value = log_of_normal(np.where(tiny, x * 2.0**100, x)) - np.where(tiny, 100 * math.log(2), 0.0)
    beyond = np.where(x == 0.0, -math.inf, np.where(x > 0.0, x, math.nan))
    return np.where((x > 0.0) & (x < math.inf), value, beyond)


def cos_and_sin(quarter: Lanes, r: Lanes) -> tuple[Lanes, Lanes]:
    """At the angle quarter·π/2 + r, with |r| ≤ π/4."""
    square = r * r
    c, s = _polynomial(_COS, square), r * _polynomial(_SIN, square)
    even, front = (quarter & 1) == 0, (quarter & 2) == 0
    c, s = np.where(even, c, -s), np.where(even, s, c)
    return np.where(front, c, -c), np.where(front, s, -s)


def _reduced(x: Lanes) -> tuple[Lanes, Lanes]:
    k = np.rint(np.where(abs(x) < _LARGEST_ANGLE, x, 0.0) * (2 / math.pi))
    return k.astype(np.int64), x - k * _HALF_PI[0] - k * _HALF_PI[1] - k * _HALF_PI[2]


POLYNOMIALS: dict[str, Callable[..., Lanes]] = {
    "exp": exp,
    "log": log,
    "tanh": tanh,
    "cos": lambda x: cos_and_sin(*_reduced(x))[0],
    "sin": lambda x: cos_and_sin(*_reduced(x))[1],
}
"""For values that differ between paths. What all share gets C's functions."""
VALID_BELOW = {"cos": _LARGEST_ANGLE, "sin": _LARGEST_ANGLE}
"""Arguments of this size or more get C's function too."""


def _as_compiled(op: str) -> Callable[..., Lanes]:
    """NumPy's own vector code may differ from C's in the last digit. Python's ``math`` does not."""
    plain = getattr(math, MATH_NAMES.get(op, op), None)
    if plain is None or op in ("hypot", "remainder") or PRIMITIVES[op].llvm:
        return IN_NUMPY[op]

    def in_c(*args: float) -> float:
        try:
            return plain(*args)
        except (OverflowError, ValueError):
            return float(in_numpy(op)(*args))

    def each_in_c(*args: np.ndarray) -> np.ndarray:
        return np.asarray(np.frompyfunc(in_c, len(args), 1)(*args), float)

    def function(*args: Lanes) -> Lanes:
        if not any(map(np.ndim, args)):
            return np.float64(in_c(*args))
        if op not in POLYNOMIALS:
            return each_in_c(*args)
        values = POLYNOMIALS[op](*args)
        if op in VALID_BELOW and (large := abs(args[0]) >= VALID_BELOW[op]).any():
            values[large] = each_in_c(args[0][large])
        return values

    return function


def _product(*args: Any) -> np.ndarray:
    """Summed from the first column to the last."""
    matrix, vector = matrix_and_vector(*args)
    return np.cumsum(matrix.T[..., None] * vector[:, None], 0)[-1]


AS_COMPILED: Functions = {**IN_NUMPY, **{op: _as_compiled(op) for op in PRIMITIVES}}
AS_COMPILED |= {"product": _product}  # type: ignore[operator]
"""With these, NumPy gives a tape the very values that its kernel does."""
