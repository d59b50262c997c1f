"""The effect of :class:`PoissonEvent`: changes of the state at random times.

Each occurrence of such an event is an *arrival*. A step draws a fixed amount of random numbers, so
it has room for a fixed number of arrivals, its *slots*. Each slot has one standard exponential
draw, for the time until the arrival, and the event's *marks*: standard normal numbers that its
reset function takes. Arrivals that find no slot are lost. If too many are lost, the solve is
repeated with more slots. ``step.Effect`` documents the methods of an effect.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ..._arrays import detach, namespace, positive_part
from ..._model import Field
from ..._types import Array, Real, Time
from ..._walls import Walls
from .step import MOST_IN_A_STEP, Effect, Memory, Needs, Step, TooFewSlotsError

_PLANNED_LOSS, _MOST_LOSS = 2e-5, 2e-4
"""Fractions of all arrivals that may be lost. The first is used to choose the number of slots. If a
solve exceeds the second, it is repeated."""


@dataclass(frozen=True)
class Source:
    """One Poisson event.

    Attributes:
        number: Its index in ``events``.
        rate: One value, one value for each path, or a function of the time and the states.
        reset: Maps a time, states (paths, d) and marks (paths, ``marks``) to the new states.
        marks: The number of marks of each arrival.
        timed: Whether the reset depends on time.
        slots: The largest number of arrivals in one step.
    """

    number: int
    rate: Array | Field
    reset: Callable[[Time, Array, Array], Array]
    marks: int
    timed: bool
    slots: int

    def with_marks(self, marks: Array) -> Field:
        """Return the reset as a function of time and states alone."""
        return lambda t, x: self.reset(t, x, marks)


@dataclass(frozen=True)
class Arrivals(Effect):
    """Applies all arrivals of a step, one after another, before Euler's move.

    The rate is evaluated again after each arrival. So a population that dies at a rate proportional
    to its size never becomes negative.
    """

    sources: tuple[Source, ...]
    walls: Walls | None

    @property
    def moves(self) -> bool:
        return True

    @property
    def firings(self) -> int:
        return sum(source.slots for source in self.sources)

    def needs(self) -> Needs:
        marks = sum(source.slots * source.marks for source in self.sources)
        return Needs(exponentials=self.firings, normals=marks)

    def start(self, t: Time, x: Array) -> Memory:
        """Return the counters that :meth:`check` reads, each (paths, sources).

        "expected" and "lost" add up the expected numbers of arrivals with and without a slot.
        "busiest" is the largest expected number in one step. "bad_rates" counts the steps in which
        the rate was negative or not finite.
        """
        xp = namespace(x)
        zeros = xp.concatenate([xp.zeros_like(x[:, :1])] * len(self.sources), -1)
        return dict.fromkeys(("expected", "lost", "busiest", "bad_rates"), zeros)

    def begin(self, step: Step) -> None:
        xp = namespace(step.z)
        memory = step.memory
        parts = step.draws.parts
        first_exponential, first_normal = self.columns.exponentials, self.columns.normals
        tallies = []  # for each source, the three results of _arrive, (paths, 3)
        for source in self.sources:
            by_part = [
                self._arrive(
                    step, source, n, exponentials[:, first_exponential:], normals[:, first_normal:]
                )
                for n, (exponentials, normals) in enumerate(parts)
            ]
            tallies.append(xp.stack([sum(column) for column in zip(*by_part, strict=True)], -1))
            first_exponential += source.slots
            first_normal += source.slots * source.marks
        expected, lost, bad = (xp.stack([tally[:, k] for tally in tallies], -1) for k in range(3))
        for name, tally in (("expected", expected), ("lost", lost), ("bad_rates", bad)):
            memory[name] = memory[name] + tally
        memory["busiest"] = xp.maximum(memory["busiest"], (expected + lost) / len(parts))

    def _arrive(
        self, step: Step, source: Source, part: int, exponential_draws: Array, normals: Array
    ) -> tuple[Array, Array, Array]:
        """Apply one source's arrivals in one ``part`` of the step.

        A step has one part, except that a coarse multilevel step has one for each of its two fine
        steps. Return three arrays (paths,): the expected number of arrivals with a slot, the
        expected number without a slot, and 1 where the rate was invalid.
        """
        xp = namespace(step.z)
        duration = step.duration / len(step.draws.parts)
        zero = xp.zeros_like(step.z[:, 0])
        expected = bad_rate = zero
        time_left = zero + duration
        # The last pass has no slot, and only computes the expected number of lost arrivals.
        for slot in range(source.slots + 1):
            x = step.z if self.walls is None else self.walls.between(step.z)
            rate = source.rate(step.midway, x) if callable(source.rate) else source.rate
            rate = zero + detach(rate)
            valid = (rate >= 0) & (rate < math.inf)
            faulty = step.among_living(~valid & xp.isfinite(x).all(-1))
            bad_rate = xp.where(faulty, 1.0, bad_rate)
            rate = xp.where(step.among_living(valid), rate, 0.0)
            if slot == source.slots:
                return expected, rate * time_left, bad_rate
            # The time until the next arrival is the exponential draw divided by the rate.
            arrives = exponential_draws[:, slot] < rate * time_left
            # Add rate × time up to the arrival, which equals the draw, or up to the part's end.
            expected = expected + xp.where(arrives, exponential_draws[:, slot], rate * time_left)
            if not step.may_concern(arrives):
                break
            time_left = xp.where(
                arrives, time_left - exponential_draws[:, slot] / xp.where(arrives, rate, 1.0), 0.0
            )
            time = (part + 1) * duration - time_left
            reset = source.with_marks(normals[:, slot * source.marks : (slot + 1) * source.marks])
            # An earlier arrival in this step may have taken the path beyond a wall.
            if self.walls is not None:
                push = xp.where(arrives[:, None], x - step.z, 0.0)
                step.count_pushes(positive_part(push), positive_part(-push))
            after = step.at_own_times(reset, time, x) if source.timed else reset(step.midway, x)
            step.jump(arrives, after, time)
            step.note_firing(arrives, float(source.number), time)
        return expected, zero, bad_rate

    def check(self, totals: Memory, peaks: Memory) -> Iterator[str]:
        """Raise if a rate was invalid, or if too many arrivals were lost.

        ``totals`` and ``peaks`` are the sums and the maxima of the counters over all paths.
        """
        for k, source in enumerate(self.sources):
            if peaks["bad_rates"][k] > 0.5:
                raise ValueError(
                    f"The rate of events[{source.number}] became negative, NaN or infinite on a "
                    "path. Make it finite and not negative wherever a path can go, for instance by "
                    "clipping it at 0."
                )
            if totals["lost"][k] > _MOST_LOSS * totals["expected"][k]:
                busiest = float(peaks["busiest"][k])
                if source.slots >= MOST_IN_A_STEP:
                    raise too_many_arrivals(source.number, busiest)
                wanted = max(source.slots + 1, min(slots_for(busiest), 4 * source.slots))
                raise TooFewSlotsError(source.number, min(wanted, MOST_IN_A_STEP))
        return iter(())


def slots_for(mean: Real) -> int:
    """Return the number of slots for a Poisson number N of arrivals with this ``mean``.

    The result is ``MOST_IN_A_STEP + 1`` if even the largest allowed number would lose too many.
    """
    probability = math.exp(-min(mean, 700.0))  # P(N = slots), starting from slots = 0
    tail = 1 - probability  # P(N > slots)
    excess = float(mean)  # E max(N − slots, 0), the expected number of lost arrivals
    for slots in range(1, MOST_IN_A_STEP + 1):
        excess -= tail
        probability = probability * mean / slots
        tail -= probability
        if excess <= _PLANNED_LOSS * mean + 1e-14:
            return slots
    return MOST_IN_A_STEP + 1


def too_many_arrivals(number: int, mean: float) -> ValueError:
    return ValueError(
        f"events[{number}] has about {mean:.3g} arrivals in one step, and so may pass the limit of "
        f"{MOST_IN_A_STEP} a step. Use a shorter step, check that the rate does not explode, or "
        "replace the many small jumps by a drift and a noise."
    )
