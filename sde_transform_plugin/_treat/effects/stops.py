"""Ending paths at barriers."""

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
    """A path ends where it first reaches a barrier, or where a jump takes it past one.

    Its state z then stays as it was before that step, so the model is never called beyond a
    barrier. The point at which it ended is kept in its memory.

    Attributes:
        weighted: Whether a path is weighted by its chance of going on, instead of being ended at
            random. That is smooth, so it has a gradient, and the paths of a multilevel pair differ
            little.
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

    def _end_paths(self, step: Step, leg: Leg, following: Leg | None) -> None:
        """Of several barriers that a path hits on this leg, the earliest takes it."""
        xp, alive, sides = namespace(step.z), step.alive, step.memory["sides"]
        assert alive is not None
        passages = [x.passage(step, leg, sides[:, k]) for k, x in enumerate(self.barriers)]
        chances = [self._chance(step, leg, following, k, x) for k, x in enumerate(passages)]
        remaining = alive
        for k, (barrier, passage) in enumerate(zip(self.barriers, passages, strict=True)):
            taken = alive * chances[k]
            if not (self.weighted or step.may_concern(taken > 0)):
                continue
            remaining = remaining * (1 - chances[k])
            for j, other in (pair for pair in enumerate(passages) if pair[0] != k):
                fractions = other.fraction, passage.fraction
                earlier = fractions[0] <= fractions[1] if j < k else fractions[0] < fractions[1]
                taken = taken * (1 - xp.where(earlier, chances[j], 0.0))
            point, _ = barrier.arrival(step, leg, passage, taken > 0, sides[:, k], beyond=True)
            self._record(step, Ending(taken, leg.time_at(passage.fraction), point))
        step.alive = remaining

    def _chance(
        self, step: Step, leg: Leg, following: Leg | None, k: int, passage: Passage
    ) -> Array:
        """That of hitting barrier ``k`` before any event cuts the leg short. It is 0 or 1, unless
        paths are weighted."""
        xp, column, draws = namespace(step.z), self.columns.extremes[k], step.draws
        if self.weighted:
            bulge = None
            if draws.bend is not None and len(self.barriers) == 1:  # with more, it would bias
                rise = dot(kick(leg.motion.sigma, draws.bend), passage.normal)
                bulge = step.memory["sides"][:, k] * rise / 2
            chance = passage.hit_chance(bulge)
        else:
            hits = passage.margin(draws.extremes[:, column]) >= 0
            chance = xp.where(hits, xp.ones_like(passage.after), 0.0)
        if leg.rows is not None:
            chance = xp.where(leg.rows, chance, 0.0)
        if following is not None:
            later = leg.begins + passage.fraction * leg.duration > following.begins
            chance = xp.where(following.rows & later, 0.0, chance)
        if self.weighted and column is not None:
            step.draws = draws._replace(extremes=_given_no_hit(draws.extremes, column, chance))
        return chance

    def _record(self, step: Step, ending: Ending) -> None:
        step.endings.append(ending)
        if not self.weighted:
            xp, memory, ends = namespace(step.z), step.memory, ending.weight[:, None] > 0
            elapsed = (step.elapsed + ending.time)[:, None]
            memory["stop_time"] = xp.where(ends, elapsed, memory["stop_time"])
            memory["stop_point"] = xp.where(ends, ending.point, memory["stop_point"])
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
        """A path that stops within the step goes straight from its start to where it stops."""
        lived = (detach(memory["stop_time"]) - moment.elapsed).clip(tolerances.NEGLIGIBLE, None)
        share = (moment.way * moment.h / lived).clip(None, 1.0)
        on_the_way = (1 - share) * x + share * memory["stop_point"]
        return namespace(x).where(memory["alive"] > 0, x, on_the_way)


def _given_no_hit(extremes: Array, column: int, chance: Array) -> Array:
    """The extremes, with one of them conditioned on the path missing a barrier that it hits with
    this ``chance``. The weight that goes on then feels no wall or jump behind the barrier."""
    xp, own = namespace(extremes), extremes[:, column]
    own = -xp.log(floored(chance + (1 - chance) * xp.exp(-own)))
    return xp.concatenate([extremes[:, :column], own[:, None], extremes[:, column + 1 :]], -1)
