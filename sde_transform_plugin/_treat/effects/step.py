"""The record of a step in progress, and the interface of the effects that act on it.

An *effect* is anything that acts within a step besides Euler's move: a reflecting wall, an event, a
stop, or a jump of the noise. ``Scheme.step`` creates a :class:`Step`, and each :class:`Effect`
changes it in turn. If an event resets a path, the path moves again for the rest of the step, so a
step consists of one or more *legs*.

z is the state that the solver integrates, and x is the state in the user's variables. They differ
if a change of variables removes the drift's jumps. The alternative to that is the *bridge*, which
corrects Euler's move by averaging the jumps over the step.

States are (paths, d). Values with one number per path, including the boolean masks called ``rows``,
are (paths,). ``t`` is the model's time at the start of the step, and ``elapsed`` is the time since
the start of the solve. All other times are measured from the start of the step.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._arrays import namespace, on_host, positive_part
from ..._model import Field
from ..._types import Array, Real, Time
from ..bridge.groups import Euler, first_of

Memory: TypeAlias = dict[str, Array]
"""The values that effects keep for each path from step to step, as named arrays (paths, k)."""
MOST_IN_A_STEP = 64
"""The largest number of events that a path may have in one step."""
_SHORTEST_LEG = 1e-9
"""The shortest leg, as a fraction of the step. Some formulas divide by a leg's duration."""


class Needs(NamedTuple):
    """The random numbers that an effect needs in each step.

    An *extreme* is a standard exponential draw that decides the farthest point that the path
    reaches in some direction between the two ends of the step. Effects along the same direction
    share one extreme, so that a stop and a wall at the same place agree on whether the path got
    there.

    Attributes:
        axes: The coordinates along which the effect needs an extreme.
        directions: Further directions that need one, each (d,). None asks for an unshared draw.
        optional: If true, each of the ``directions`` gets an extreme only if another effect needs
            it.
        exponentials, normals: The numbers of further standard exponential and normal draws.
    """

    axes: tuple[int, ...] = ()
    directions: tuple[np.ndarray | None, ...] = ()
    optional: bool = False
    exponentials: int = 0
    normals: int = 0


class Columns(NamedTuple):
    """The positions of one effect's random numbers in the :class:`Draws`.

    Attributes:
        extremes: The column for each of its directions, or None if an optional one has no extreme.
        exponentials, normals: The first column of its further exponential and normal draws.
    """

    extremes: tuple[int | None, ...] = ()
    exponentials: int = 0
    normals: int = 0


class Draws(NamedTuple):
    """The random numbers of one step. Each array is (paths, count).

    A multilevel estimate couples a coarse step to two fine steps, and builds the coarse step's
    draws from theirs.

    Attributes:
        dW: The Brownian increment.
        extremes: See :class:`Needs`.
        parts: Pairs of further exponential and normal draws. An ordinary step has one pair, and a
            coarse step has the pairs of both fine steps.
        dW_difference: For a coarse step, the first fine increment minus the second, which tells
            where the fine path was halfway. It is None if it must not be used.
    """

    dW: Array
    extremes: Array
    parts: tuple[tuple[Array, Array], ...] = ()
    dW_difference: Array | None = None


class Motion(NamedTuple):
    """Euler's move from ``z`` with the increment ``dW``, after the drift's jumps are treated.

    Attributes:
        euler: The move and its ingredients, in the variables of ``z``.
        origin, sigma: The starting state and σ, in the user's variables.
        plain: The move without the bridge's correction.
        milstein: The part of the move that is Milstein's term.
        correction: Takes a function that jumps where the drift does, and returns what to add to its
            starting value for the time spent across the jumps. It is None without the bridge.
    """

    z: Array
    dW: Array
    euler: Euler
    origin: Array
    sigma: Array
    plain: Array
    milstein: Real
    correction: Callable[[Field], Real] | None


class Leg(NamedTuple):
    """A motion that begins at some time within the step. Each reset starts a new leg.

    Attributes:
        rows: The paths that take this leg, or None for all. The other paths repeat their last leg.
        not_before: The time at which an event last changed the path's state. Nothing on this leg is
            given an earlier time.
    """

    motion: Motion
    begins: Real
    duration: Real
    rows: Array | None
    not_before: Real

    def time_at(self, fraction: Array) -> Array:
        """Return the time at which the given ``fraction`` of the leg has passed."""
        time = self.begins + fraction * self.duration
        if isinstance(self.not_before, float):
            return time
        return namespace(time).maximum(time, self.not_before)


class Moment(NamedTuple):
    """A time within a step of length ``h``. ``way`` is the fraction of the step that has passed.

    ``t`` and ``elapsed`` refer to the start of the step.
    """

    t: Time
    elapsed: Real
    h: Real
    way: Real


class Ending(NamedTuple):
    """The ``time`` and ``point`` at which paths stop, and the ``weight`` that stops there.

    The weight is 0 or 1, unless paths are weighted by their probability of surviving.
    """

    weight: Array
    time: Array
    point: Array


class Firing(NamedTuple):
    """For each path, the index of the event that fired (−1 for none), and its ``time``."""

    number: Array
    time: Array


@dataclass
class Step:
    """One step of a batch of paths. The effects modify it in turn.

    Attributes:
        h: The length of the step: a number, or (paths, 1).
        first_z: The state at the start of the step.
        z, move: The state at the start of the latest leg, and the change of state on that leg.
        euler_from: Returns the motion for a state, a duration, a Brownian increment, and the time
            for which each coordinate stands still (or None).
        original: Maps a time and a state z to the user's variables.
        axis_picks: A matrix (extremes, d) of 0 and 1 that selects each coordinate's extreme. It is
            None if no selection is needed.
        shortcuts: Whether work may be skipped when no path needs it.
        skipped: Normally None. If it is a list, :meth:`may_concern` skips all optional work, and
            appends the masks of the paths that needed it. This serves to compile a faster version
            of the step for the paths that need no such work.
        alive: The weight of each path that has not stopped, or None if there are no stops.
        held_until: The time until which each coordinate stands still after an event, or None.
        jump_time: The time at which an event last changed each path's state, or −1.
    """

    t: Time
    h: Real
    draws: Draws
    memory: Memory
    first_z: Array
    z: Array
    euler_from: Callable[[Array, Real, Array, Array | None], Motion]
    original: Callable[[Time, Array], Array]
    axis_picks: Array | None
    shortcuts: bool
    skipped: list[Array] | None
    elapsed: Real = 0.0
    alive: Array | None = None
    held_until: Array | None = None
    jump_time: Real = -1.0
    legs: list[Leg] = field(default_factory=list)
    endings: list[Ending] = field(default_factory=list)
    firings: list[Firing] = field(default_factory=list)
    move: Array = field(init=False)

    @property
    def duration(self) -> Real:
        """The length of the step, as a number or (paths,)."""
        return self.h if np.ndim(self.h) < 2 else self.h[:, 0]  # type: ignore[index]

    @property
    def midway(self) -> Time:
        """The model's time in the middle of the step. An event's functions are called with it."""
        return self.t + first_of(self.h) / 2

    @property
    def motion(self) -> Motion:
        """The motion of the latest leg."""
        return self.legs[-1].motion

    def extremes_by_axis(self) -> Array:
        """Return the extreme along each coordinate, (paths, d)."""
        extremes = self.draws.extremes
        if self.axis_picks is None:
            return extremes[:, : self.z.shape[1]]
        return extremes @ self.axis_picks

    def may_concern(self, rows: Array) -> bool:
        """Return whether to do some work that only the paths in the mask ``rows`` need.

        The work is skipped if the mask is empty. On a GPU it is always done, because reading the
        mask would force a synchronisation.
        """
        if self.skipped is not None:
            self.skipped.append(rows)
            return False
        if self.shortcuts and on_host(rows):
            return bool(rows.any())
        return True

    def among_living(self, rows: Array) -> Array:
        """Return the mask ``rows`` without the paths that have stopped."""
        return rows if self.alive is None else rows & (self.alive > 0)

    def start_moving(self) -> None:
        """Make the first leg, which is Euler's move over the whole step."""
        motion = self.euler_from(self.z, self.h, self.draws.dW, self.held_until)
        self._add_leg(Leg(motion, 0.0, self.duration, None, self.jump_time))

    def jump(self, rows: Array, states: Array, time: Array) -> None:
        """Reset the paths in ``rows`` to ``states`` at an event, except for held coordinates."""
        xp = namespace(states)
        changes = rows[:, None]
        if self.held_until is not None:
            changes = changes & (self.held_until <= time[:, None])
        self.z = xp.where(changes, states, self.z)
        self.jump_time = xp.where(rows & (time > self.jump_time), time, self.jump_time)

    def restart(self, rows: Array, time: Array, dW: Array) -> None:
        """Start a new leg from ``z`` at ``time`` for the paths in ``rows``, driven by ``dW``."""
        xp = namespace(dW)
        last = self.legs[-1]
        begins = xp.where(rows, time, last.begins)
        time_left = positive_part(self.duration - begins) + _SHORTEST_LEG * self.duration * rows
        held = None if self.held_until is None else self.held_until - begins[:, None]
        dW = xp.where(rows[:, None], dW, last.motion.dW)
        motion = self.euler_from(self.z, time_left[:, None], dW, held)
        self._add_leg(Leg(motion, begins, time_left, rows, self.jump_time))

    def at_own_times(self, function: Field, time: Array, x: Array) -> Array:
        """Approximate a function with values (paths, k) at each path's own ``time`` in the step.

        The function accepts only one time for the whole batch, so it is extrapolated linearly from
        the middle of the step. The slope is the smaller of two one-sided differences, or 0 if their
        signs differ, so that a discontinuity in time does not count as a slope.
        """
        xp = namespace(x)
        quarter = first_of(self.h) / 4
        middle = function(self.midway, x)
        early = middle - function(self.midway - quarter, x)
        late = function(self.midway + quarter, x) - middle
        change = xp.where(early * late > 0, xp.where(abs(early) < abs(late), early, late), 0.0)
        return middle + change * ((time - self.duration / 2) / quarter)[:, None]

    def count_pushes(self, up: Array, down: Array) -> None:
        """Add the pushes of the lower and upper walls to their totals, if totals are kept."""
        if (total := self.memory.get("pushed")) is not None:
            xp = namespace(total)
            new_total = total + xp.concatenate([up, down], -1)
            if self.alive is not None:
                new_total = xp.where(self.alive[:, None] > 0, new_total, total)
            self.memory["pushed"] = new_total

    def note_firing(self, rows: Array, number: Real, time: Array) -> None:
        """Record that the event with the index ``number`` fired for the paths in ``rows``."""
        self.firings.append(Firing(namespace(time).where(rows, number + 0 * time, -1.0), time))

    def _add_leg(self, leg: Leg) -> None:
        self.legs.append(leg)
        self.move = leg.motion.euler.move


class TooFewSlotsError(Exception):
    """Raised when steps had more events than they had *slots*, or room, for.

    The arguments are the index of the event, and the number of slots for the next attempt.
    """


@dataclass(frozen=True, kw_only=True)
class Effect:
    """Something that acts within a step. Subclasses override the methods that they need.

    The scheme calls :meth:`begin` on all effects, makes Euler's move, and then calls :meth:`act` on
    all effects. These two methods and :meth:`locate` must work on arrays, and also on the symbols
    with which a step is compiled.

    Attributes:
        columns: The positions of the effect's random numbers. The scheme fills them in.
    """

    columns: Columns = field(default_factory=Columns)

    @property
    def moves(self) -> bool:
        """Whether the effect depends on time."""
        return False

    @property
    def firings(self) -> int:
        """The largest number of firings that the effect records in one step."""
        return 0

    def needs(self) -> Needs:
        """Return the random numbers that the effect needs in each step."""
        return Needs()

    def start(self, t: Time, x: Array) -> Memory:
        """Return the effect's initial memory for paths that start at ``x``."""
        return {}

    def locate(self, t: Time, z: Array, x: Array) -> Array:
        """Return the state at which to call the model, for a move that starts at ``z``.

        ``x`` is the state proposed so far. An effect may shift it, for example to inside a wall.
        """
        return x

    def begin(self, step: Step) -> None:
        """Act before Euler's move."""

    def act(self, step: Step) -> None:
        """Act after Euler's move."""

    def gaps(self, t: Time, x: Array) -> Iterator[tuple[int | None, int | None, Array, Array]]:
        """Yield (axis, column, s, normal) for each plane at which the effect uses an extreme.

        Either ``axis`` is the coordinate of the extreme, or it is None and ``column`` is the
        extreme's column. s is the signed distance of ``x`` from the plane. Multilevel estimates use
        this to couple their coarse and fine paths.
        """
        return iter(())

    def observe(self, x: Array, memory: Memory) -> Array:
        """Return the states to report to the user for paths at ``x``."""
        return x

    def observe_within(self, moment: Moment, x: Array, memory: Memory) -> Array:
        """Return the states to report at a moment within a step, given the ``memory`` after it."""
        return self.observe(x, memory)

    def share_of_move(self, moment: Moment, share: Real, memory: Memory) -> Real:
        """Return the fraction of the step's move that each path has made at a moment within it.

        ``share`` is the answer of the previous effect, or at first the fraction of the step's time.
        """
        return share

    def check(self, totals: Memory, peaks: Memory) -> Iterator[str]:
        """Check the final memory of a solve. Raise if the solve failed, and yield any warnings.

        ``totals`` and ``peaks`` are the sums and the maxima of the memory over all paths.
        """
        return iter(())
