"""The map across a plane, fixed, moving or periodic, along which the jump is the same."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from .._arrays import Array, Time, detach, dot, epsilon, namespace, to_numpy
from .._levels import ROUNDING, FlatLevel
from .._model import as_matrix
from .profiles import bump
from .stage import Push, invert, rate


@dataclass(frozen=True)
class Flat:
    """H = z + C·ψ(s/v) with constant C and v. DH is the identity plus rank one.

    Attributes:
        amplitude: C, (rows, d).
        width: v, (rows,).
        direction: A move that raises s by 1, (rows, d).
        floor: The least :func:`clearance`.
        moves: Whether the plane does.
        several: Whether the first axis runs over planes instead. Such a map only expands.
    """

    level: FlatLevel
    amplitude: Array
    width: Array
    direction: Array
    floor: Array
    dt: float
    mixes: bool
    moves: bool
    several: bool = False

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
        level, offset = self.level, self.level.offset_at(t)
        normal, amplitude = level.normal, self.amplitude
        shared = self.several or len(normal) == len(amplitude) == 1

        # Each plane has a column. Planes that all rows share make these matrix products.
        def each(values: Array) -> Array:
            return values if shared else values[:, None]

        def onto(x: Array, vectors: Array) -> Array:
            return x @ vectors.T if shared else dot(x, vectors)[..., None]

        def along(weights: Array, vectors: Array) -> Array:
            return weights @ vectors if self.several else weights * vectors

        inverse_width, gain, rounding = self._constants
        inverse_width, gain = each(inverse_width), each(gain)
        rho = level.wrapped(onto(z, normal) - each(offset), each) * inverse_width
        psi, slope, bend, side = bump(rho)
        nudge = side * (onto(abs(detach(z)), rounding) + self.floor)
        x = z + (along(psi, amplitude) + along(nudge, self.direction))

        def push(mu: Array | None, sigma: Array) -> tuple[Array | None, Array]:
            # DH = I + Σ a·C·nᵀ, whose inverse is I − Σ share·C·nᵀ.
            a = slope * inverse_width
            stretch = 1 / (1 + a * gain)
            share, diagonal = a * stretch, sigma.ndim == z.ndim
            planes = normal if shared else normal[:, None]
            across = planes * sigma[..., None, :] if diagonal else planes @ sigma
            if diagonal and not self.mixes:
                sigma = sigma * (1 - along(share, amplitude * normal))
            else:
                jumps = amplitude.T if shared else amplitude[..., None]
                change = share[..., None] * across
                sigma = as_matrix(sigma) if diagonal else sigma
                sigma = sigma - (jumps @ change if self.several else jumps * change)
            if mu is None:
                return None, sigma
            weights = 0.5 * bend * dot(across, across) * (stretch * inverse_width) ** 2
            if self.moves:
                weights = weights - a * each(rate(level.offset_at, t, offset, self.dt))
            if rates is not None:
                weights = weights - a * rho * rates[..., :1]
                mu = mu - psi * rates[..., 1:]
            return mu - along(weights * stretch + share * onto(mu, normal), amplitude), sigma

        return x, push

    @property
    def _constants(self) -> tuple[Array, Array, Array]:
        """1/v, C·n, and what gives the :func:`clearance`."""
        normal = self.level.normal
        return (
            1 / self.width,
            dot(self.amplitude, normal),
            ROUNDING * epsilon(normal) * abs(detach(normal)),
        )

    def commutes_with(self, other: Flat) -> bool:
        """Whether both are fixed, and each one's jump lies along the other plane."""
        for one, two in ((self, other), (other, self)):
            if callable(one.level.offset) or one.level.period is not None or len(one.amplitude) > 1:
                return False
            terms = to_numpy(one.amplitude) * to_numpy(two.level.normal)
            if (abs(terms.sum(-1)) > 1e3 * epsilon(one.amplitude) * abs(terms).sum(-1)).any():
                return False
        return True

    @classmethod
    def joining(cls, maps: Sequence[Flat]) -> Flat:
        """One map for several that commute, whose composition is therefore their sum."""
        join = namespace(maps[0].amplitude).concatenate
        columns = [
            (x.level.normal, x.level.offset, x.amplitude, x.width, x.direction, x.floor[None])
            for x in maps
        ]
        normal, offset, *others = map(join, zip(*columns, strict=True))
        return cls(
            FlatLevel(normal, offset), *others, maps[0].dt, any(x.mixes for x in maps), False, True
        )  # type: ignore[call-arg]
