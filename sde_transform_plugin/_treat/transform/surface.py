"""The change of variables across a curved surface, or across a plane whose jump varies.

The map from the transformed state z to the user's state x is

    x = H(t, z) = z + C(t, z)·ψ(ρ),    ρ = s(t, z)/v(t, z),

where s is 0 on the surface and ψ is the profile from ``bump``. The amplitude C and the half-width v
depend on the size of the drift's jump, which is measured at the nearest point of the surface in
every step. H differs from the identity only in a *band* around the surface. μ̃ and σ̃ are the
coefficients of z, and ``map.Map`` documents the methods.

The *clearance* is the value of |s| at which rounding cannot put a state on the wrong side.
"""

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

_BAND_MARGIN = 1.2
"""The factor by which the band is widened. Its width is estimated from the noise at the path, which
may differ from the noise at the surface."""


class Fields(NamedTuple):
    """The smooth ingredients of H at some points: s and 1/v, (...,), and ∇s and C, (..., d)."""

    s: Array
    gradient: Array
    inverse_width: Array
    amplitude: Array

    def packed(self) -> Array:
        """Return ρ and C in one array (..., 1 + d), so that one finite difference serves both."""
        rho = (self.s * self.inverse_width)[..., None]
        return namespace(rho).concatenate([rho, self.amplitude], -1)


def stencil(step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the P points and the weights for finite differences with the given ``step`` (d,).

    The offsets (P, d) are 0, each +stepᵢ, each −stepᵢ, and stepᵢ + stepⱼ for each pair i < j. The
    weights (d·d, P) give the second derivatives. A mixed derivative is stored only for i < j, and
    doubled, which is equivalent in a sum against a symmetric matrix.
    """
    d = len(step)
    axes = np.diag(step)
    i, j = np.triu_indices(d, 1)
    offsets = np.concatenate([0 * axes[:1], axes, -axes, axes[i] + axes[j]])
    weights = np.zeros((d, d, len(offsets)))
    k = np.arange(d)
    weights[k, k, 0], weights[k, k, 1 + k], weights[k, k, 1 + d + k] = -2, 1, 1
    weights[i, j, 0] = weights[i, j, 1 + 2 * d + np.arange(len(i))] = 2
    weights[i, j, 1 + i] = weights[i, j, 1 + j] = -2
    return offsets, (weights / np.outer(step, step)[..., None]).reshape(d * d, -1)


@dataclass(frozen=True)
class SurfaceMap:
    """The map H across one surface.

    ψ is differentiated exactly. C and ρ come from calls of the model, so they are differentiated by
    finite differences. The differences span a quarter of a step's noise, which is wide enough not
    to be disturbed by rounding or by kinks in the size of the jump.

    Attributes:
        switch: The function s.
        fitter: Computes v and C from a measured jump.
        length: The typical scale of each coordinate, (d,).
        offsets, weights: The :func:`stencil`.
        floor: The smallest clearance.
        dt: The time step, which scales the finite differences in time.
        mixes, moves: Whether the map mixes coordinates, and whether it depends on time.
        shortcuts: Whether the rows outside the band may be skipped. If not, all rows are computed.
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
        """Return the ingredients of H at ``z`` (..., rows, d), from the size of the jump.

        The jump is measured where ``z`` projects onto the surface. ``band`` is the half-width of
        the band in s, and the projection changes s by at most about twice that much.
        """
        s, gradient = self.switch.value(t, z), self.switch.gradient(t, z)
        direction = crossing_direction(gradient, self.length)
        min_distance = clearance(gradient, z, self.floor)
        nearest_point, miss = foot_on(self.switch, t, z, s, direction, 2 * band + min_distance)
        # The projection may miss a curved surface slightly, so step far enough to cross it anyway.
        apart = direction * (min_distance + 2 * miss)[..., None]
        size, variance = self.fitter.model.jump_across(t, nearest_point, apart, gradient)
        width, amplitude = self.fitter.bump(size, variance, gradient, min_distance)
        return Fields(s, namespace(z).broadcast_to(gradient, z.shape), 1 / width, amplitude)

    def _rows_in_band(self, t: Time, z: Array) -> tuple[Array | None, Array]:
        """Return the indices of the rows to compute (None for all), and their bands'
        half-widths."""
        band = self._band(t, detach(z))
        if not self.shortcuts:
            return None, band
        rows = namespace(z).where(abs(self.switch.value(t, detach(z))) < band)[0]
        return rows, band[rows]

    def _band(self, t: Time, z: Array) -> Array:
        """Return the half-width of the band in s, for each row."""
        model = self.fitter.model
        variance = model.noise_across(model.diffusion(t, z), self.switch.gradient(t, z))
        return detach(_BAND_MARGIN * self.fitter.reach * floored(variance) ** 0.5)

    def in_band(self, t: Time, z: Array) -> Array:
        """Return, for each row, whether the map may differ from the identity there."""
        return abs(self.switch.value(t, z)) < self._band(t, z)

    def _linearise(self, t: Time, z: Array) -> tuple[Array, Array, Array]:
        """Return H(t, z), and vectors a and b such that the Jacobian is about I + a·bᵀ."""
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
        """Return the values of :func:`bump`, which are 0 for rows outside the band."""
        rho = fields.s * fields.inverse_width
        return bump(rho if self.shortcuts else namespace(rho).where(abs(fields.s) < band, rho, 1.0))

    def _expand(self, t: Time, z: Array, band: Array) -> tuple[Array, ItoFormula]:
        """Do the work of :meth:`expand` for every row of ``z``."""
        xp = namespace(z)
        d = z.shape[-1]
        # The first axis of ``around`` runs over the stencil, whose first point is z itself.
        around = self.fields(t, z + self.offsets[:, None], band)
        here = Fields(*(field[0] for field in around))
        amplitude = here.amplitude
        # ψ, ψ′ and ψ″. ``side`` has the sign of s, and fades to 0 at |ρ| = 1.
        psi, slope, bend, side = self._bump(here, band)
        span = 2 * self.offsets[1 : d + 1].sum(0)

        def derivative(field: Array) -> Array:
            return xp.moveaxis(field[1 : d + 1] - field[d + 1 : 2 * d + 1], 0, -1) / span

        # The Jacobian is DH = I + ψ·DC + ψ′·C·∇ρᵀ.
        d_amplitude = derivative(around.amplitude)
        d_rho = here.gradient * here.inverse_width[:, None]
        d_rho = d_rho + here.s[:, None] * derivative(around.inverse_width)
        jacobian = identity(z) + psi[:, None, None] * d_amplitude
        jacobian = jacobian + (amplitude * slope[:, None])[..., None] * d_rho[:, None]
        inverse = _inverse(jacobian)

        def ito_formula(mu: Array | None, sigma: Array) -> tuple[Array | None, Array]:
            # σ̃ = DH⁻¹·σ, and μ̃ = DH⁻¹·(μ − ∂H/∂t − ½·D²H : σ̃σ̃ᵀ).
            diagonal = sigma.ndim == 2
            sigma = inverse @ (as_matrix(sigma) if diagonal else sigma)
            if mu is not None:
                covariance = sigma @ xp.swapaxes(sigma, 1, 2)
                packed = around.packed()
                covariance_with_rho = dot(covariance, d_rho[:, None])
                weights = (covariance.reshape(-1, d * d) @ self.weights).T
                # The second-order and time terms of Itô's formula for ρ and C. The chain rule then
                # combines them into the same terms for H.
                ito_terms = 0.5 * (weights[..., None] * (packed - packed[0])).sum(0)
                if self.moves:
                    ito_terms = ito_terms + rate(
                        lambda t: self.fields(t, z, band).packed(), t, packed[0], self.dt
                    )
                psi_terms = slope * ito_terms[:, 0] + 0.5 * bend * dot(covariance_with_rho, d_rho)
                mu = mu - amplitude * psi_terms[:, None] - psi[:, None] * ito_terms[:, 1:]
                mu = mu - slope[:, None] * dot(d_amplitude, covariance_with_rho[:, None])
                mu = dot(inverse, mu[:, None])
            return mu, total(sigma) if diagonal and not self.mixes else sigma

        # Move x away from the surface by the clearance, so that the model uses the right side.
        nudge = side * clearance(here.gradient, z, self.floor)
        direction = crossing_direction(detach(here.gradient), self.length)
        return z + (amplitude * psi[:, None] + direction * nudge[:, None]), ito_formula


def _inverse(matrices: Array) -> Array:
    """Invert matrices (n, d, d). For d ≤ 2, explicit formulas are faster than ``linalg.inv``."""
    if matrices.shape[-1] > 2:
        # Unlike inv, torch's inv_ex does not check the result, so a GPU need not synchronise.
        linalg = namespace(matrices).linalg
        return linalg.inv_ex(matrices).inverse if is_tensor(matrices) else linalg.inv(matrices)
    if matrices.shape[-1] == 1:
        return 1 / matrices
    a, b, c, d = (matrices[:, i, j] for i in (0, 1) for j in (0, 1))
    adjugate = namespace(matrices).stack([d, -b, -c, a], -1)
    return (adjugate / (a * d - b * c)[:, None]).reshape(-1, 2, 2)
