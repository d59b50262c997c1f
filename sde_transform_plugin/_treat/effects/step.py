"""A step in progress, and the interface of the effects that act on it.

States are (paths, d), and values of which a path has one are (paths,). Times are counted from the
start of the step unless they are called ``elapsed``.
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
"""What a path carries from step to step beside its state: by name, columns (paths, k)."""
MOST_IN_A_STEP = 64
"""A path may have so many events in one step."""
_SHORTEST_SHARE = 1e-9
"""Of a step. What is left of a step is never shorter, as some formulas divide by its length."""


class Needs(NamedTuple):
    """The random numbers that an effect takes in each step.

    An *extreme* is a standard exponential number that fixes how far the path strays along some
    direction within the step. Effects along the same direction get the same number, so that a stop
    and a wall in one place agree on whether the path got there.

    Attributes:
        axes: The coordinates along which it needs an extreme.
        directions: Other directions, each (d,), or None for a number that is shared with no effect.
        optional: Whether it wants the ``directions`` only if another effect does too.
        waits, normals: How many further standard exponential and normal numbers it needs.
    """

    axes: tuple[int, ...] = ()
    directions: tuple[np.ndarray | None, ...] = ()
    optional: bool = False
    waits: int = 0
    normals: int = 0


class Columns(NamedTuple):
    """Where an effect's numbers are in the :class:`Draws`: one column for each of its directions,
    or None; and the first of its waits and of its normal numbers."""

    extremes: tuple[int | None, ...] = ()
    waits: int = 0
    normals: int = 0


class Draws(NamedTuple):
    """A step's random numbers.

    Attributes:
        parts: The further waits and normal numbers. The coarse step of a multilevel pair has one
            such pair for each of the two fine steps.
        bend: For a coarse step, the first half of ``dW`` less the second, if it may be used. That
            tells where the fine path was halfway.
    """

    dW: Array
    extremes: Array
    parts: tuple[tuple[Array, Array], ...] = ()
    bend: Array | None = None


class Motion(NamedTuple):
    """Euler's move from ``z``, after the transform or the bridge has treated the drift's jumps.

    Attributes:
        euler: The move and its ingredients, in the variables of ``z``.
        origin, sigma: The state and the noise in the user's variables.
        plain: The move without the bridge.
        milstein: The share of the move that is Milstein's term.
        correction: What the bridge adds to the mean of a function that jumps with the drift.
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
    """A motion that begins at some time in the step. A second one follows a reset.

    Attributes:
        rows: Which paths take it; None for all. The others repeat their previous leg.
        not_before: The time of the latest jump. Nothing that the leg meets is dated earlier.
    """

    motion: Motion
    begins: Real
    duration: Real
    rows: Array | None
    not_before: Real

    def time_at(self, fraction: Array) -> Array:
        time = self.begins + fraction * self.duration
        if isinstance(self.not_before, float):
            return time
        return namespace(time).maximum(time, self.not_before)


class Moment(NamedTuple):
    """A time that lies the fraction ``way`` through a step of length ``h``. The step begins at the
    time ``t``, when the time ``elapsed`` has passed since the start of the solve."""

    t: Time
    elapsed: Real
    h: Real
    way: Real


class Ending(NamedTuple):
    """Some ``weight`` of each path ends at this ``time`` and ``point``."""

    weight: Array
    time: Array
    point: Array


class Firing(NamedTuple):
    """The number of the event that each path had, or −1 for none; and the ``time`` of it."""

    number: Array
    time: Array


@dataclass
class Step:
    """One step of some paths, which the effects change in turn.

    Attributes:
        h: Its length: a number, or a column with one for each path.
        first_z: Where the step starts.
        z, move: Where the latest leg starts, and how far it goes.
        euler_from: Makes the motion from a state, for a length, an increment and a ``held`` time.
        original: Maps a time and a state z to the user's variables.
        axis_picks: Sorts the extremes by coordinate, (extremes, d); None if they are so already.
        shortcuts: Whether work may be skipped when no path needs it.
        skipped: If this is a list, such work is always skipped, and the list gets the rows that
            would have needed it. A trace of that is the step of the usual path.
        alive: The weight with which each path is still going; None if nothing stops it.
        held_until: For each coordinate, the time until which it stands still; or None.
        jump_time: The time of each path's latest jump, or −1.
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
        """Its length, as a number or one value a path."""
        return self.h if np.ndim(self.h) < 2 else self.h[:, 0]  # type: ignore[index]

    @property
    def midway(self) -> Time:
        """The time that an event's functions get. A batch has one time for all its paths."""
        return self.t + first_of(self.h) / 2

    @property
    def motion(self) -> Motion:
        return self.legs[-1].motion

    def extremes_by_axis(self) -> Array:
        extremes = self.draws.extremes
        if self.axis_picks is None:
            return extremes[:, : self.z.shape[1]]
        return extremes @ self.axis_picks

    def may_concern(self, rows: Array) -> bool:
        """Whether to do some work that only these ``rows`` need. It is skipped if there is none,
        and looking costs no wait for a device."""
        if self.skipped is not None:
            self.skipped.append(rows)
            return False
        return not (self.shortcuts and on_host(rows)) or bool(rows.any())

    def among_living(self, rows: Array) -> Array:
        return rows if self.alive is None else rows & (self.alive > 0)

    def start_moving(self) -> None:
        motion = self.euler_from(self.z, self.h, self.draws.dW, self.held_until)
        self._add(Leg(motion, 0.0, self.duration, None, self.jump_time))

    def jump(self, rows: Array, states: Array, time: Array) -> None:
        """Put some ``rows`` at new ``states``, apart from their coordinates that are held."""
        xp, changes = namespace(states), rows[:, None]
        if self.held_until is not None:
            changes = changes & (self.held_until <= time[:, None])
        self.z = xp.where(changes, states, self.z)
        self.jump_time = xp.where(rows & (time > self.jump_time), time, self.jump_time)

    def restart(self, rows: Array, time: Array, dW: Array) -> None:
        """From this ``time`` on, some ``rows`` move anew from ``z``, by the increment ``dW``."""
        xp, last = namespace(dW), self.legs[-1]
        begins = xp.where(rows, time, last.begins)
        left = positive_part(self.duration - begins) + _SHORTEST_SHARE * self.duration * rows
        held = None if self.held_until is None else self.held_until - begins[:, None]
        dW = xp.where(rows[:, None], dW, last.motion.dW)
        motion = self.euler_from(self.z, left[:, None], dW, held)
        self._add(Leg(motion, begins, left, rows, self.jump_time))

    def at_own_times(self, field: Field, time: Array, x: Array) -> Array:
        """A function with values (paths, k), at each path's own ``time`` within the step.

        It takes one time for the whole batch, so this follows its slope from the middle of the
        step. Of two differences the smaller counts, so that a switch in time has no slope.
        """
        xp, quarter = namespace(x), first_of(self.h) / 4
        middle = field(self.midway, x)
        early = middle - field(self.midway - quarter, x)
        late = field(self.midway + quarter, x) - middle
        change = xp.where(early * late > 0, xp.where(abs(early) < abs(late), early, late), 0.0)
        return middle + change * ((time - self.duration / 2) / quarter)[:, None]

    def count_pushes(self, up: Array, down: Array) -> None:
        """Add to what the lower and the upper walls have pushed, if the solve reports that."""
        if (total := self.memory.get("pushed")) is not None:
            xp = namespace(total)
            later = total + xp.concatenate([up, down], -1)
            going = self.alive is None or self.alive[:, None] > 0
            self.memory["pushed"] = later if going is True else xp.where(going, later, total)

    def note_firing(self, rows: Array, number: Real, time: Array) -> None:
        self.firings.append(Firing(namespace(time).where(rows, number + 0 * time, -1.0), time))

    def _add(self, leg: Leg) -> None:
        self.legs.append(leg)
        self.move = leg.motion.euler.move


class TooFewSlotsError(Exception):
    """A step had too little room for its events. The arguments are an event's number, and how many
    slots it should get in another attempt."""


@dataclass(frozen=True, kw_only=True)
class Effect:
    """Something that acts within a step. A kind of effect overrides the methods that it needs.

    The scheme calls :meth:`begin` of all its effects, makes Euler's move, and calls :meth:`act` of
    all. Those two and :meth:`locate` run on arrays and on symbols alike.

    Attributes:
        columns: The scheme fills this in, from the :meth:`needs`.
    """

    columns: Columns = field(default_factory=Columns)

    @property
    def moves(self) -> bool:
        """Whether it depends on the time."""
        return False

    @property
    def firings(self) -> int:
        """How many firings it notes in a step."""
        return 0

    def needs(self) -> Needs:
        return Needs()

    def start(self, t: Time, x: Array) -> Memory:
        """Its memory for paths that start at ``x``."""
        return {}

    def locate(self, t: Time, z: Array, x: Array) -> Array:
        """Where the model should be called in the place of ``x``, for a move from ``z``."""
        return x

    def begin(self, step: Step) -> None:
        """Act before Euler's move."""

    def act(self, step: Step) -> None:
        """Act after Euler's move."""

    def gaps(self, t: Time, x: Array) -> Iterator[tuple[int | None, int | None, Array, Array]]:
        """For coupling multilevel pairs, each plane that it watches: the coordinate or else the
        column of its extreme, the signed distance from the plane, and the normal."""
        return iter(())

    def observe(self, x: Array, memory: Memory) -> Array:
        """What the user sees of paths at ``x``."""
        return x

    def observe_within(self, moment: Moment, x: Array, memory: Memory) -> Array:
        """The same for a moment within a step. ``memory`` is that after the step."""
        return self.observe(x, memory)

    def share_of_move(self, moment: Moment, share: Real, memory: Memory) -> Real:
        """How much of a step's move each path has made at a moment within it. ``share`` is what
        the earlier effects have said; at first, the share of the step's time."""
        return share

    def check(self, totals: Memory, peaks: Memory) -> Iterator[str]:
        """Look at the sums and the largest values, over the paths, of the memory that a solve has
        left. Raise if the solve failed, or give warnings."""
        return iter(())
