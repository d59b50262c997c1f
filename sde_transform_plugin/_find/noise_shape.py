"""Finding out the structure of the noise σ, by calling it at a few trial states.

The structure decides which type of noise the solver is told about (such as diagonal or general),
and which corrections the treatment has to make.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .. import _tolerances as tolerances
from .._types import Array, Time
from .probes import Probes, halves


@dataclass(frozen=True)
class NoiseShape:
    """The structure of σ, as far as the trial states show it.

    Attributes:
        channels: The number of independent Brownian motions.
        square_diagonal: Whether σ is given as a diagonal, or is a square matrix that is 0 off its
            diagonal.
        elementwise: Whether σ is diagonal and, in addition, each σᵢ depends only on xᵢ.
        constant: Whether σ is independent of the state.
    """

    channels: int
    square_diagonal: bool
    elementwise: bool
    constant: bool


def noise_shape(probes: Probes) -> NoiseShape:
    """Return the structure of the noise of the model in ``probes``."""
    model, d = probes.model, probes.base.shape[1]

    def flattened_sigma(t: Time, x: Array) -> Array:
        return model.diffusion(t, x).reshape(len(x), -1)

    diagonal = elementwise = constant = True
    with model.probing():
        shape = model.diffusion(probes.times[0], probes.native(probes.base)).shape[1:]
        on_diagonal = np.ones(d, bool) if model.diagonal else np.eye(d, shape[1]).ravel() > 0
        # Each `kept` is a mask (d,) that selects some of the coordinates.
        for t, kept in zip(probes.times, halves(d, 8), strict=False):
            point, other = probes.scatter(2)
            # The middle state shares only its `kept` coordinates with the first state. If the noise
            # is elementwise, those coordinates have the same noise in both states.
            points = np.stack([point, np.where(kept, point, other), other])
            sigma = probes.sample(flattened_sigma, t, points, len(on_diagonal))
            # `changed` compares the other two states with the first: (2, rows, entries of σ).
            changed = abs(sigma[1:] - sigma[0]) > tolerances.DIFFERENCE * probes.eps * abs(sigma[0])
            diagonal = diagonal and shape[-1] == d and not (abs(sigma[..., ~on_diagonal]) > 0).any()
            elementwise = elementwise and diagonal and not (changed[0][:, on_diagonal] & kept).any()
            constant = constant and not changed.any()
    return NoiseShape(shape[-1], diagonal, elementwise, constant)
