"""The effect of ``stop=``, which ends a path when it reaches a given place, called a *barrier*.

A path can touch a barrier within a step even if both ends of the step are on the safe side. The
probability p of that follows from the Brownian bridge (see ``barriers``). The path hits if a
standard exponential draw, called an *extreme*, is at least −log p. A step consists of one *leg*, or
of several if events reset the path, and each leg is tested. A ``Passage`` describes one leg
relative to one barrier, and its ``fraction`` is the part of the leg that passes before a hit.

States are (paths, d). Weights, probabilities and the masks called ``rows`` are (paths,), but every
array in the memory is (paths, k). ``step.Effect`` documents the methods of an effect.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from ... import _tolerances as tolerances
from ..._arrays import detach, dot, floored, namespace, side_of
from ..._model import kick
from ..._types import Array, Time
from .barriers import Barrier, Passage
from .step import Effect, Ending, Leg, Memory, Moment, Needs, Step


@dataclass(frozen=True)
class Stops(Effect):
    """Ends a path where it first reaches a barrier, or where an event takes it past one.

    The solver's state z then keeps the value that it had before that step, so the model is never
    called beyond a barrier. The memory, which lasts from step to step, holds each path's surviving
    weight as "alive". Unless paths are weighted, it also holds "stop_time" and "stop_point".

    Attributes:
        weighted: If true, no path is ended at random. Each is weighted by its probability of
            surviving instead. That weight is smooth, so it has a gradient, and it differs little
            between the coarse and the fine path of a multilevel estimate.
    """

    barriers: tuple[Barrier, ...]
    weighted: bool

    @property
    def moves(self) -> bool:
        return any(barrier.moves for barrier in self.barriers)

    def needs(self) -> Needs:
        directions = tuple(barrier.direction() for barrier in self.barriers)
        return Needs(directions=directions, optional=self.weighted)

    def start(self, t: Time, x: Array) -> Memory:
        """Return the initial memory. "sides" is the side of each barrier on which a path starts."""
        xp = namespace(x)
        sides = xp.stack([side_of(barrier.switch.value(t, x)) for barrier in self.barriers], -1)
        memory = {"alive": xp.ones_like(x[:, :1]), "sides": sides}
        if self.weighted:
            return memory
        return memory | {"stop_time": xp.zeros_like(x[:, :1]), "stop_point": xp.zeros_like(x)}

    def begin(self, step: Step) -> None:
        step.alive = step.memory["alive"][:, 0]

    def act(self, step: Step) -> None:
        for leg, following in zip(step.legs, [*step.legs[1:], None], strict=True):
            self._end_paths(step, leg, following)
        assert step.alive is not None
        step.memory["alive"] = step.alive[:, None]

    def _end_paths(self, step: Step, leg: Leg, next_leg: Leg | None) -> None:
        """End the paths that hit a barrier on this leg. The earliest hit counts."""
        xp = namespace(step.z)
        alive = step.alive
        sides = step.memory["sides"]
        assert alive is not None
        passages = [
            barrier.passage(step, leg, sides[:, k]) for k, barrier in enumerate(self.barriers)
        ]
        probabilities = [
            self._hit_probability(step, leg, next_leg, k, passage)
            for k, passage in enumerate(passages)
        ]
        remaining = alive
        for k, (barrier, passage) in enumerate(zip(self.barriers, passages, strict=True)):
            ending_weight = alive * probabilities[k]
            if not (self.weighted or step.may_concern(ending_weight > 0)):
                continue
            remaining = remaining * (1 - probabilities[k])
            for j, other in enumerate(passages):
                if j == k:
                    continue
                # In a tie, the barrier that is listed first wins.
                if j < k:
                    earlier = other.fraction <= passage.fraction
                else:
                    earlier = other.fraction < passage.fraction
                ending_weight = ending_weight * (1 - xp.where(earlier, probabilities[j], 0.0))
            point, _ = barrier.arrival(
                step, leg, passage, ending_weight > 0, sides[:, k], beyond=True
            )
            self._record(step, Ending(ending_weight, leg.time_at(passage.fraction), point))
        step.alive = remaining

    def _hit_probability(
        self, step: Step, leg: Leg, next_leg: Leg | None, k: int, passage: Passage
    ) -> Array:
        """Return the probability of hitting barrier ``k`` before an event cuts the leg short.

        Unless paths are weighted, the hit is sampled, and the result is 0 or 1.
        """
        xp = namespace(step.z)
        column = self.columns.extremes[k]
        draws = step.draws
        if self.weighted:
            bulge = None
            # A coarse multilevel step uses the fine path's midpoint, unless there are several
            # barriers, where that would bias the result. ``bulge`` is the midpoint's deviation
            # from the straight line between the ends of the step, away from the barrier.
            if draws.dW_difference is not None and len(self.barriers) == 1:
                rise = dot(kick(leg.motion.sigma, draws.dW_difference), passage.normal)
                bulge = step.memory["sides"][:, k] * rise / 2
            probability = passage.hit_probability(bulge)
        else:
            hits = passage.margin(draws.extremes[:, column]) >= 0
            probability = xp.where(hits, xp.ones_like(passage.after), 0.0)
        if leg.rows is not None:
            probability = xp.where(leg.rows, probability, 0.0)
        if next_leg is not None:
            after_reset = leg.begins + passage.fraction * leg.duration > next_leg.begins
            probability = xp.where(next_leg.rows & after_reset, 0.0, probability)
        if self.weighted and column is not None:
            step.draws = draws._replace(
                extremes=_conditioned_on_no_hit(draws.extremes, column, probability)
            )
        return probability

    def _record(self, step: Step, ending: Ending) -> None:
        """Record where paths end, and cancel the events that would have fired after that."""
        step.endings.append(ending)
        if not self.weighted:
            xp = namespace(step.z)
            memory = step.memory
            ends = ending.weight[:, None] > 0
            elapsed = (step.elapsed + ending.time)[:, None]
            memory["stop_time"] = xp.where(ends, elapsed, memory["stop_time"])
            memory["stop_point"] = xp.where(ends, ending.point, memory["stop_point"])
            # The event number −1 means that no event fired.
            step.firings = [
                firing._replace(
                    number=xp.where(ends[:, 0] & (firing.time > ending.time), -1.0, firing.number)
                )
                for firing in step.firings
            ]

    def gaps(self, t: Time, x: Array) -> Iterator[tuple[int | None, int | None, Array, Array]]:
        for barrier, column in zip(self.barriers, self.columns.extremes, strict=True):
            if column is not None:
                yield None, column, barrier.switch.value(t, x), barrier.switch.gradient(t, x)

    def observe(self, x: Array, memory: Memory) -> Array:
        if self.weighted:
            return x
        return namespace(x).where(memory["alive"] > 0, x, memory["stop_point"])

    def observe_within(self, moment: Moment, x: Array, memory: Memory) -> Array:
        """Interpolate linearly from the start of the step to the point where a path stops."""
        time_until_stop = (detach(memory["stop_time"]) - moment.elapsed).clip(
            tolerances.NEGLIGIBLE, None
        )
        time_into_step = moment.way * moment.h
        share = (time_into_step / time_until_stop).clip(None, 1.0)
        on_the_way = (1 - share) * x + share * memory["stop_point"]
        return namespace(x).where(memory["alive"] > 0, x, on_the_way)


def _conditioned_on_no_hit(extremes: Array, column: int, probability: Array) -> Array:
    """Return the extremes, with one ``column`` conditioned on the path missing a barrier.

    ``probability`` is the probability of hitting that barrier. A wall or a jump of the noise that
    is parallel to the barrier uses the same column. Conditioning keeps a surviving path from
    reaching such a wall or jump behind the barrier.
    """
    xp = namespace(extremes)
    uniform = xp.exp(-extremes[:, column])
    conditioned = -xp.log(floored(probability + (1 - probability) * uniform))
    return xp.concatenate(
        [extremes[:, :column], conditioned[:, None], extremes[:, column + 1 :]], -1
    )
