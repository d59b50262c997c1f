"""Counter-based noise: each number is a function of the seed, the path and its own index.

Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011) gives 128 bits for each counter, and the
Box–Muller transform makes four normal numbers of them. The two formulas use operators alone, on
64-bit integers, so they serve NumPy, torch and Numba alike.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._arrays import is_tensor, namespace
from .._types import Array

Words: TypeAlias = Any
"""64-bit integers: one, or an array of either library."""

WORD = 0xFFFFFFFF
WAIT_STREAM = 1 << 30
STOP_STREAM = WORD
"""The stream of the one uniform number a path that decides a hit between steps."""


class Noise(NamedTuple):
    """The two words of the key, and a stream number that parts unrelated uses of one seed."""

    key0: int
    key1: int
    stream: int = 0

    @classmethod
    def from_seed(cls, seed: int) -> Noise:
        return cls(*np.random.SeedSequence(seed).generate_state(2).tolist())


def philox(c0: Words, c1: Words, c2: Words, c3: Words, k0: int, k1: int) -> tuple[Words, ...]:
    for _ in range(10):
        p0, p1 = c0 * 0xD2511F53, c2 * 0xCD9E8D57
        c0, c1, c2, c3 = (
            ((p1 >> 32) ^ c1 ^ k0) & WORD,
            p1 & WORD,
            ((p0 >> 32) ^ c3 ^ k1) & WORD,
            p0 & WORD,
        )
        k0, k1 = (k0 + 0x9E3779B9) & WORD, (k1 + 0xBB67AE85) & WORD
    return c0, c1, c2, c3


def polar_bits(a: Words, b: Words) -> tuple[Words, Words]:
    """Odd numerators over 2⁴¹ and 2²⁵: 40 bits for the radius, which reaches 7.5, and 24 for the
    angle."""
    return (a << 9) | ((b >> 24) << 1) | 1, ((b & 0xFFFFFF) << 1) | 1


def normals(paths: Words, first: int, count: int, noise: Noise, single: bool = False) -> Array:
    """The numbers (4·count, paths) of ``count`` counters from ``first``.

    They are in float64, unless ``single`` says otherwise.
    """
    xp = namespace(paths)
    rows = []
    for counter in range(first, first + count):
        words = _words(paths, counter, noise)
        for pair in (words[:2], words[2:]):
            radial, angular = (_floats(bits, single) for bits in polar_bits(*pair))
            radius, angle = xp.sqrt(-2 * xp.log(radial * 2.0**-41)), angular * (math.tau * 2.0**-25)
            rows += [radius * xp.cos(angle), radius * xp.sin(angle)]
    return xp.stack(rows)


def waits(paths: Words, first: int, count: int, noise: Noise, single: bool = False) -> Array:
    """Standard exponential numbers, laid out as :func:`normals` are, from a stream of their own."""
    own = noise._replace(stream=noise.stream | WAIT_STREAM)
    words = (word for n in range(first, first + count) for word in _words(paths, n, own))
    xp = namespace(paths)
    return -xp.log(xp.stack([_floats(2 * word + 1, single) for word in words]) * 2.0**-33)


def uniforms(paths: Words, noise: Noise) -> Array:
    words = _words(paths, 0, noise._replace(stream=STOP_STREAM))
    return _floats(polar_bits(*words[:2])[0]) * 2.0**-41


def _words(paths: Words, counter: int, noise: Noise) -> tuple[Words, ...]:
    return philox(paths & WORD, paths >> 32, paths * 0 + counter, noise.stream, *noise[:2])


def _floats(bits: Words, single: bool = False) -> Array:
    if not is_tensor(bits):
        return bits.astype(float)
    return bits.float() if single else bits.double()
