"""The map across a plane, fixed, moving or periodic, along which the jump is the same."""

from __future__ import annotations

from dataclasses import dataclass

from .._arrays import Array, Time, dot, total
from .._levels import FlatLevel, clearance
from .._model import as_matrix
from .profiles import bump
from .stage import Push, invert, rate, solve_rank_one


@dataclass(frozen=True)
class Flat:
    """H = z + C·ψ(s/v) with constant C and v. DH is the identity plus rank one.

    Attributes:
        amplitude: C, (rows, d).
        width: v, (rows,).
        direction: A move that raises s by 1, (rows, d).
        floor: The least :func:`clearance`.
        moves: Whether the plane does.
    """

    level: FlatLevel
    amplitude: Array
    width: Array
    direction: Array
    floor: Array
    dt: float
    mixes: bool
    moves: bool

    def original(self, t: Time, z: Array) -> Array:
        return self._linearise(t, z)[0]

    def transformed(self, t: Time, x: Array) -> Array:
        return invert(lambda z: self._linearise(t, z), x)

    def _linearise(self, t: Time, z: Array) -> tuple[Array, Array, Array]:
        psi, slope, _, _ = bump(self.level.value(t, z) / self.width)
        a = self.amplitude * (slope / self.width)[..., None]
        return z + self.amplitude * psi[..., None], a, self.level.normal

    def expand(self, t: Time, z: Array, rates: Array | None = None) -> tuple[Array, Push]:
        """``rates`` are the time derivatives of v and then C, if these change after all."""
        level, normal, offset = self.level, self.level.normal, self.level.offset_at(t)
        rho = level.distance(z, offset) / self.width
        psi, slope, bend, side = bump(rho)
        nudge = side * clearance(normal, z, self.floor)
        x = z + (self.amplitude * psi[..., None] + self.direction * nudge[..., None])
        a = self.amplitude * (slope / self.width)[..., None]

        def push(mu: Array | None, sigma: Array) -> tuple[Array | None, Array]:
            diagonal = sigma.ndim == z.ndim
            across = sigma * normal if diagonal else total(sigma * normal[..., None], -2)
            across = across / (1 + dot(a, normal))[..., None]
            if diagonal and not self.mixes:
                sigma = sigma - a * across
            else:
                sigma = as_matrix(sigma) if diagonal else sigma
                sigma = sigma - a[..., None] * across[..., None, :]
            if mu is None:
                return None, sigma
            curvature = bend * dot(across, across) * (0.5 / self.width**2)
            mu = mu - self.amplitude * curvature[..., None]
            if self.moves:
                mu = mu + a * rate(level.offset_at, t, offset, self.dt)[..., None]
            if rates is not None:
                mu = mu + a * rho[..., None] * rates[..., :1] - psi[..., None] * rates[..., 1:]
            return solve_rank_one(a, normal, mu), sigma

        return x, push
