"""Counter-based random numbers: each is a function of the seed, the path's number and a counter.

So a path gets the same noise however the paths are divided among threads or workers. Philox4x32-10
(Salmon, Moraes, Dror and Shaw, 2011) gives 128 bits for each counter, and the Box–Muller transform
turns them into four normal draws. The generator uses only operators on 64-bit integers, so the same
code runs on NumPy arrays and torch tensors, and emits the compiled version when it is given
``ir.Value`` objects.
"""

from __future__ import annotations

import math
import zlib
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._arrays import is_tensor, namespace
from .elementary import Lanes, cos_and_sin, log_of_normal

Words: TypeAlias = Any
"""64-bit integers: a Python int, a NumPy array, a torch tensor or an ``ir.Value``."""

WORD = 0xFFFFFFFF
"""The mask for the low 32 bits, which is the size of Philox's words."""
WAIT_STREAM = 1 << 30
"""The bit of the stream number that separates the exponential draws from the normal ones."""


class Noise(NamedTuple):
    """The two words of Philox's key, and a stream number that separates unrelated uses
    of a seed."""

    key0: int
    key1: int
    stream: int = 0

    @classmethod
    def from_seed(cls, seed: int) -> Noise:
        return cls(*np.random.SeedSequence(seed).generate_state(2).tolist())

    def starting_at(self, t0: float) -> Noise:
        """Return the same key with a stream number derived from the start time ``t0``.

        A user who supplies the Brownian increments may solve consecutive time spans with one seed.
        The other draws, such as those of events, must then differ between those solves.
        """
        return self._replace(stream=zlib.crc32(np.float64(t0).tobytes()) >> 3 if t0 else 0)


def philox(
    c0: Words, c1: Words, c2: Words, c3: Words, k0: int, k1: int, rounds: int = 10
) -> tuple[Words, ...]:
    """Return Philox4x32's four 32-bit words for the counter (c0, c1, c2, c3) and key (k0, k1)."""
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
    """Split two 32-bit words into the two uniform numbers of the Box–Muller transform.

    They are returned as odd numerators over 2⁴¹ and 2²⁵, so neither is 0 or 1. The first has 40
    random bits and sets the radius, which can reach 7.5. The second has 24 and sets the angle.
    """
    return (a << 9) | ((b >> 24) << 1) | 1, ((b & 0xFFFFFF) << 1) | 1


def normals(paths: Words, counter: Words, noise: Noise, single: bool = False) -> list[Lanes]:
    """Return the four standard normal draws of a counter, each with the shape of ``paths``.

    They are float64, unless ``paths`` is a tensor and ``single`` asks for float32.
    """
    words = _words(paths, counter, noise)
    numbers = []
    for pair in (words[:2], words[2:]):
        radial, angular = _polar_bits(*pair)
        radius = namespace(paths).sqrt(-2.0 * _log(_floats(radial, single) * 2.0**-41))
        numbers += [radius * component for component in _on_circle(angular, single)]
    return numbers


def waits(paths: Words, counter: Words, noise: Noise, single: bool = False) -> list[Lanes]:
    """Return the four standard exponential draws of a counter, independent of its normal draws.

    Each draw has only 32 random bits, so a less accurate logarithm is sufficient. Philox runs for
    seven rounds here, the fewest with which it passes the BigCrush tests.
    """
    words = _words(paths, counter, noise._replace(stream=noise.stream | WAIT_STREAM), 7)
    return [-_log(_floats(2 * word + 1, single) * 2.0**-33, rough=True) for word in words]


def _words(paths: Words, counter: Words, noise: Noise, rounds: int = 10) -> tuple[Words, ...]:
    # The second word holds the high bits of the path's number and of the counter, which are 0 in
    # all but the largest jobs. Adding paths * 0 broadcasts the counter to the shape of the paths.
    parts = (paths, (paths >> 32) ^ ((counter >> 32) << 16), paths * 0 + counter, noise.stream)
    return philox(*(part & WORD for part in parts), *noise[:2], rounds)  # type: ignore[call-arg]


def _floats(bits: Words, single: bool = False) -> Lanes:
    if not is_tensor(bits):
        return bits.astype(np.float64)
    return bits.float() if single else bits.double()


def _log(x: Lanes, rough: bool = False) -> Lanes:
    return x.log() if is_tensor(x) else log_of_normal(x, rough)


def _on_circle(angular: Words, single: bool) -> tuple[Lanes, Lanes]:
    """Return the cosine and sine of the angle 2π·angular / 2²⁵."""
    if is_tensor(angular):
        angle = _floats(angular, single) * (math.tau * 2.0**-25)
        return angle.cos(), angle.sin()
    # Split the angle into the nearest multiple of π/2 and a remainder of at most π/4.
    quarter = (angular + (1 << 22)) >> 23
    return cos_and_sin(quarter, _floats(angular - (quarter << 23)) * (math.tau * 2.0**-25))
