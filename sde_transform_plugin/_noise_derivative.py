"""Finite differences of the noise σ in the direction of its own columns.

For a column σⱼ, the notation Dσⱼ[σⱼ] means the derivative of σⱼ(x) in the direction σⱼ. These
derivatives convert a Stratonovich drift to an Itô drift, and they give Milstein's correction.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from ._arrays import epsilon, namespace, total
from ._model import Model, as_matrix
from ._types import Array, Time

_JUMP_RATIO = 4.0
"""A difference that exceeds the adjacent difference by this factor is taken to span a jump."""
_WIDE_STEP = 0.9
"""If σ has kinks, a difference reaches this multiple of σ·√dt to each side."""


@dataclass(frozen=True)
class NoiseDerivative:
    """Computes Dσⱼ[σⱼ] by central differences.

    A difference across a jump of σ would be huge, so it is replaced by the *adjacent* difference,
    which is taken over the next interval of the same length in the direction σⱼ.

    Attributes:
        dt: The solver's step size, which sets the width of the differences.
        elementwise: Whether the noise is diagonal and each σᵢ depends only on xᵢ. One difference
            then gives the derivatives of all columns.
        wide: Whether to use differences about as wide as the noise of one step. This is for a
            Stratonovich model whose σ has kinks but no jumps. Its Itô drift jumps at each kink, and
            wide differences smooth those jumps without having to locate them.
    """

    model: Model
    dt: float
    elementwise: bool
    wide: bool = False

    def along_columns(self, t: Time, x: Array, sigma: Array) -> Array:
        """Return Dσⱼ[σⱼ] for each column j, at the states ``x`` (n, d) whose noise is ``sigma``.

        The result has the shape (n, d) if ``elementwise`` is set, and (n, d, m) otherwise.
        """
        xp, model = namespace(x), self.model
        # The directions of the differences, (directions, n, d).
        if self.elementwise:
            columns = (sigma if model.diagonal else total(sigma))[None]
        else:
            columns = xp.moveaxis(as_matrix(sigma) if model.diagonal else sigma, -1, 0)
        step = math.sqrt(self.dt) * (_WIDE_STEP if self.wide else 16 * epsilon(x) ** (1 / 3))
        offsets = [-columns, columns]
        if not self.wide:
            offsets.append(3 * columns)  # the far end of the adjacent difference
        values = model.over(model.diffusion, t, x + step * xp.stack(offsets))
        behind, ahead, *further_ahead = values
        difference = ahead - behind
        if further_ahead:
            adjacent = further_ahead[0] - ahead
            # A difference that is NaN is replaced too, unless the adjacent one is also NaN.
            spans_jump = ~(abs(difference) <= _JUMP_RATIO * abs(adjacent)) & (adjacent == adjacent)
            difference = xp.where(spans_jump, adjacent, difference)
        slopes = difference / (2 * step)
        if self.elementwise:
            return slopes[0]
        # From the derivative of the whole matrix along column j, keep only column j.
        return xp.stack([slopes[j, ..., j] for j in range(len(columns))], -1)

    def ito_correction(self, t: Time, x: Array, sigma: Array) -> Array:
        """Return ½ Σⱼ Dσⱼ[σⱼ], (n, d). Adding it to a Stratonovich drift gives the Itô drift."""
        terms = self.along_columns(t, x, sigma)
        return 0.5 * (terms if self.model.diagonal else terms.sum(-1))

    def ito_coefficients(self, t: Time, x: Array) -> tuple[Array, Array]:
        """Return the Itô drift and the noise of a Stratonovich model."""
        mu, sigma = self.model.coefficients(t, x)
        return mu + self.ito_correction(t, x, sigma), sigma
