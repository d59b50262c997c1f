"""What the noise depends on, which decides its label and its Stratonovich correction."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._arrays import Array, Time, to_numpy
from .probes import Probes


@dataclass(frozen=True)
class NoiseShape:
    """Seen at the probes.

    Attributes:
        square_diagonal: σ is a square matrix that is 0 off its diagonal, or given as a diagonal.
        elementwise: σ is given as a diagonal, and σᵢ depends on no other coordinate than xᵢ.
    """

    channels: int
    square_diagonal: bool
    elementwise: bool


def noise_shape(probes: Probes) -> NoiseShape:
    model, d = probes.model, probes.base.shape[1]
    with model.probing():
        sigma = to_numpy(model.diffusion(probes.times[0], probes.native(probes.base)))
        channels = sigma.shape[-1]

        def flat(t: Time, x: Array) -> Array:
            return model.diffusion(t, x).reshape(len(x), -1)

        if not model.diagonal:
            off = ~np.eye(d, channels, dtype=bool).ravel()
            square = channels == d and not any(
                np.nan_to_num(probes.sample(flat, t, point, len(off)))[..., off].any()
                for t, point in zip(probes.times, probes.scatter(len(probes.times)), strict=True)
            )
            return NoiseShape(channels, square, False)
        bits = np.arange(2 * max(1, (d - 1).bit_length()))[:, None, None]
        kept = (np.arange(d) >> (bits // 2)) & 1 == bits % 2
        points = probes.scatter(len(bits))
        pairs = np.stack([points, np.where(kept, points, probes.scatter(len(bits)))])
        before, after = probes.sample(flat, probes.times[1], pairs, d)
        changed = abs(after - before) > 64 * probes.eps * abs(before)
        return NoiseShape(d, True, not (changed & kept).any())
