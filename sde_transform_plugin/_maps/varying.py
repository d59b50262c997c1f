"""The map across any surface: curved, or with a jump that varies along it or in time."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from .._arrays import Array, Time, detach, floored, namespace, put_rows
from .._levels import CurvedLevel, Level, clearance, crossing_direction, star
from .._model import Model, as_matrix, identity
from .profiles import BUMP_BEND, bump, match
from .stage import Push, invert, rate

_BAND = 1.25
"""The width is at most this multiple of the one that the noise at the point itself asks for. So
the paths outside the band are known without a look at the surface."""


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


def bump_shape(
    size: Array, gradient: Array, variance: Array, wanted: Array, room: Array | None
) -> tuple[Array, Array]:
    """The width v and amplitude C of the bump that cancels a jump J with noise S² across it."""
    alpha = -(size * gradient).sum(-1) / variance
    width, slope = match(alpha, wanted, BUMP_BEND, room)
    return width, -size * ((width * slope) ** 2 / (BUMP_BEND * variance))[..., None]


@dataclass(frozen=True)
class Varying:
    """H = z + C(t, z)·ψ(ρ(t, z)), with C and v measured at the nearby point of the surface.

    ψ is differentiated exactly. C and ρ come from a black box, so they are differenced, over a
    quarter of a step's noise: far enough to be immune to rounding and to kinks in the jump's size.

    Attributes:
        reach: The wanted width for unit noise.
        room: The most that the width may be.
        length: The natural length of each coordinate, (d,).
        floor: The least :func:`clearance`.
        in_space: Whether C or v varies in space.
        skips_rows: Whether to spend the work on the paths inside the band only.
    """

    level: Level
    model: Model
    reach: float
    room: Array | None
    length: Array
    floor: Array
    dt: float
    in_space: bool
    mixes: bool
    moves: bool
    skips_rows: bool

    def original(self, t: Time, z: Array) -> Array:
        return self._linearise(t, z)[0]

    def transformed(self, t: Time, x: Array) -> Array:
        return invert(lambda z: self._linearise(t, z), x)

    def expand(self, t: Time, z: Array) -> tuple[Array, Push]:
        rows = self._rows_in_band(t, z)
        if rows is None:
            return self._expand(t, z)
        if len(rows) == 0:
            return z, lambda mu, sigma: (mu, self._widened(sigma))
        x, push = self._expand(t, z[rows])

        def push_rows(mu: Array | None, sigma: Array) -> tuple[Array | None, Array]:
            new_mu, new_sigma = push(None if mu is None else mu[rows], sigma[rows])
            mu = None if mu is None else put_rows(mu, rows, new_mu)
            return mu, put_rows(self._widened(sigma), rows, new_sigma)

        return put_rows(z, rows, x), push_rows

    def _widened(self, sigma: Array) -> Array:
        return as_matrix(sigma) if sigma.ndim == 2 and self.mixes else sigma

    def _rows_in_band(self, t: Time, z: Array) -> Array | None:
        if not self.skips_rows:
            return None
        z = detach(z)
        band = self._band(t, z, self.level.gradient(t, z))
        return namespace(z).where(abs(self.level.value(t, z)) < band)[0]

    def _band(self, t: Time, z: Array, gradient: Array) -> Array:
        sigma = self.model.over(self.model.diffusion, t, z + 0)
        return _BAND * self.reach * floored(self.model.noise_across(sigma, gradient)) ** 0.5

    def _linearise(self, t: Time, z: Array) -> tuple[Array, Array, Array]:
        rows = self._rows_in_band(t, z)
        if rows is not None and len(rows) == 0:
            return z, z * 0, z * 0
        fields = self.fields(t, z if rows is None else z[rows])
        psi, slope, _, _ = bump(fields.s * fields.inverse_width)
        move = fields.amplitude * psi[..., None]
        a = fields.amplitude * slope[..., None]
        b = fields.gradient * fields.inverse_width[..., None]
        if rows is not None:
            move, a, b = (put_rows(z * 0, rows, part) for part in (move, a, b))
        return z + move, a, b

    def fields(self, t: Time, z: Array) -> Fields:
        """Measure the jump at the point of the surface nearest to each of ``z`` (..., rows, d)."""
        xp, level, model = namespace(z), self.level, self.model
        s, gradient = level.value(t, z), level.gradient(t, z)
        direction = crossing_direction(gradient, self.length)
        band = self._band(t, z, gradient)
        least = clearance(gradient, z, self.floor)
        foot, miss = self._project(t, z, s, direction, 2 * band + least)
        apart = direction * (least + 2 * miss)[..., None]
        mu, sigma = model.over(model.coefficients, t, xp.stack([foot - apart, foot + apart]))
        size, variance = mu[1] - mu[0], model.noise_across(sigma[0], gradient)
        # Where the noise dies, or the model is undefined, the bump shrinks to nothing.
        usable = xp.isfinite(size.sum(-1)) & (self.reach**2 * variance > least**2)
        size = xp.where(usable[..., None], size, 0.0)
        variance = xp.where(usable, variance, (least / self.reach) ** 2)
        room = band + least
        if self.room is not None:
            room = xp.minimum(room, self.room)
        width, amplitude = bump_shape(size, gradient, variance, self.reach * variance**0.5, room)
        gradient = xp.broadcast_to(gradient, z.shape)
        return Fields(s, gradient, 1 / xp.maximum(width, least), amplitude)

    def _project(
        self, t: Time, z: Array, s: Array, direction: Array, limit: Array
    ) -> tuple[Array, Array]:
        """Go to the surface along ``direction``, by at most ``limit``; also return |s| there."""
        xp = namespace(z)

        def cut(distance: Array) -> Array:
            return xp.minimum(xp.maximum(distance, -limit), limit)

        distance = cut(s)
        if not isinstance(self.level, CurvedLevel):
            return z - direction * distance[..., None], s * 0
        # Fit a parabola to s along the line, go to its root, and correct with its slope there.
        miss = self.level.value(t, z - direction * distance[..., None])
        ratio = (miss * s / (s * s + (limit * 1e-4) ** 2)).clip(-2.0, 0.2)
        slope = (1 - 4 * ratio) ** 0.5
        distance = cut(distance * 2 / (1 + slope))
        miss = self.level.value(t, z - direction * distance[..., None])
        foot = z - direction * cut(distance + miss / slope)[..., None]
        return foot, xp.minimum(abs(self.level.value(t, foot)), limit)

    def _expand(self, t: Time, z: Array) -> tuple[Array, Push]:
        xp, d = namespace(z), z.shape[-1]
        step = self.length / 64
        points = xp.concatenate([z[None], star(z, step)]) if self.in_space else z[None]
        around = self.fields(t, points)
        here = Fields(*(field[0] for field in around))
        amplitude = here.amplitude
        psi, slope, bend, side = bump(here.s * here.inverse_width)

        def derivative(field: Array) -> Array:
            return xp.moveaxis(field[1 : d + 1] - field[d + 1 :], 0, -1) / (2 * step)

        d_rho = here.gradient * here.inverse_width[..., None]
        jacobian = identity(z)
        if self.in_space:
            d_rho = d_rho + here.s[..., None] * derivative(around.inverse_width)
            d_amplitude = derivative(around.amplitude)
            jacobian = jacobian + psi[..., None, None] * d_amplitude
        jacobian = jacobian + (amplitude * slope[..., None])[..., None] * d_rho[..., None, :]

        def solve(columns: Array) -> Array:
            return columns / jacobian if d == 1 else xp.linalg.solve(jacobian, columns)

        def first_order(change: Array) -> Array:
            """The change of H for a change of the packed fields."""
            return amplitude * (slope[..., None] * change[..., :1]) + psi[..., None] * change[..., 1:]

        def push(mu: Array | None, sigma: Array) -> tuple[Array | None, Array]:
            diagonal = sigma.ndim == 2
            sigma = solve(as_matrix(sigma) if diagonal else sigma)
            if mu is not None:
                across = (sigma * d_rho[..., None]).sum(-2)
                second = amplitude * (bend * (across * across).sum(-1))[..., None]
                if self.in_space:
                    carried = (sigma * across[..., None, :]).sum(-1)
                    mixed = (d_amplitude * carried[..., None, :]).sum(-1)
                    second = second + 2 * slope[..., None] * mixed
                    second = second + first_order(self._laplacian(t, z, sigma, here))
                mu = mu - 0.5 * second
                if self.moves:
                    change = rate(lambda t: self.fields(t, z).packed(), t, here.packed(), self.dt)
                    mu = mu - first_order(change)
                mu = solve(mu[..., None])[..., 0]
            return mu, sigma.sum(-1) if diagonal and not self.mixes else sigma

        nudge = side * clearance(here.gradient, z, self.floor)
        direction = detach(crossing_direction(here.gradient, self.length))
        return z + (amplitude * psi[..., None] + direction * nudge[..., None]), push

    def _laplacian(self, t: Time, z: Array, sigma: Array, here: Fields) -> Array:
        """Σⱼ D²F[σⱼ, σⱼ] for the packed fields F."""
        xp, step = namespace(z), math.sqrt(self.dt) / 4
        columns = xp.moveaxis(sigma, -1, 0) * step
        around = self.fields(t, z + xp.concatenate([columns, -columns])).packed()
        return (around - here.packed()).sum(0) / step**2
