"""Carry out an :class:`Event` within a step: reset a path's state when the path hits a barrier.

A step starts with one *leg*, Euler's move over the whole step. In each *round*, the earliest event
that a path hits on its latest leg fires, and a new leg covers the rest of the step from the new
state. A barrier is the set where a switching function s is 0. A *passage* describes a leg by the
values a and b of s at its ends and the variance v of s over it. For a, b > 0, the path touches the
barrier within the leg if a standard exponential draw, the *extreme*, is at least 2ab/v.

States are (paths, d). Other values, including the masks called ``rows``, are (paths,). Lists have
one entry for each event. ``step.Effect`` documents the methods of an effect.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from ... import _tolerances as tolerances
from ..._arrays import detach, floored, namespace, positive_part
from ..._model import Field
from ..._switching import clearance
from ..._types import Array, Time
from ..._walls import Walls
from .barriers import Barrier, Passage
from .step import MOST_IN_A_STEP, Effect, Memory, Needs, Step, TooFewSlotsError

_MOST_DEFERRED = 1e-3
"""The largest fraction of firings that may be put off to the next step because no round was
left."""
_MOST_STUCK = 0.5
"""The largest fraction of firings after which the event would fire again at once. That happens
occasionally in a valid model: when another event takes a path far beyond the barrier, or when noise
reverses a path just as it bounces."""
_MOST_CROWDED = 0.25
"""The largest fraction of firings that may follow a firing of the same event in the same or the
previous step. Above it, the user is warned that the step is too long."""


@dataclass(frozen=True)
class Reset:
    """One event at a barrier.

    Attributes:
        number: Its index in ``events``.
        side: The sign of s on the side where the event does not fire.
        reset: Maps a time and states to the new states.
        timed: Whether the reset depends on time.
        when: A further condition for firing, or None.
        refractory: How long a coordinate stands still after the event, of shape (1,), or None.
        held: A mask of shape (1, d) that is 1 for that coordinate, or None.
    """

    number: int
    barrier: Barrier
    side: float
    reset: Field
    timed: bool
    when: Field | None
    refractory: Array | None
    held: Array | None

    def armed(self, t: Time, x: Array, rows: Array) -> Array:
        """Return the mask ``rows``, restricted to the paths for which ``when`` is true."""
        return rows if self.when is None else rows & (self.when(t, x) != 0)


class _Hit(NamedTuple):
    """The hits of one event's barrier on the latest leg.

    Attributes:
        rows: The paths that hit the barrier while the event's condition is true.
        point: Where they hit it.
        used_dW: The part of the leg's Brownian increment that took them there.
        margin: extreme·v − 2ab, which is at least 0 for a touch (see :meth:`Passage.margin`).
    """

    rows: Array
    passage: Passage
    point: Array
    used_dW: Array
    margin: Array


class _TouchTest(NamedTuple):
    """What decides whether a path touches one barrier: a (``before``), v and the extreme.

    When one event resets a path, each other barrier keeps its test from the earlier leg, except
    that ``before`` is shifted by as much as the reset has changed that barrier's s. So a reset that
    leaves s unchanged does not change the probability of hitting that barrier.
    """

    before: Array
    variance: Array
    extreme: Array


@dataclass(frozen=True)
class Resets(Effect):
    """Fires the earliest event that each path hits, and continues the step from the new state.

    Attributes:
        rounds: The largest number of firings in one step. A further firing is put off to the next
            step. If that is common, the solve is repeated with more rounds.
    """

    events: tuple[Reset, ...]
    rounds: int
    walls: Walls | None

    @property
    def moves(self) -> bool:
        return True

    @property
    def firings(self) -> int:
        return self.rounds

    def needs(self) -> Needs:
        return Needs(directions=tuple(event.barrier.direction() for event in self.events))

    def start(self, t: Time, x: Array) -> Memory:
        """Return the initial memory.

        "fired", "deferred", "stuck" and "crowded" count firings for :meth:`check`. The last three
        are defined at ``_MOST_DEFERRED``, ``_MOST_STUCK`` and ``_MOST_CROWDED``. "stuck_event" is
        the index of the last event that was stuck. All five are (paths, 1). "fired_last_step",
        (paths, events), is 1 where an event fired in the previous step. "held_for", (paths, d), is
        how long each coordinate still has to stand still.
        """
        xp = namespace(x)
        zero = xp.zeros_like(x[:, :1])
        memory = dict.fromkeys(("fired", "crowded", "deferred", "stuck", "stuck_event"), zero)
        memory["fired_last_step"] = xp.concatenate([zero] * len(self.events), -1)
        if any(event.held is not None for event in self.events):
            memory["held_for"] = xp.zeros_like(x)
        return memory

    def begin(self, step: Step) -> None:
        step.held_until = step.memory.get("held_for")

    def act(self, step: Step) -> None:
        xp = namespace(step.z)
        memory = step.memory
        fired_last_step = [memory["fired_last_step"][:, k] > 0 for k in range(len(self.events))]
        fired = [xp.zeros_like(step.z[:, 0]) for _ in self.events]
        passages = self._passages(step)
        touch_tests = [
            _TouchTest(passage.before, passage.variance, step.draws.extremes[:, column])
            for passage, column in zip(passages, self.columns.extremes, strict=True)
        ]
        # The last iteration fires nothing, and only counts the hits that are put off.
        for round_index in range(self.rounds + 1):
            hits = self._hits(step, passages, touch_tests)
            if hits is None:
                break
            any_hit = functools.reduce(xp.logical_or, (hit.rows for hit in hits))
            if round_index == self.rounds:
                _count(memory, "deferred", any_hit)
                break
            first_hits = _earliest(hits)
            passages, touch_tests = self._reset(step, hits, first_hits, any_hit, touch_tests)
            _count(memory, "fired", any_hit)
            for k, first in enumerate(first_hits):
                _count(memory, "crowded", first & (fired_last_step[k] | (fired[k] > 0)))
                fired[k] = xp.where(first, 1.0, fired[k])
        memory["fired_last_step"] = xp.stack(fired, -1)
        if step.held_until is not None:
            memory["held_for"] = positive_part(step.held_until - step.h)

    def _passages(self, step: Step) -> list[Passage]:
        return [event.barrier.passage(step, step.legs[-1], event.side) for event in self.events]

    def _hits(
        self, step: Step, passages: list[Passage], touch_tests: list[_TouchTest]
    ) -> list[_Hit] | None:
        """Return each event's hits on the latest leg, or None if no path hits any barrier."""
        xp = namespace(step.z)
        leg = step.legs[-1]
        margins, reached = [], []
        for passage, (before, variance, extreme) in zip(passages, touch_tests, strict=True):
            margins.append(passage._replace(before=before, variance=variance).margin(extreme))
            # A path that starts exactly on the barrier and leaves it without noise does not hit.
            takes_off = (passage.before == 0) & (variance == 0) & (passage.after > 0)
            rows = step.among_living(((margins[-1] >= 0) | (passage.before <= 0)) & ~takes_off)
            reached.append(rows if leg.rows is None else rows & leg.rows)
        hits = []
        for event, passage, rows, margin in zip(
            self.events, passages, reached, margins, strict=True
        ):
            point, used_dW = event.barrier.arrival(
                step, leg, passage, rows, event.side, beyond=False
            )
            point = point if self.walls is None else self.walls.between(point)
            hits.append(
                _Hit(event.armed(step.midway, point, rows), passage, point, used_dW, margin)
            )
        any_hit = functools.reduce(xp.logical_or, (hit.rows for hit in hits))
        return hits if step.may_concern(any_hit) else None

    def _reset(
        self,
        step: Step,
        hits: list[_Hit],
        first_hits: list[Array],
        rows: Array,
        touch_tests: list[_TouchTest],
    ) -> tuple[list[Passage], list[_TouchTest]]:
        """Reset the paths in ``rows``, each by the event that it hits first, and start a new leg.

        Return the passages and the touch tests for the new leg.
        """
        xp = namespace(step.z)
        leg = step.legs[-1]
        fraction = _of_first_hit(first_hits, [hit.passage.fraction for hit in hits])
        point = _of_first_hit(first_hits, [hit.point for hit in hits])
        used_dW = _of_first_hit(first_hits, [hit.used_dW for hit in hits])
        time = leg.begins + fraction * leg.duration
        recorded_time = leg.time_at(fraction)  # never before an earlier jump of the path
        step.z = xp.where(rows[:, None], point, step.z)
        masks_of_event = {}
        for k, (event, hit, first) in enumerate(zip(self.events, hits, first_hits, strict=True)):
            if step.may_concern(first):
                masks_of_event[k] = _fire(step, event, hit, first, time, recorded_time)
        numbers = [event.number + 0 * fraction for event in self.events]
        step.note_firing(rows, _of_first_hit(first_hits, numbers), recorded_time)
        step.restart(rows, time, leg.motion.dW - used_dW)

        passages = self._passages(step)
        for k, (still_firing, on_barrier) in masks_of_event.items():
            _count_stuck(step.memory, self.events[k], passages[k], still_firing, on_barrier)
        new_tests = []
        for event, hit, first, passage, test in zip(
            self.events, hits, first_hits, passages, touch_tests, strict=True
        ):
            shift = passage.before - event.side * event.barrier.value(step, time, point)
            new_tests.append(_test_after_reset(test, shift, hit, first, passage))
        return passages, new_tests

    def gaps(self, t: Time, x: Array) -> Iterator[tuple[int | None, int | None, Array, Array]]:
        for event, column in zip(self.events, self.columns.extremes, strict=True):
            switch = event.barrier.switch
            yield None, column, switch.value(t, x), switch.gradient(t, x)

    def check(self, totals: Memory, peaks: Memory) -> Iterator[str]:
        fired = float(totals["fired"][0])
        if totals["stuck"][0] > _MOST_STUCK * fired:
            number = round(float(peaks["stuck_event"][0]))
            raise ValueError(
                f"The reset of events[{number}] leaves the path at or beyond the event's place, "
                "so the event would fire without end. Have the reset move the path back, or add "
                "when= with a condition that the reset makes false."
            )
        if (deferred := float(totals["deferred"][0])) > _MOST_DEFERRED * fired:
            if self.rounds >= MOST_IN_A_STEP:
                raise ValueError(
                    f"A path has more events in one step than the limit of {MOST_IN_A_STEP}. Use a "
                    "shorter step, and check that the events do not set each other off without end."
                )
            growth = 4 if deferred > 0.1 * fired else 2
            raise TooFewSlotsError(self.events[0].number, min(growth * self.rounds, MOST_IN_A_STEP))
        if (crowded := float(totals["crowded"][0])) > _MOST_CROWDED * fired:
            yield (
                f"{crowded / fired:.0%} of the events came within a step of the same event's last "
                "firing, so the step does not resolve them, and their count is unreliable. Use a "
                "shorter step. If a path comes to rest on the event's place, as a bouncing ball "
                "does in the end, disarm the event there with when=, or use stop=."
            )


def _fire(
    step: Step, event: Reset, hit: _Hit, rows: Array, time: Array, recorded_time: Array
) -> tuple[Array, Array]:
    """Apply one event's reset to ``rows``. Return the two masks of :func:`_move_off_barrier`."""
    if event.timed:
        state = step.at_own_times(event.reset, time, hit.point)
    else:
        state = event.reset(step.midway, hit.point)
    state, still_firing, on_barrier = _move_off_barrier(step, event, hit, rows, time, state)
    step.jump(rows, state, recorded_time)
    if event.held is not None and step.held_until is not None:
        until = (recorded_time + event.refractory)[:, None]
        is_held = rows[:, None] & (event.held > 0)
        step.held_until = namespace(step.z).where(is_held, until, step.held_until)
    return still_firing, on_barrier


def _count_stuck(
    memory: Memory, event: Reset, passage: Passage, still_firing: Array, on_barrier: Array
) -> None:
    """Count the paths for which the event would fire again at once, on the new leg's ``passage``.

    A path that bounces off the barrier, and moves away from it without noise, does not count.
    """
    leaves = on_barrier & (passage.variance == 0) & (passage.after >= passage.before)
    stuck = still_firing & ~leaves
    _count(memory, "stuck", stuck)
    xp = namespace(stuck)
    memory["stuck_event"] = xp.where(stuck[:, None], 1.0 * event.number, memory["stuck_event"])


def _test_after_reset(
    test: _TouchTest, shift: Array, hit: _Hit, fired: Array, passage: Passage
) -> _TouchTest:
    """Return a barrier's touch test for the new leg, after a reset has changed s by ``shift``.

    ``fired`` marks the paths that this barrier's own event has reset. Their test starts afresh
    from the new leg's ``passage``, as does a test whose shifted distance is not positive.
    """
    xp = namespace(shift)
    shifted = test.before + shift
    afresh = fired | (shifted <= 0)
    # The exponential distribution has no memory. So after a touch, the amount by which the extreme
    # exceeded 2ab/v is a new exponential draw. If the leg ended beyond the barrier, 2ab/v is
    # negative, and the clip below keeps the old extreme, which the hit did not depend on.
    new_extreme = detach(positive_part(hit.margin) / floored(test.variance))
    return _TouchTest(
        xp.where(afresh, passage.before, shifted),
        xp.where(afresh, passage.variance, test.variance),
        xp.where(fired, new_extreme.clip(None, test.extreme), test.extreme),
    )


def _move_off_barrier(
    step: Step, event: Reset, hit: _Hit, rows: Array, time: Array, state: Array
) -> tuple[Array, Array, Array]:
    """If a reset leaves ``state`` on the barrier, move it slightly to the side where paths go on.

    That is needed for a bounce, which changes the velocity but not the position. Return the new
    state, the mask of the ``rows`` for which the event would still fire without this move, and the
    mask of those that were moved.
    """
    barrier, passage = event.barrier, hit.passage
    s_before, s_after = (event.side * barrier.value(step, time, x) for x in (hit.point, state))
    extent = abs(passage.start) + abs(passage.end)
    rounding = clearance(passage.normal, extent, tolerances.NEGLIGIBLE)
    still_firing = event.armed(step.midway, state, rows & (s_after <= rounding))
    on_barrier = still_firing & ((s_after >= -rounding) | (abs(s_after - s_before) <= rounding))
    distance = namespace(s_after).where(on_barrier, event.side * (2 * rounding - s_after), 0.0)
    return state + barrier.outward(step.t, hit.point) * distance[:, None], still_firing, on_barrier


def _earliest(hits: list[_Hit]) -> list[Array]:
    """Return, for each event, the mask of the paths that hit it first.

    In a tie, the event that is listed first wins.
    """
    if len(hits) == 1:
        return [hits[0].rows]
    xp = namespace(hits[0].rows)
    # A real hit has a fraction of at most 1, so 2 stands for no hit.
    fractions = [xp.where(hit.rows, hit.passage.fraction, 2.0) for hit in hits]
    earliest = functools.reduce(xp.minimum, fractions)
    first_hits = []
    unassigned = earliest < 2
    for fraction in fractions:
        first_hits.append(unassigned & (fraction == earliest))
        unassigned = unassigned & ~first_hits[-1]
    return first_hits


def _of_first_hit(first_hits: list[Array], values: list[Array]) -> Array:
    """Return, for each path, the entry of ``values`` for the event that it hits first."""
    result = values[0]
    for first, value in zip(first_hits[1:], values[1:], strict=True):
        result = namespace(value).where(first[:, None] if value.ndim > 1 else first, value, result)
    return result


def _count(memory: Memory, name: str, rows: Array) -> None:
    """Add 1 to the counter ``name`` for the paths in ``rows``."""
    memory[name] = namespace(rows).where(rows[:, None], memory[name] + 1, memory[name])
