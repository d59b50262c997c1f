"""The map across any surface: curved, or with a jump that varies along it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._arrays import detach, dot, floored, is_tensor, namespace, put_rows, total
from ..._model import as_matrix, identity
from ..._switching import SwitchingFunction, clearance, crossing_direction, foot_on
from ..._types import Array, Time
from .bump import BumpFitter, bump
from .map import ItoFormula, invert, rate, untouched

_BAND = 1.2
"""The noise at a path itself, with this margin for its change up to the surface, tells whether
the path is in the band."""


class Fields(NamedTuple):
    """The smooth ingredients of H at some points."""

    s: Array
    gradient: Array
    inverse_width: Array
    amplitude: Array

    def packed(self) -> Array:
        """ρ = s/v and then C, along the last axis, to be differenced together."""
        rho = (self.s * self.inverse_width)[..., None]
        return namespace(rho).concatenate([rho, self.amplitude], -1)


def stencil(step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Offsets (P, d) for all first and second differences, and the weights (d·d, P) of the second.

    The offsets are 0, each +stepᵢ, each −stepᵢ, and stepᵢ + stepⱼ for each pair.
    """
    d = len(step)
    axes, (i, j) = np.diag(step), np.triu_indices(d, 1)
    offsets = np.concatenate([0 * axes[:1], axes, -axes, axes[i] + axes[j]])
    weights, k = np.zeros((d, d, len(offsets))), np.arange(d)
    weights[k, k, 0], weights[k, k, 1 + k], weights[k, k, 1 + d + k] = -2, 1, 1
    weights[i, j, 0] = weights[i, j, 1 + 2 * d + np.arange(len(i))] = 2
    weights[i, j, 1 + i] = weights[i, j, 1 + j] = -2
    return offsets, (weights / np.outer(step, step)[..., None]).reshape(d * d, -1)


@dataclass(frozen=True)
class SurfaceMap:
    """H = z + C(t, z)·ψ(ρ(t, z)), with C and v measured at the nearby point of the surface.

    ψ is differentiated exactly. C and ρ come from a black box, so they are differenced, over a
    quarter of a step's noise: far enough to be immune to rounding and to kinks in the jump's size.

    Attributes:
        length: The natural length of each coordinate, (d,).
        offsets, weights: The :func:`stencil`.
        floor: The least :func:`clearance`.
        shortcuts: Whether the work may depend on the values: only paths in the band get any.
    """

    switch: SwitchingFunction
    fitter: BumpFitter
    length: Array
    offsets: Array
    weights: Array
    floor: Array
    dt: float
    mixes: bool
    moves: bool
    shortcuts: bool

    def original(self, t: Time, z: Array) -> Array:
        return self._linearise(t, z)[0]

    def transformed(self, t: Time, x: Array) -> Array:
        return invert(lambda z: self._linearise(t, z), x)

    def expand(self, t: Time, z: Array) -> tuple[Array, ItoFormula]:
        rows, band = self._rows_in_band(t, z)
        if rows is None:
            return self._expand(t, z, band)
        outside = untouched(self.mixes)
        if len(rows) == 0:
            return z, outside
        x, ito_formula = self._expand(t, z[rows], band)

        def apply_to_rows(mu: Array | None, sigma: Array) -> tuple[Array | None, Array]:
            new_mu, new_sigma = ito_formula(None if mu is None else mu[rows], sigma[rows])
            mu = None if mu is None else put_rows(mu, rows, new_mu)
            return mu, put_rows(outside(None, sigma)[1], rows, new_sigma)

        return put_rows(z, rows, x), apply_to_rows

    def fields(self, t: Time, z: Array, band: Array) -> Fields:
        """Measure the jump at the point of the surface nearest to each of ``z`` (..., rows, d)."""
        s, gradient = self.switch.value(t, z), self.switch.gradient(t, z)
        direction = crossing_direction(gradient, self.length)
        least = clearance(gradient, z, self.floor)
        foot, miss = foot_on(self.switch, t, z, s, direction, 2 * band + least)
        apart = direction * (least + 2 * miss)[..., None]
        size, variance = self.fitter.model.jump_across(t, foot, apart, gradient)
        width, amplitude = self.fitter.bump(size, variance, gradient, least)
        return Fields(s, namespace(z).broadcast_to(gradient, z.shape), 1 / width, amplitude)

    def _rows_in_band(self, t: Time, z: Array) -> tuple[Array | None, Array]:
        """The rows to work on (None for all), and for each the band's half-width in s."""
        band = self._band(t, detach(z))
        if not self.shortcuts:
            return None, band
        rows = namespace(z).where(abs(self.switch.value(t, detach(z))) < band)[0]
        return rows, band[rows]

    def _band(self, t: Time, z: Array) -> Array:
        model = self.fitter.model
        variance = model.noise_across(model.diffusion(t, z), self.switch.gradient(t, z))
        return detach(_BAND * self.fitter.reach * floored(variance) ** 0.5)

    def in_band(self, t: Time, z: Array) -> Array:
        """For each row, whether the map may differ from the identity there."""
        return abs(self.switch.value(t, z)) < self._band(t, z)

    def _linearise(self, t: Time, z: Array) -> tuple[Array, Array, Array]:
        rows, band = self._rows_in_band(t, z)
        if rows is not None and len(rows) == 0:
            return z, z * 0, z * 0
        fields = self.fields(t, z if rows is None else z[rows], band)
        psi, slope, _, _ = self._bump(fields, band)
        move = fields.amplitude * psi[..., None]
        a = fields.amplitude * slope[..., None]
        b = fields.gradient * fields.inverse_width[..., None]
        if rows is not None:
            move, a, b = (put_rows(z * 0, rows, part) for part in (move, a, b))
        return z + move, a, b

    def _bump(self, fields: Fields, band: Array) -> tuple[Array, Array, Array, Array]:
        rho = fields.s * fields.inverse_width
        return bump(rho if self.shortcuts else namespace(rho).where(abs(fields.s) < band, rho, 1.0))

    def _expand(self, t: Time, z: Array, band: Array) -> tuple[Array, ItoFormula]:
        xp, d = namespace(z), z.shape[-1]
        around = self.fields(t, z + self.offsets[:, None], band)
        here = Fields(*(field[0] for field in around))
        amplitude = here.amplitude
        psi, slope, bend, side = self._bump(here, band)
        span = 2 * self.offsets[1 : d + 1].sum(0)

        def derivative(field: Array) -> Array:
            return xp.moveaxis(field[1 : d + 1] - field[d + 1 : 2 * d + 1], 0, -1) / span

        d_amplitude = derivative(around.amplitude)
        d_rho = here.gradient * here.inverse_width[:, None]
        d_rho = d_rho + here.s[:, None] * derivative(around.inverse_width)
        jacobian = identity(z) + psi[:, None, None] * d_amplitude
        jacobian = jacobian + (amplitude * slope[:, None])[..., None] * d_rho[:, None]
        inverse = _inverse(jacobian)

        def ito_formula(mu: Array | None, sigma: Array) -> tuple[Array | None, Array]:
            diagonal = sigma.ndim == 2
            sigma = inverse @ (as_matrix(sigma) if diagonal else sigma)
            if mu is not None:
                covariance, packed = sigma @ xp.swapaxes(sigma, 1, 2), around.packed()
                carried = dot(covariance, d_rho[:, None])
                weights = (covariance.reshape(-1, d * d) @ self.weights).T
                # What Itô's formula gives ρ and C beyond first order, and then H by the chain rule.
                drifts = 0.5 * (weights[..., None] * (packed - packed[0])).sum(0)
                if self.moves:
                    drifts = drifts + rate(
                        lambda t: self.fields(t, z, band).packed(), t, packed[0], self.dt
                    )
                of_psi = slope * drifts[:, 0] + 0.5 * bend * dot(carried, d_rho)
                mu = mu - amplitude * of_psi[:, None] - psi[:, None] * drifts[:, 1:]
                mu = mu - slope[:, None] * dot(d_amplitude, carried[:, None])
                mu = dot(inverse, mu[:, None])
            return mu, total(sigma) if diagonal and not self.mixes else sigma

        nudge = side * clearance(here.gradient, z, self.floor)
        direction = crossing_direction(detach(here.gradient), self.length)
        return z + (amplitude * psi[:, None] + direction * nudge[:, None]), ito_formula


def _inverse(matrices: Array) -> Array:
    """Of matrices (n, d, d). The library's routine is slow for the smallest."""
    if matrices.shape[-1] > 2:
        linalg = namespace(matrices).linalg  # torch's inv would wait for a device, to check it
        return linalg.inv_ex(matrices).inverse if is_tensor(matrices) else linalg.inv(matrices)
    if matrices.shape[-1] == 1:
        return 1 / matrices
    a, b, c, d = (matrices[:, i, j] for i in (0, 1) for j in (0, 1))
    adjugate = namespace(matrices).stack([d, -b, -c, a], -1)
    return (adjugate / (a * d - b * c)[:, None]).reshape(-1, 2, 2)
