"""The geometry of the jumps that the bridge averages over a step.

The bridge (see ``step``) replaces the sign of s, the signed distance from a jump of the drift, by
its mean over the step. A *group* is a set of jumps whose mean signs can be computed at once,
because none of them pushes a path across another. :class:`ThresholdGroup` holds thresholds of
single coordinates, and :class:`SurfaceGroup` holds planes or one curved surface. For each step, a
group supplies a :class:`Crossing`, from which the bridge computes the mean signs.

States are (paths, d), and a group has K jumps. "Rows" is 1, or the batch size if the jumps differ
between batch rows. J is the size of a jump, v the variance of s over a step, and k the distance by
which J/2 moves s towards 0 in a step. ``min_distance`` is the *clearance*: how far s must be from 0
so that rounding cannot make the model evaluate the wrong side. The *foot* of a state is the nearest
point on a jump.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from ... import _tolerances as tolerances
from ..._arrays import detach, dot, epsilon, floored, namespace, positive_part, side_of, total
from ..._model import Field, Model
from ..._switching import CurvedSwitch, crossing_direction, foot_on, wrapped
from ..._types import Array, Real, Time
from ..transform.lookup import Table
from .formulas import Scales

LATEST_STEP_FRACTION = 63 / 64
"""The latest time in a step at which a moving jump is located, as a fraction of the step.

The end of the step is avoided. Euler's method never calls the model at the final time, so the
model's data may stop short of that time. The model may also switch exactly when a step ends.
"""


_REACH_PER_MISS = 32.0
"""A computed foot is fully trusted if it misses a curved surface by at most the step's reach (see
:func:`reach_of`) divided by this number. At twice that distance it is ignored."""

Feet: TypeAlias = tuple[Array, Real, Real]
"""A tuple (feet, miss, trust). The feet are (K, paths, d), ``miss`` is how far they may be from the
surface in s, and ``trust`` is a weight from 0 to 1 for a jump that is measured at them."""


class Euler(NamedTuple):
    """One plain Euler move, with its ingredients.

    Attributes:
        t, x: The time and the states at which the model was called.
        h: The duration of the move. After an event has reset a path, it is the rest of the step.
        sigma: σ, (paths, d) for diagonal noise and otherwise (paths, d, channels).
        kick: σ·ΔW.
        move: μ·h + σ·ΔW.
        length: The duration of the whole step.
    """

    t: Time
    h: Real
    x: Array
    sigma: Array
    kick: Array
    move: Array
    length: Real


class Crossing(NamedTuple):
    """What the bridge needs to know about a group's K jumps in one step.

    Attributes:
        s: The signed distances from the jumps at the start of the step, (paths, K).
        side: The side of each jump on which the model was called, +1 or −1, (paths, K).
        kick: The change of s that the noise causes, (paths, K).
        across: Maps a move of the state (paths, d) to the change of s (paths, K).
        along: Maps signs m (paths, K) to the move Σ m·J·h/2 that the jumps cause (paths, d).
        jump_of: Maps a scalar function of time and state to the sizes of its jumps (paths, K).
    """

    s: Array
    side: Array
    kick: Array
    scales: Scales
    across: Callable[[Array], Array]
    along: Callable[[Array], Array]
    jump_of: Callable[[Field], Array]


class Group(Protocol):
    """The interface that the bridge uses for each group of jumps."""

    @property
    def degenerate(self) -> bool:
        """Whether a path might rest on a jump with no noise and no force."""

    @property
    def noiseless(self) -> bool:
        """Whether any of the jumps has no noise across it."""

    @property
    def moves(self) -> bool:
        """Whether any of the jumps depends on time."""

    def locate(self, t: Time, z: Array, x: Array) -> tuple[Array, Callable[[Euler], Crossing]]:
        """Return ``x`` moved clear of these jumps, and a function that gives a step's crossing.

        ``z`` is the true state. ``x`` is the state at which the model will be called, which earlier
        groups may already have moved slightly away from ``z``.
        """

    def distances(self, t: Time, x: Array, sigma: Array) -> tuple[Array, Array]:
        """Return s and its variance per unit of time, each (paths, K)."""


class _Piece(NamedTuple):
    """A threshold's position (``centre``), its ``share``, and the fields of its :class:`Scales`.

    The share is the fraction of the drift's jump that belongs to this threshold. It is 1 unless
    several thresholds coincide, and 0 for a coordinate that has no threshold.
    """

    centre: Array
    share: Array
    k: Array
    v: Array
    min_distance: Array
    room: Array
    k_squared: Array
    noise: Array
    shift: Array
    spread: Array


@dataclass(frozen=True)
class ThresholdGroup:
    """Fixed thresholds of single coordinates. Each coordinate feels its nearest one, so K = d.

    Attributes:
        table: Finds the nearest :class:`_Piece` for each coordinate of each path.
        dt: The step for which the scales in the table were computed.
        reach: None if the sizes of the jumps are known in advance. Otherwise they are measured in
            each step, and this is the ``margin`` of :func:`reach_of`.
        axes: The coordinates that have a threshold.
        degenerate, noiseless, moves: See :class:`Group`.
    """

    model: Model
    table: Table
    dt: float
    reach: Array | None
    axes: tuple[int, ...]
    degenerate: bool
    noiseless: bool
    moves: bool = False

    @staticmethod
    def tabulate(at: Array, share: Array, scales: Scales) -> Table:
        """Return the lookup table for sorted thresholds. All arrays are (count, rows, d)."""
        return Table.build(_Piece(at, share, *(at * 0 if x is None else x for x in scales)), at)

    def locate(self, t: Time, z: Array, x: Array) -> tuple[Array, Callable[[Euler], Crossing]]:
        threshold: _Piece = self.table.nearest(z)
        s = z - threshold.centre
        side = side_of(s)
        nudge = threshold.min_distance
        # An earlier group has moved x. Nudge x only as far as is still needed, because a longer
        # nudge could take it back across that group's jump.
        if x is not z:
            side = side_of(x - threshold.centre)
            nudge = positive_part(nudge - abs(detach(x - threshold.centre)))
        return x + side * nudge, lambda step: self._crossing(threshold, s, side, step)

    def distances(self, t: Time, x: Array, sigma: Array) -> tuple[Array, Array]:
        return x - self.table.nearest(x).centre, self.model.variances(sigma)

    def _crossing(self, threshold: _Piece, s: Array, side: Array, step: Euler) -> Crossing:
        xp = namespace(s)
        model = self.model
        room = threshold.room if self.table.count > 1 else None

        def sides(v: Array) -> Array:
            """Return states just below and just above the thresholds, (2, paths, d)."""
            margin = 0.0 if self.reach is None else self.reach
            return threshold_sides(threshold.centre, threshold.min_distance, s, step, v, margin)

        if self.reach is None:
            stored = Scales(
                threshold.k, threshold.v, threshold.min_distance, room,
                threshold.k_squared, threshold.noise, threshold.shift, threshold.spread,
            )  # fmt: skip
            scales = stored.stretched(step.h / self.dt)
        else:
            ends = sides(model.variances(step.sigma) * step.h)
            below, above = model.over(model.drift, step.t, ends)
            v = _finite_or_zero(model.variances(model.diffusion(step.t, ends[1]))) * step.h
            # For a coordinate without a threshold, v = 0 would make a gradient overflow.
            if s.shape[-1] > 1:
                v = xp.where(threshold.share == 0, 1.0, v)
            k = _finite_or_zero((below - above) * threshold.share) * (0.5 * step.h)
            scales = Scales.of(k, v, threshold.min_distance, room)

        def jump_of(function: Field) -> Array:
            two_copies = xp.stack([step.x, step.x])
            ends = xp.broadcast_to(sides(scales.v + scales.k_squared), two_copies.shape)
            columns = [s[:, 0] * 0] * s.shape[-1]
            # Move one coordinate at a time to the two sides of its threshold.
            for axis in self.axes:
                parts = (
                    two_copies[..., :axis],
                    ends[..., axis : axis + 1],
                    two_copies[..., axis + 1 :],
                )
                below, above = model.over(function, step.t, xp.concatenate(parts, -1))
                columns[axis] = _finite_or_zero(above - below)
            return xp.stack(columns, -1) * threshold.share

        pull = -scales.k
        return Crossing(s, side, step.kick, scales, lambda x: x, lambda m: pull * m, jump_of)


@dataclass(frozen=True)
class Planes:
    """The shape of K planes, s = normal·x − offset.

    Vectors are (K, d), or (rows, 1, d) for a single plane that differs between batch rows.

    Attributes:
        offset: (rows, K), or for a single moving plane a function of time that returns (rows,).
        period: The period in s of a plane that repeats, or None.
        direction: For each plane, the move that raises s by 1.
        abs_normal: The absolute entries of ``normal``, detached. They scale the rounding error of
            s.
    """

    normal: Array
    offset: Array | Callable[[Time], Array]
    period: Array | None
    direction: Array
    abs_normal: Array

    def value(self, t: Time, x: Array) -> Array:
        """Return s, (paths, K)."""
        return wrapped(_onto(x, self.normal) - self._offset(t), self.period)

    def gradient(self, t: Time, x: Array) -> tuple[Array, Array, Array]:
        """Return ∇s, the move that raises s by 1, and the absolute entries of ∇s."""
        return self.normal, self.direction, self.abs_normal

    def change(self, step: Euler) -> Callable[[Array], Array]:
        """Return a function from a move to the change of s, allowing for the plane's own motion."""
        if not callable(self.offset):
            return lambda move: _onto(move, self.normal)
        later = self._offset(step.t + LATEST_STEP_FRACTION * step.length)
        shift = (later - self._offset(step.t)) * (1 / LATEST_STEP_FRACTION)
        return lambda move: _onto(move, self.normal) - shift

    def feet(self, step: Euler, s: Array, direction: Array, reach: Array) -> Feet:
        """Return the feet of the paths. A path further away than ``reach`` moves only that far."""
        return step.x - _by_plane(direction, s.clip(-reach, reach)), 0.0, 1.0

    def _offset(self, t: Time) -> Array:
        return self.offset(t)[:, None] if callable(self.offset) else self.offset


@dataclass(frozen=True)
class Curve:
    """The shape of one curved surface. The methods are the same as in :class:`Planes`, with K = 1.

    Attributes:
        length: The typical scale of each coordinate, (d,).
        slope: |∇s| at the point where the jump was measured, (rows, 1).
        moves: Whether the jump depends on time.
    """

    switch: CurvedSwitch
    length: Array
    slope: Array
    moves: bool

    def value(self, t: Time, x: Array) -> Array:
        return self.switch.value(t, x)[:, None]

    def gradient(self, t: Time, x: Array) -> tuple[Array, Array, Array]:
        gradient = self.switch.gradient(t, x)[:, None]
        return gradient, crossing_direction(gradient, self.length), abs(detach(gradient))

    def change(self, step: Euler) -> Callable[[Array], Array]:
        fraction = LATEST_STEP_FRACTION if self.moves else 1.0
        later = step.t + (fraction * step.length if self.moves else 0 * step.length)
        s = self.value(step.t, step.x)
        return lambda move: (self.value(later, step.x + fraction * move) - s) * (1 / fraction)

    def feet(self, step: Euler, s: Array, direction: Array, reach: Array) -> Feet:
        """Return the feet of the paths, with less trust in those that miss the surface.

        Where s is nearly flat, as at the centre of a ball, its gradient does not lead to the
        surface. The search is shortened there.
        """
        flatness = detach(dot(direction, direction)) ** 0.5 * self.slope
        reach = reach / flatness.clip(1.0, None)
        foot, miss = foot_on(self.switch, step.t, step.x, s[:, 0], direction[:, 0], reach[:, 0])
        trust = (2 - _REACH_PER_MISS * miss[:, None] / floored(reach)).clip(0.0, 1.0)
        return foot[None], miss[:, None] * trust, trust


@dataclass(frozen=True)
class SurfaceGroup:
    """Planes whose jumps do not push paths across each other, or one surface of any kind.

    Attributes:
        dt: The step for which ``half_jump`` and ``scales`` were computed.
        clearance_factor: A state is moved away from the surface by this many clearances, so that
            the smaller moves of later groups cannot take it back across.
        floor: The smallest clearance of each jump, (K,).
        room: Half the period of a plane that repeats, or None.
        half_jump, scales: J·dt/2 and its scales, or None if J must be measured in each step.
        reach: The ``margin`` of :func:`reach_of` for those measurements.
        degenerate, noiseless, moves: See :class:`Group`.
    """

    model: Model
    shape: Planes | Curve
    dt: float
    clearance_factor: float
    floor: Array
    room: Array | None
    half_jump: Array | None
    scales: Scales | None
    reach: Array
    degenerate: bool
    noiseless: bool
    moves: bool

    def locate(self, t: Time, z: Array, x: Array) -> tuple[Array, Callable[[Euler], Crossing]]:
        s = self.shape.value(t, z)
        normal, direction, abs_normal = self.shape.gradient(t, z)
        side = side_of(s if x is z else self.shape.value(t, x))
        rounding = (tolerances.COMPARISON * epsilon(z)) * _onto(abs(detach(z)), abs_normal)
        min_distance = rounding + self.floor
        nudge = min_distance * self.clearance_factor if self.clearance_factor > 1 else min_distance
        nudged = x + _along(side * nudge, direction)
        return nudged, lambda step: self._crossing(s, side, normal, direction, min_distance, step)

    def distances(self, t: Time, x: Array, sigma: Array) -> tuple[Array, Array]:
        normal = self.shape.gradient(t, x)[0]
        return self.shape.value(t, x), _variances(sigma, normal)

    def _crossing(
        self,
        s: Array,
        side: Array,
        normal: Array,
        direction: Array,
        min_distance: Array,
        step: Euler,
    ) -> Crossing:
        xp = namespace(s)
        model = self.model

        def sides(v: Array) -> tuple[Array, Real]:
            """Return states on both sides of the jumps, (2, K, paths, d), and the trust in them."""
            reach = reach_of(_onto(step.move, normal), v, self.reach)
            feet, miss, trust = self.shape.feet(
                step, self.shape.value(step.t, step.x), direction, reach
            )
            apart = _by_plane(direction, min_distance + 2 * miss)
            return xp.stack([feet - apart, feet + apart]), trust

        if self.scales is not None and self.half_jump is not None:
            half_jump = self.half_jump
            step_ratio = step.h / self.dt
            scales = self.scales.stretched(step_ratio)
            if scales is self.scales:
                step_ratio = None  # a step of the usual length needs no rescaling
        else:
            # Only planes of known jump size share a group, so K = 1 here.
            ends, trust = sides(_variances(step.sigma, normal) * step.h)
            below, above = model.over(model.drift, step.t, ends[:, 0])
            v = _finite_or_zero(_variances(model.diffusion(step.t, ends[1, 0]), normal)) * step.h
            half_jump = (_finite_or_zero(above - below) * (0.5 * step.h * trust))[:, None]
            step_ratio = None
            k = -dot(half_jump, normal)
            scales = Scales.of(k, v, min_distance, self.room)

        def along(m: Array) -> Array:
            return _along(m if step_ratio is None else m * step_ratio, half_jump)

        def jump_of(function: Field) -> Array:
            ends, trust = sides(scales.v + scales.k_squared)
            below, above = model.over(function, step.t, ends)
            return _finite_or_zero(above - below).T * trust

        kick = _onto(step.kick, normal)
        return Crossing(s, side, kick, scales, self.shape.change(step), along, jump_of)


def first_of(values: Real) -> Real:
    """Return one number from a time or a step length that may be given for each path.

    A model takes one time for a whole batch. The first value is enough, because paths with
    different times are run one at a time, unless the model ignores time.
    """
    return values if isinstance(values, float) or not values.ndim else values.reshape(-1)[0]


def reach_of(move: Array, v: Array, margin: Real) -> Array:
    """Return a step's *reach*: the distance beyond which a jump cannot affect the step.

    ``move`` is the change of s, v is its variance, and ``margin`` is an extra distance to add.
    """
    return detach(4 * abs(move) + 6 * v**0.5 + margin)


def threshold_sides(
    centre: Array, min_distance: Array, s: Array, step: Euler, v: Array, margin: Real
) -> Array:
    """Return states just below and just above the thresholds at ``centre``, (2, paths, d).

    In a system, a coordinate whose threshold is out of the step's reach keeps its value.
    """
    xp = namespace(s)
    ends = centre - min_distance, centre + min_distance
    if s.shape[-1] == 1:
        return xp.stack(ends)
    near = abs(s) < reach_of(step.move, v, margin)
    return xp.stack([xp.where(near, end, step.x) for end in ends])


def _finite_or_zero(jump: Array) -> Array:
    """Replace NaN and ±∞ by 0, so that a jump gets no correction where the model is undefined."""
    xp = namespace(jump)
    return xp.where(abs(jump) < np.inf, jump, 0.0)


def _onto(x: Array, vectors: Array) -> Array:
    """Return the inner products of ``x`` (paths, d) with K vectors, (paths, K)."""
    return x @ vectors.T if vectors.ndim == 2 else dot(x[:, None], vectors)


def _along(weights: Array, vectors: Array) -> Array:
    """Return the sum of K vectors with the ``weights`` (paths, K), (paths, d)."""
    return weights @ vectors if vectors.ndim == 2 else total(weights[..., None] * vectors, 1)


def _by_plane(vectors: Array, weights: Array) -> Array:
    """Return each of K vectors times its ``weights`` (paths, K), without summing: (K, paths, d)."""
    return namespace(weights).swapaxes(weights[..., None] * vectors, 0, 1)


def _variances(sigma: Array, normals: Array) -> Array:
    """Return the variance per unit of time of the noise along each normal, (paths, K)."""
    if sigma.ndim == 2:
        return _onto(sigma * sigma, normals * normals)
    across = normals @ sigma
    return dot(across, across)
