"""Counter-based noise: each number is a function of the seed, the path and its own index.

Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011) gives 128 bits for each counter, and the
Box–Muller transform makes four normal numbers of them. The formulas use operators alone, on
64-bit integers, so they serve NumPy, torch and the kernel alike.
"""

from __future__ import annotations

import math
import zlib
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._arrays import is_tensor, namespace
from .elementary import Lanes, cos_and_sin, log_of_normal

Words: TypeAlias = Any
"""64-bit integers: one, an array of either library, or a kernel's lanes."""

WORD = 0xFFFFFFFF
WAIT_STREAM = 1 << 30


class Noise(NamedTuple):
    """The two words of the key, and a stream number that parts unrelated uses of one seed."""

    key0: int
    key1: int
    stream: int = 0

    @classmethod
    def from_seed(cls, seed: int) -> Noise:
        return cls(*np.random.SeedSequence(seed).generate_state(2).tolist())

    def starting_at(self, t0: float) -> Noise:
        """With a stream for that time. When a solve on given increments is made in pieces, each
        piece then gets further numbers of its own."""
        return self._replace(stream=zlib.crc32(np.float64(t0).tobytes()) >> 3 if t0 else 0)


def philox(
    c0: Words, c1: Words, c2: Words, c3: Words, k0: int, k1: int, rounds: int = 10
) -> tuple[Words, ...]:
    for _ in range(rounds):
        p0, p1 = c0 * 0xD2511F53, c2 * 0xCD9E8D57
        c0, c1, c2, c3 = (
            ((p1 >> 32) ^ c1 ^ k0) & WORD,
            p1 & WORD,
            ((p0 >> 32) ^ c3 ^ k1) & WORD,
            p0 & WORD,
        )
        k0, k1 = (k0 + 0x9E3779B9) & WORD, (k1 + 0xBB67AE85) & WORD
    return c0, c1, c2, c3


def _polar_bits(a: Words, b: Words) -> tuple[Words, Words]:
    """Odd numerators over 2⁴¹ and 2²⁵: 40 bits for the radius, which reaches 7.5, and 24 for the
    angle."""
    return (a << 9) | ((b >> 24) << 1) | 1, ((b & 0xFFFFFF) << 1) | 1


def normals(paths: Words, counter: Words, noise: Noise, single: bool = False) -> list[Lanes]:
    """A counter's four standard normal numbers, in float64 unless ``single`` says otherwise."""
    words, numbers = _words(paths, counter, noise), []
    for pair in (words[:2], words[2:]):
        radial, angular = _polar_bits(*pair)
        radius = namespace(paths).sqrt(-2.0 * _log(_floats(radial, single) * 2.0**-41))
        numbers += [radius * each for each in _on_circle(angular, single)]
    return numbers


def waits(paths: Words, counter: Words, noise: Noise, single: bool = False) -> list[Lanes]:
    """Four standard exponential numbers, from a stream of their own.

    Each has 32 bits, so a rough logarithm does. Seven rounds are the fewest that pass BigCrush.
    """
    words = _words(paths, counter, noise._replace(stream=noise.stream | WAIT_STREAM), 7)
    return [-_log(_floats(2 * word + 1, single) * 2.0**-33, rough=True) for word in words]


def _words(paths: Words, counter: Words, noise: Noise, rounds: int = 10) -> tuple[Words, ...]:
    # The second word holds the high bits of both, which are 0 in all but the largest jobs.
    parts = (paths, (paths >> 32) ^ ((counter >> 32) << 16), paths * 0 + counter, noise.stream)
    return philox(*(part & WORD for part in parts), *noise[:2], rounds)  # type: ignore[call-arg]


def _floats(bits: Words, single: bool = False) -> Lanes:
    if not is_tensor(bits):
        return bits.astype(np.float64)
    return bits.float() if single else bits.double()


def _log(x: Lanes, rough: bool = False) -> Lanes:
    return x.log() if is_tensor(x) else log_of_normal(x, rough)


def _on_circle(angular: Words, single: bool) -> tuple[Lanes, Lanes]:
    if is_tensor(angular):
        angle = _floats(angular, single) * (math.tau * 2.0**-25)
        return angle.cos(), angle.sin()
    quarter = (angular + (1 << 22)) >> 23
    return cos_and_sin(quarter, _floats(angular - (quarter << 23)) * (math.tau * 2.0**-25))
