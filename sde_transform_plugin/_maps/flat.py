"""The map across a plane, fixed, moving or periodic, along which J/S² is constant."""

from __future__ import annotations

from dataclasses import dataclass

from .._arrays import Array, Time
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

    def expand(self, t: Time, z: Array) -> tuple[Array, Push]:
        level, normal = self.level, self.level.normal
        psi, slope, bend, side = bump(level.value(t, z) / self.width)
        nudge = side * clearance(normal, z, self.floor)
        x = z + (self.amplitude * psi[..., None] + self.direction * nudge[..., None])
        a = self.amplitude * (slope / self.width)[..., None]

        def push(mu: Array | None, sigma: Array) -> tuple[Array | None, Array]:
            if sigma.ndim == z.ndim and not self.mixes:
                sigma = sigma / (1 + a * normal)
                across = sigma * normal
            else:
                sigma = as_matrix(sigma) if sigma.ndim == z.ndim else sigma
                across = (sigma * normal[..., None]).sum(-2) / (1 + (a * normal).sum(-1))[..., None]
                sigma = sigma - a[..., None] * across[..., None, :]
            if mu is None:
                return None, sigma
            curvature = bend * (across * across).sum(-1) / self.width**2
            mu = mu - self.amplitude * (0.5 * curvature)[..., None]
            if self.moves:
                mu = mu + a * rate(level.offset_at, t, level.offset_at(t), self.dt)[..., None]
            return solve_rank_one(a, normal, mu), sigma

        return x, push
