"""The change of variables across a plane along which the drift's jump is uniform.

Uniform means that the ratio of the jump to the noise's variance is constant. The plane may be
fixed, moving or periodic. The map from the transformed state z to the user's state x is

    x = H(t, z) = z + C·ψ(ρ),    ρ = s(t, z)/v,

where s is 0 on the plane, ψ is the profile from ``bump``, and the amplitude C and the half-width v
are constants. μ̃ and σ̃ are the coefficients of z. ``map.Map`` documents the methods.

The model is called at a state that is *nudged* away from the plane by the *clearance*: the distance
at which rounding cannot put the state on the wrong side.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ... import _tolerances as tolerances
from ..._arrays import detach, dot, epsilon, namespace
from ..._model import as_matrix, kick
from ..._switching import FlatSwitch, lies_along, wrapped
from ..._types import Array, Time
from .bump import bump
from .map import ItoFormula, invert, rate


@dataclass(frozen=True)
class PlaneMap:
    """The map across one plane. Its Jacobian DH is the identity plus a matrix of rank one.

    Attributes:
        switch: The function s.
        amplitude: C, (rows, d). "Rows" is 1 unless the jump differs between batch rows.
        width: v, (rows,).
        direction: The move that raises s by 1, (rows, d).
        floor: The smallest clearance.
        dt: The time step, which scales the finite differences in time.
        mixes, moves: Whether the map mixes coordinates, and whether the plane moves in time.
    """

    switch: FlatSwitch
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
        """Return H(t, z), and vectors a and b such that DH = I + a·bᵀ."""
        psi, slope, _, _ = bump(self.switch.value(t, z) / self.width)
        a = self.amplitude * (slope / self.width)[..., None]
        return z + self.amplitude * psi[..., None], a, self.switch.normal

    def expand(self, t: Time, z: Array) -> tuple[Array, ItoFormula]:
        return CommutingPlanes.of([self]).expand(t, z)

    def commutes_with(self, other: PlaneMap) -> bool:
        """Return whether both planes are fixed, and each map moves z along the other's plane."""
        rounding = tolerances.REORDERING * epsilon(self.amplitude)
        return all(
            one.switch.is_fixed
            and one.switch.period is None
            and len(one.amplitude) == 1
            and lies_along(one.amplitude, two.switch, rounding)
            for one, two in ((self, other), (other, self))
        )


@dataclass(frozen=True)
class CommutingPlanes:
    """Itô's formula for K plane maps that commute, so that their displacements simply add up.

    Vectors are (K, d) and scalars are (K,), so a step takes only a few matrix products. If
    ``by_row`` is true, there is one plane that differs between batch rows, with vectors (rows, d)
    and scalars (rows, 1). Fields not listed here are as in :class:`PlaneMap`.

    Attributes:
        normal, offset, period: Those of s, divided by v, so that ρ = normal·z − offset.
        moving: For a moving plane, its offset as a function of time, not yet divided by v.
            ``offset`` is then None.
        gain: C·∇ρ.
        rounding, floor: The clearance at z is rounding·|z| + floor.
    """

    normal: Array
    offset: Array | None
    period: Array | None
    moving: Callable[[Time], Array] | None
    inverse_width: Array
    amplitude: Array
    gain: Array
    direction: Array
    rounding: Array
    floor: Array
    dt: float
    mixes: bool
    moves: bool
    by_row: bool

    @classmethod
    def of(cls, maps: Sequence[PlaneMap]) -> CommutingPlanes:
        first = maps[0]
        xp = namespace(first.amplitude)
        by_row = len(first.amplitude) > 1

        def joined(parts: list[Array]) -> Array:
            return parts[0] if len(parts) == 1 else xp.concatenate(parts)

        def as_scalars(values: Array) -> Array:
            return values[:, None] if by_row else values

        normal = joined([map_.switch.normal for map_ in maps])
        amplitude = joined([map_.amplitude for map_ in maps])
        width = joined([map_.width for map_ in maps])
        direction = joined([map_.direction for map_ in maps])
        floor = joined([map_.floor[None] for map_ in maps])

        moving = first.switch.offset if callable(first.switch.offset) else None
        offset = period = None
        if not moving:
            offset = as_scalars(xp.concatenate([map_.switch.offset for map_ in maps]) / width)
        if first.switch.period is not None:
            period = as_scalars(first.switch.period / width)
        rho_gradient = normal / width[:, None]
        return cls(
            normal=rho_gradient,
            offset=offset,
            period=period,
            moving=moving,
            inverse_width=as_scalars(1 / width),
            amplitude=amplitude,
            gain=as_scalars(dot(amplitude, rho_gradient)),
            direction=detach(direction),
            rounding=tolerances.COMPARISON * epsilon(normal) * abs(detach(normal)),
            floor=floor,
            dt=first.dt,
            mixes=any(map_.mixes for map_ in maps),
            moves=first.moves,
            by_row=by_row,
        )

    def expand(self, t: Time, z: Array) -> tuple[Array, ItoFormula]:
        normal, amplitude = self.normal, self.amplitude
        onto, along = self._onto, self._along
        offset = self._offset(t)
        rho = wrapped(onto(z, normal) - offset, self.period)
        # ψ, ψ′, ψ″, and a factor that has the sign of ρ and fades to 0 at |ρ| = 1.
        psi, slope, bend, side = bump(rho)
        nudge = side * (onto(abs(detach(z)), self.rounding) + self.floor)
        x = z + (along(psi, amplitude) + along(nudge, self.direction))

        def ito_formula(
            mu: Array | None, sigma: Array, dW: Array | None = None
        ) -> tuple[Array | None, Array]:
            """Return μ̃ and σ̃. If ``dW`` is given, return σ̃·dW in place of the matrix σ̃."""
            # DH = I + Σ ψ′·C·∇ρᵀ, whose inverse is I − Σ share·C·∇ρᵀ.
            stretch = 1 / (1 + slope * self.gain)  # 1 / det DH for each plane
            share = slope * stretch
            diagonal = sigma.ndim == z.ndim
            # ``across`` is ∇ρᵀσ, and ``variance`` is its squared length.
            if diagonal:
                variance, across = onto(sigma * sigma, normal * normal), None
            else:
                across = (normal[:, None] if self.by_row else normal) @ sigma
                variance = dot(across, across)
            # σ̃ = DH⁻¹·σ, in the cheapest form that applies.
            if dW is not None:
                sigma = kick(sigma, dW)
                sigma = sigma - along(share * onto(sigma, normal), amplitude)
            elif diagonal and not self.mixes:
                sigma = sigma * (1 - along(share, amplitude * normal))
            else:
                if across is None:
                    across = (normal[:, None] if self.by_row else normal) * sigma[..., None, :]
                change = share[..., None] * across
                if self.by_row or len(normal) == 1:
                    change = (amplitude[..., None] if self.by_row else amplitude.T) * change
                else:
                    change = amplitude.T @ change
                sigma = (as_matrix(sigma) if diagonal else sigma) - change
            if mu is None:
                return None, sigma
            # μ̃ = DH⁻¹·(μ − Σ weights·C), with Itô's second-order term and the plane's motion.
            weights = bend * (0.5 * variance) * (stretch * stretch)
            if self.moves:
                weights = weights - slope * rate(self._offset, t, offset, self.dt)
            return mu - along(weights * stretch + share * onto(mu, normal), amplitude), sigma

        return x, ito_formula

    def _offset(self, t: Time) -> Array:
        """Return the offset of ρ at the time ``t``."""
        if self.moving is None:
            assert self.offset is not None
            return self.offset
        return (self.moving(t)[:, None] if self.by_row else self.moving(t)) * self.inverse_width

    def _onto(self, x: Array, vectors: Array) -> Array:
        """Return the inner products of ``x`` (rows, d) with the K vectors, (rows, K)."""
        return dot(x, vectors)[..., None] if self.by_row else x @ vectors.T

    def _along(self, weights: Array, vectors: Array) -> Array:
        """Return the sum of the K vectors with the ``weights`` (rows, K), (rows, d)."""
        return weights * vectors if self.by_row else weights @ vectors
