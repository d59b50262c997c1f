"""What the noise depends on, which decides its label and the corrections that apply to it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .. import _tolerances as tolerances
from .._types import Array, Time
from .probes import Probes, halves


@dataclass(frozen=True)
class NoiseShape:
    """Seen at the probes.

    Attributes:
        square_diagonal: σ is a square matrix that is 0 off its diagonal, or given as a diagonal.
        elementwise: It is, and σᵢ depends on no other coordinate than xᵢ.
        constant: σ does not depend on the state.
    """

    channels: int
    square_diagonal: bool
    elementwise: bool
    constant: bool


def noise_shape(probes: Probes) -> NoiseShape:
    model, d = probes.model, probes.base.shape[1]

    def flat(t: Time, x: Array) -> Array:
        return model.diffusion(t, x).reshape(len(x), -1)

    diagonal, elementwise, constant = True, True, True
    with model.probing():
        shape = model.diffusion(probes.times[0], probes.native(probes.base)).shape[1:]
        own = np.ones(d, bool) if model.diagonal else np.eye(d, shape[1]).ravel() > 0
        for t, kept in zip(probes.times, halves(d, 8), strict=False):
            point, other = probes.scatter(2)
            points = np.stack([point, np.where(kept, point, other), other])
            sigma = probes.sample(flat, t, points, len(own))
            changed = abs(sigma[1:] - sigma[0]) > tolerances.DIFFERENCE * probes.eps * abs(sigma[0])
            diagonal = diagonal and shape[-1] == d and not (abs(sigma[..., ~own]) > 0).any()
            elementwise = elementwise and diagonal and not (changed[0][:, own] & kept).any()
            constant = constant and not changed.any()
    return NoiseShape(shape[-1], diagonal, elementwise, constant)
