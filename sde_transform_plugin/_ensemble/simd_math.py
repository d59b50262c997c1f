"""Elementary functions and normal numbers for Numba, written so that loops over them vectorise.

A call into the C library would run one lane at a time. These are polynomials, good to a few units
in the last place.
"""

from __future__ import annotations

import math

import numba
import numpy as np

from . import random_numbers

LANES = 128
OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_inline = numba.njit(forceinline=True, **OPTIONS)  # type: ignore[call-overload]

_EXP = tuple(1 / math.factorial(n) for n in range(13, -1, -1))
_ATANH = tuple(2 / n for n in range(21, 0, -2))
_TANH = (2 / 15, -1 / 3, 1.0)
_SIN = tuple((-1) ** (n // 2) / math.factorial(n) for n in range(15, 0, -2))
_COS = tuple((-1) ** (n // 2) / math.factorial(n) for n in range(16, -1, -2))
# ln 2 and π/2 in parts, the first so short that a whole multiple of it is exact.
_LN2 = (0.693145751953125, 1.4286068203094173e-06)
_HALF_PI = (1.5707962512969971, 7.5497894158615964e-08, 5.3903028581581189e-15)

_philox, _polar_bits = _inline(random_numbers.philox), _inline(random_numbers.polar_bits)


@_inline
def _horner(coefficients: tuple[float, ...], x: float) -> float:
    value = coefficients[0]
    for n in range(1, len(coefficients)):
        value = value * x + coefficients[n]
    return value


@_inline
def where(test: bool, yes: float, no: float) -> float:
    return yes if test else no


@_inline
def take(table: np.ndarray, index: float) -> float:
    return table[np.uint64(min(where(index > 0.0, index, 0.0), len(table) - 1.0))]


@_inline
def exp(x: float) -> float:
    k = np.rint(where(abs(x) < 750.0, x, 0.0) * (1 / math.log(2)))
    half = np.int64(k) >> 1
    first = np.int64((half + 1023) << 52).view(np.float64)
    second = np.int64((np.int64(k) - half + 1023) << 52).view(np.float64)
    value = _horner(_EXP, x - k * _LN2[0] - k * _LN2[1]) * first * second
    return where(x <= -708.0, 0.0, where(x >= 750.0, math.inf, value))


@_inline
def tanh(x: float) -> float:
    return where(abs(x) < 2e-3, x * _horner(_TANH, x * x), 1.0 - 2.0 / (exp(2.0 * x) + 1.0))


@_inline
def maximum(a: float, b: float) -> float:
    return where((a < b) | (b != b), b, a)


@_inline
def minimum(a: float, b: float) -> float:
    return where((b < a) | (b != b), b, a)


@_inline
def _divided(a: float, b: float) -> tuple[float, float]:
    """Python's ``divmod``. A fused multiply-add makes the rest exact, which shows whether the
    quotient was rounded up to a whole number."""
    quotient = np.floor(a / b)
    rest = where(quotient == 0.0, a, a - quotient * b)
    over = (rest != 0.0) & ((rest < 0.0) != (b < 0.0))
    quotient = where((rest != rest) & (b != 0.0), math.nan, quotient - where(over, 1.0, 0.0))
    return quotient, rest + where(over, b, 0.0)


@_inline
def floor_divide(a: float, b: float) -> float:
    return _divided(a, b)[0]


@_inline
def remainder(a: float, b: float) -> float:
    return _divided(a, b)[1]


@_inline
def _log_normal(x: float) -> float:
    """The logarithm of a positive number that is neither subnormal nor infinite."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52  # so that the mantissa is within √2 of 1
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    return exponent * math.log(2) + s * _horner(_ATANH, s * s)


@_inline
def log(x: float) -> float:
    tiny = x < 1e-300
    value = _log_normal(where(tiny, x * 2.0**100, x)) - where(tiny, 100 * math.log(2), 0.0)
    return where((x > 0.0) & (x < math.inf), value, where(x == 0.0, -math.inf, np.sqrt(x)))


@_inline
def _cos_sin(quarter: int, r: float) -> tuple[float, float]:
    """At the angle quarter·π/2 + r, with |r| ≤ π/4."""
    c, s = _horner(_COS, r * r), r * _horner(_SIN, r * r)
    odd = (quarter & 1) == 1
    c, s = where(odd, -s, c), where(odd, c, s)
    back = (quarter & 2) == 2
    return where(back, -c, c), where(back, -s, s)


@_inline
def _reduced(x: float) -> tuple[int, float]:
    k = np.rint(where(abs(x) < 1e15, x, 0.0) * (2 / math.pi))
    x = where(abs(x) < 1e15, x, math.nan)  # beyond that, no digit of the angle is left
    return np.int64(k), x - k * _HALF_PI[0] - k * _HALF_PI[1] - k * _HALF_PI[2]  # type: ignore[return-value]


@_inline
def cos(x: float) -> float:
    return _cos_sin(*_reduced(x))[0]


@_inline
def sin(x: float) -> float:
    return _cos_sin(*_reduced(x))[1]


@numba.njit("void(f8[::1], i8[::1], i8, i8, i8, i8, i8)", **OPTIONS)  # type: ignore[call-overload]
def fill_normals(
    out: np.ndarray, paths: np.ndarray, first: int, count: int, key0: int, key1: int, stream: int
) -> None:
    """:func:`random_numbers.normals` for ``LANES`` paths, into a flat buffer."""
    word = random_numbers.WORD
    for n in range(count):
        rows = out[4 * LANES * n : 4 * LANES * (n + 1)]
        bits = rows.view(np.int64)
        for i in range(LANES):
            path = paths[i]
            a, b, c, d = _philox(
                path & word, (path >> 32) & word, (first + n) & word, stream & word, key0, key1
            )
            bits[i], bits[LANES + i] = _polar_bits(a, b)
            bits[2 * LANES + i], bits[3 * LANES + i] = _polar_bits(c, d)
        for pair in range(2):
            half = rows[2 * LANES * pair : 2 * LANES * (pair + 1)]
            for i in range(LANES):
                radial = np.float64(half[i]).view(np.int64)
                angular = np.float64(half[LANES + i]).view(np.int64)
                radius = np.sqrt(-2.0 * _log_normal(radial * 2.0**-41))
                quarter = (angular + (1 << 22)) >> 23
                x, y = _cos_sin(quarter, (angular - (quarter << 23)) * (math.tau * 2.0**-25))
                half[i], half[LANES + i] = radius * x, radius * y


@numba.njit("void(f8[::1], i8[::1], i8, i8, i8, i8, i8)", **OPTIONS)  # type: ignore[call-overload]
def fill_waits(
    out: np.ndarray, paths: np.ndarray, first: int, count: int, key0: int, key1: int, stream: int
) -> None:
    """:func:`random_numbers.waits`, likewise."""
    word, own = random_numbers.WORD, stream | random_numbers.WAIT_STREAM
    for n in range(count):
        rows = out[4 * LANES * n : 4 * LANES * (n + 1)]
        for i in range(LANES):
            path = paths[i]
            a, b, c, d = _philox(
                path & word, (path >> 32) & word, (first + n) & word, own & word, key0, key1
            )
            rows[i], rows[LANES + i], rows[2 * LANES + i], rows[3 * LANES + i] = a, b, c, d
        for i in range(4 * LANES):
            rows[i] = -_log_normal((rows[i] + 0.5) * 2.0**-32)
