"""The change of variables for fixed thresholds, which acts on each coordinate separately.

This is the cheapest kind of map. The user's state is x = h(z), where the drift of z is continuous,
and g is the inverse of h. Each coordinate uses the map of its nearest threshold: a ramp by default,
or the spline from the paper of Leobacher and Szölgyenyi. ``formulas`` defines both maps and their
parameters, and ``map.Map`` documents the methods.

A ``piece`` holds the parameters of the nearest threshold for each entry of a batch of states
(rows, d). K is the largest number of thresholds that a map has on one coordinate. δ is the distance
from a threshold at which rounding cannot put a state on the wrong side.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

from ... import _tolerances as tolerances
from ..._arrays import detach, dot, epsilon, namespace, on_host, side_of
from ..._find.declared import FAR
from ..._types import Array, Real, Time
from ..in_graph import gaps_of
from .formulas import (
    RAMP_BEND,
    Ramp,
    Spline,
    match,
    ramp,
    spline,
    spline_width,
    transformed_drift,
    transformed_noise,
)
from .lookup import Table
from .map import ItoFormula

_ROOM = 0.4
"""The largest half-width of a ramp, as a fraction of the gap to the next threshold. The ramps'
shifts narrow that gap, so ramps would overlap at 1/2."""


class Coordinatewise:
    """The base class of ramps and splines. A subclass supplies :meth:`jet` and the inverse map."""

    table: Table
    mixes: ClassVar[bool] = False
    moves: ClassVar[bool] = False

    def jet(self, z: Array, piece: Any, nudge: bool) -> tuple[Array, Array, Array]:
        """Return h, h′ and h″ at ``z``.

        With ``nudge``, h is moved slightly away from the threshold, so that rounding cannot make
        the model evaluate the wrong side.
        """
        raise NotImplementedError

    def original(self, t: Time, z: Array) -> Array:
        return self.jet(z, self.table.nearest(z), False)[0]

    def transformed(self, t: Time, x: Array) -> Array:
        raise NotImplementedError

    def expand(self, t: Time, z: Array) -> tuple[Array, ItoFormula]:
        x, slope, bend = self.jet(z, self.table.nearest(z), True)

        def ito_formula(mu: Array | None, sigma: Array) -> tuple[Real | None, Array]:
            diagonal = sigma.ndim == z.ndim
            sigma = transformed_noise(sigma, slope if diagonal else slope[..., None])
            if mu is None:
                return None, sigma
            variance = sigma * sigma if diagonal else dot(sigma, sigma)
            return transformed_drift(mu, variance, slope, bend), sigma

        return x, ito_formula


@dataclass(frozen=True)
class Ramps(Coordinatewise):
    """Ramps whose widths are matched to the step. They give h without a Newton iteration.

    Attributes:
        table: Finds the nearest ramp for a transformed state z.
        table_by_x: Finds the nearest ramp for a user's state x.
    """

    table: Table
    table_by_x: Table

    @classmethod
    def build(cls, at: Array, alpha: Array, wanted: Array, nudge: Array) -> tuple[Ramps, Array]:
        """Return the map for thresholds at the sorted positions ``at``, and the ramps' half-widths.

        ``wanted`` is the desired width, and ``nudge`` is δ. All arrays are (K, rows, d).
        """
        xp = namespace(at)
        room = _ROOM * xp.minimum(*gaps_of(at, FAR))
        width, slope = match(alpha, wanted, RAMP_BEND, room)
        gain = alpha * width * slope**2 / RAMP_BEND
        lift = gain * width / 3
        # Each ramp raises all states above it by its lift, and lowers all states below it.
        shift = 2 * xp.cumsum(lift, 0) - lift - lift.sum(0)
        nudge = nudge + tolerances.ROOT * epsilon(at) * abs(detach(shift))
        pieces = Ramp(at - shift, shift, 1 / width, gain, lift, -2 * gain / width, lift - nudge)
        return cls(Table.build(pieces, pieces.centre), Table.build(pieces, at)), width

    def jet(self, z: Array, piece: Ramp, nudge: bool) -> tuple[Array, Array, Array]:
        return ramp(z, piece, nudge)

    def transformed(self, t: Time, x: Array) -> Array:
        piece = self.table_by_x.nearest(x)
        guess = x - piece.shift
        # Outside the ramps h only adds a constant, so most states need no Newton iteration.
        # Checking for that would make a GPU synchronise, so it is done only on the CPU.
        if on_host(x):
            guess = guess - side_of(guess - piece.centre) * piece.lift
            if (abs(guess - piece.centre) * piece.inverse_width >= 1).all():
                return guess
        return _newton(lambda z: ramp(z, piece, False), x, x - piece.shift, steps=7)


@dataclass(frozen=True)
class Splines(Coordinatewise):
    """The paper's splines. They give g explicitly, so each step finds h by Newton's method."""

    table: Table
    newton_steps: int

    @classmethod
    def build(cls, at: Array, alpha: Array, kappa: float, nudge: Array) -> tuple[Splines, Array]:
        """Return the map for thresholds at the sorted positions ``at``, and its half-widths.

        ``kappa`` bounds how far g′ differs from 1, and ``nudge`` is δ. All arrays are (K, rows, d).
        """
        left, right = (spline_width(alpha, gap, kappa) for gap in gaps_of(at, 1.0))
        table = Table.build(Spline(at, alpha, left, right, nudge), at)
        newton_steps = 3 if kappa <= 1 / 16 else 8
        return cls(table, newton_steps), 2 * namespace(at).maximum(left, right)

    def jet(self, z: Array, piece: Spline, nudge: bool) -> tuple[Array, Array, Array]:
        side = side_of(z - piece.centre)
        x = _newton(lambda x: spline(x, side, piece), z, z, self.newton_steps)
        _, slope, bend = spline(x, side, piece)
        # The derivatives of the inverse are h′ = 1/g′ and h″ = −g″/g′³.
        return _nudged(x, z, piece) if nudge else x, 1.0 / slope, -bend / slope**3

    def transformed(self, t: Time, x: Array) -> Array:
        piece = self.table.nearest(x)
        return spline(x, side_of(x - piece.centre), piece)[0]


def _newton(
    function: Callable[[Array], tuple[Array, ...]], target: Array, guess: Array, steps: int
) -> Array:
    """Solve function(x) = target by Newton's method.

    ``function`` returns its value and its first two derivatives. Only the last two iterations are
    differentiated, which is enough for correct first and second derivatives of the solution.
    """
    for remaining in range(steps, 0, -1):
        if remaining == 2:
            guess = detach(guess)
        value, slope, _ = function(guess)
        guess = guess - (value - target) / slope
    return guess


def _nudged(x: Array, z: Array, piece: Spline) -> Array:
    """Return ``x`` = h(z), moved by δ to the side of ``z`` where it is very near the threshold."""
    u = z - piece.centre
    side = side_of(u)
    near = side * u < 4 * piece.nudge
    return namespace(x).where(near, x + side * piece.nudge, x)
