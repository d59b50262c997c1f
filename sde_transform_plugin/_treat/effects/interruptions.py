"""Checks the arguments ``events=`` and ``stop=`` against a model, and builds their effects.

Events and stops together are called *interruptions*. An *effect* is an object that acts within each
step of the solver. An ``Event`` becomes a *reset*, which fires at a *barrier*: a place where a
switching function is 0. A stop is a barrier that ends the path. A ``PoissonEvent`` becomes a
*source* of random arrivals, whose reset function may take *marks*, which are normal random numbers.
A step has room for a fixed number of firings of an event, its *slots*. A *wall* is a boundary
that reflects paths.

Before the solve, the user's functions are called at *trial states*, states that the solution might
visit. That reveals mistakes early, and shows how short the step has to be.
"""

from __future__ import annotations

import copy
import functools
import itertools
import math
import numbers
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from ... import _tolerances as tolerances
from ..._arrays import epsilon, is_tensor, like, needs_grad, to_numpy
from ..._copying import Behaviour
from ..._declarations import Plane, Surface, Threshold
from ..._events import Event, Interruptions, ModelFunction, Place, PoissonEvent
from ..._find.behaviour import observe
from ..._find.declared import read_jumps
from ..._find.geometry import evaluate, lies_on
from ..._find.jump import step_that_would_do
from ..._find.probes import Probes
from ..._model import Field
from ..._switching import FlatSwitch, SwitchingFunction, are_parallel
from ..._types import Array, Time
from ..sides import sticky_jumps
from ..treated import Treated
from .arrivals import Arrivals, Source, slots_for, too_many_arrivals
from .barriers import Barrier
from .jump_time import JumpTime
from .reflection import Reflection
from .resets import Reset, Resets
from .step import MOST_IN_A_STEP, Effect, TooFewSlotsError
from .stops import Stops
from .trials import EventTrials

Result = TypeVar("Result")
Reader = Callable[[ModelFunction], Field]
"""Converts one of the user's functions to a function of a time and a batch of states."""

WRITES_BESIDE_EVENTS = (
    "The model writes into its argument y, which cannot go with events= or stop=. Work on a copy "
    "of y, and express the write as an event or with reflect=."
)

_LEAST_BARRIER_GAP = 2.5
"""The least distance between two barriers, in standard deviations of one step's noise. A step that
can reach both barriers may get their order wrong."""


def with_enough_slots(
    interruptions: Interruptions, solve: Callable[[Interruptions], Result]
) -> Result:
    """Return the result of ``solve``, repeating it with more slots until there are enough."""
    while True:
        try:
            return solve(interruptions)
        except TooFewSlotsError as error:
            event_number, slot_count = error.args
            slots = (*interruptions.slots, (event_number, slot_count))
            interruptions = replace(interruptions, slots=slots)


@dataclass(frozen=True)
class EffectBuilder:
    """Builds the effects for one solve of a treated model, and warns if the step is too long."""

    treated: Treated
    interruptions: Interruptions

    def effects(
        self, dt: float, weighted: bool = False, counts_pushes: bool = False
    ) -> tuple[Effect, ...]:
        """Return the effects for steps of at most ``dt``, in the order in which they act.

        If ``weighted``, stops weight each path by its probability of surviving instead of ending
        it. If ``counts_pushes``, the walls add up how far they push each path.
        """
        walls = self.treated.probes.model.walls
        effects: list[Effect] = []
        if self.resets:
            # All resets share their slots, which are recorded under the number of the first one.
            rounds = self.interruptions.slots_of(self.resets[0].number)
            effects.append(Resets(self.resets, rounds, walls))
        if self.stops:
            stops = (
                replace(stop, rounded=weighted and _is_rounded(stop.switch)) for stop in self.stops
            )
            effects.append(Stops(tuple(stops), weighted))
        if self.sources:
            sources = (self._with_slots_for_step(source, rate, dt) for source, rate in self.sources)
            effects.append(Arrivals(tuple(sources), walls))
        for effect in self.treated.effects:
            if isinstance(effect, Reflection):
                effect = replace(effect, counts=counts_pushes)
            effects.append(effect)
        if self.interruptions.events and not weighted:
            effects.append(JumpTime())
        return tuple(effects)

    def with_slots(self, interruptions: Interruptions) -> EffectBuilder:
        """Return a copy whose ``interruptions`` have more slots. Cached results are kept."""
        other = copy.copy(self)
        vars(other)["interruptions"] = interruptions  # the dataclass is frozen
        return other

    def check_behaviour(self, behaviour: Behaviour | None) -> None:
        """Raise if there are events and the model keeps state between calls.

        ``behaviour`` is the result of an earlier test for that. If it is None, the test is run now.
        """
        if self.interruptions.events and (behaviour or observe(self._probes)).remembers:
            raise ValueError(
                "The model keeps state between calls, and events= would call it more than once in "
                "a step. Make that memory a coordinate without drift or noise, which an event sets."
            )

    @cached_property
    def stops(self) -> tuple[Barrier, ...]:
        return tuple(self._build_barrier(place, "stop") for place in self.interruptions.stops)

    def warnings(self, dt: float) -> Iterator[str]:
        """Yield a warning for each reason why a step of ``dt`` is too long for the barriers."""
        if dt > (longest := self._step_between_barriers()):
            yield (
                "The step is too long: two places at which paths stop or are reset lie within its "
                "noise of each other, so it may miss which comes first. "
                f"{step_that_would_do(longest)}"
            )
        if not self.interruptions:
            return
        longest, place = self.step_beside_sticky_jumps(dt)
        if dt > 4 * longest:
            yield (
                f"The step is too long: paths stick to the jump at {place}, and the step does "
                "not resolve how often they stray from it to a place where they stop or are reset. "
                f"{step_that_would_do(longest)}"
            )

    def step_beside_sticky_jumps(self, dt: float) -> tuple[float, str]:
        """Return the longest step that resolves how often paths stray from a jump to a barrier.

        Paths stick in a narrow band around an attracting jump of the drift. A jump is considered
        only if its band is far too narrow for a step of ``dt``. The second result describes where
        the jump that limits the step lies. If no jump does, the result is (∞, "").
        """
        if not self.barriers:
            return math.inf, ""
        steps = [
            (sides.step_for_barrier(barrier.switch, self._probes), sides.jump.place)
            for sides in sticky_jumps(self.treated, dt)
            for barrier in self.barriers
        ]
        return min(steps, default=(math.inf, ""))

    def longest_step(self) -> float:
        """Return the longest step that keeps barriers apart and seldom contains two events."""
        steps = [self._step_between_barriers(), *(1 / rate for _, rate in self.sources if rate)]
        for event in self.resets:
            for t, points in self.trials.on_barrier(event.barrier.switch):
                after = self.trials.values(event.reset, t, points)
                gaps = abs(self.trials.distances(event.barrier.switch, t, after))
                drift, variance = self.trials.across(event.barrier.switch, t, points)
                # Neither noise nor drift should bring a reset path back within one step.
                with np.errstate(all="ignore"):
                    times = np.minimum(
                        gaps**2 / variance / _LEAST_BARRIER_GAP**2, gaps / abs(drift) / 2
                    )
                moved = gaps > tolerances.SMALL_MOVE * self._probes.length.min()
                if moved.all():
                    steps.append(float(np.median(times[moved])))
        return min(steps)

    def functions(self) -> Iterator[tuple[str, Field]]:
        """Yield the name and the function of each reset, condition and rate. Marks are set to 0."""
        for event in self.resets:
            yield f"The reset of events[{event.number}]", event.reset
            if event.when is not None:
                yield f"when= of events[{event.number}]", event.when
        for source, _ in self.sources:
            yield (
                f"The reset of events[{source.number}]",
                functools.partial(_reset_with_zero_marks, source),
            )
            if callable(source.rate):
                yield f"The rate of events[{source.number}]", source.rate

    @property
    def barriers(self) -> list[Barrier]:
        return [*self.stops, *(event.barrier for event in self.resets)]

    @cached_property
    def trials(self) -> EventTrials:
        return EventTrials(self.treated.probes)

    @property
    def _probes(self) -> Probes:
        return self.trials.probes

    @cached_property
    def resets(self) -> tuple[Reset, ...]:
        events = enumerate(self.interruptions.events)
        return tuple(self._build_reset(n, event) for n, event in events if isinstance(event, Event))

    @cached_property
    def sources(self) -> list[tuple[Source, float]]:
        """The Poisson events, each with its typical rate."""
        events = enumerate(self.interruptions.events)
        return [
            self._build_source(n, event) for n, event in events if isinstance(event, PoissonEvent)
        ]

    def _build_reset(self, number: int, event: Event) -> Reset:
        name = f"events[{number}]"
        model = self._probes.model
        barrier = self._build_barrier(event.at, f"The place of {name}")
        trials = list(self.trials.on_barrier(barrier.switch))
        reset = self._checked_function(
            f"The reset of {name}", event.reset, model.read_reset, trials
        )
        when = None
        if event.when:
            when = self._checked_function(
                f"when= of {name}", event.when, model.read_surface, trials
            )
        refractory = held = None
        # During the refractory time, the coordinate that the barrier tests stands still.
        if to_numpy(event.refractory).any() or needs_grad(event.refractory):
            assert isinstance(barrier.switch, FlatSwitch)
            refractory = like(event.refractory, model.start).reshape(1)
            held = self._probes.native(to_numpy(barrier.switch.normal)[:1] != 0)
        side = -1.0 if event.direction == "up" else 1.0
        return Reset(
            number, barrier, side, reset, self.trials.reads_time(reset), when, refractory, held
        )

    def _build_source(self, number: int, event: PoissonEvent) -> tuple[Source, float]:
        """Return the source for a Poisson event, and its typical rate at the starting states."""
        name = f"events[{number}]"
        probes = self._probes
        read = functools.partial(probes.model.read_reset, marks=event.marks)
        reset = self._checked_function(
            f"The reset of {name}", event.reset, read, self.trials.batches, event.marks
        )
        rate: Array | Field
        if callable(event.rate):
            t, points = self.trials.batches[0]
            starts = probes.start_rows(len(points))
            rate = self._checked_function(
                f"The rate of {name}", event.rate, probes.model.read_surface, [(t, starts)]
            )
            rates = np.concatenate(
                [self.trials.values(rate, t, starts) for t, _ in self.trials.batches]
            )
            typical_rate = float(np.median(np.nan_to_num(rates, nan=0.0, posinf=0.0).clip(0)))
        else:
            rate = like(event.rate, probes.model.start).reshape(-1)
            if len(rate) > 1:
                self._check_rows(f"The rate of {name}", len(rate))
            typical_rate = float(to_numpy(rate).max())
        marks = np.ones((len(self.trials.batches[0][1]), event.marks))
        timed = self.trials.reads_time(reset, marks)
        return Source(number, rate, reset, event.marks, timed, 1), typical_rate  # type: ignore[arg-type]

    def _with_slots_for_step(self, source: Source, rate: float, dt: float) -> Source:
        """Return the source with enough slots for its typical ``rate`` and a step of ``dt``."""
        if (slots := slots_for(rate * dt)) > MOST_IN_A_STEP:
            raise too_many_arrivals(source.number, rate * dt)
        fewest = 2 if callable(source.rate) else 1
        requested = self.interruptions.slots_of(source.number)
        return replace(source, slots=max(slots, requested, fewest))

    def _build_barrier(self, place: Place, name: str) -> Barrier:
        """Check the place of a stop or an event, and return its barrier. ``name`` is for errors."""
        probes = self._probes
        is_number = isinstance(place, (numbers.Real, np.ndarray)) or is_tensor(place)
        if is_number and len(probes.length) == 1:
            place = Threshold(place)  # type: ignore[arg-type]
        if not isinstance(place, (Threshold, Plane, Surface)) or getattr(place, "period", None):
            raise TypeError(
                f"{name} must be a Threshold without a period, a Plane or a Surface, or in one "
                f"dimension a number; got {place!r}. Threshold(at, axis) names the coordinate. For "
                "an interval, list its two ends."
            )
        declared = read_jumps([place], probes)
        threshold_indices = np.argwhere(declared.points.axes)
        if len(threshold_indices):
            switch: SwitchingFunction = declared.points.switch(*threshold_indices[0])
        else:
            switch = declared.switches[0]
        if declared.per_row:
            self._check_rows(name, len(probes.starts))
        if not isinstance(switch, FlatSwitch):
            values = np.concatenate(
                [self.trials.distances(switch, *batch) for batch in self.trials.batches]
            )
            if np.isin(values, (0, 1)).all():
                raise TypeError(
                    f"{name} is a Surface whose function gives truth values. It must give a number "
                    "that changes sign there: write y @ y - 1 in the place of y @ y >= 1."
                )
        normal = to_numpy(switch.normal) if isinstance(switch, FlatSwitch) else np.zeros((1, 1))
        # A point can be put exactly on a barrier whose normal is ± a unit vector of one axis.
        exact = bool((np.count_nonzero(normal, 1) == 1).all() and (abs(normal).max(1) == 1).all())
        on_jump = not declared.per_row and self._lies_on_a_jump(switch)
        return Barrier(switch, probes.native(probes.length), exact, on_jump)

    def _check_rows(self, name: str, rows: int) -> None:
        """Raise unless a value with this number of ``rows`` is allowed.

        A value for each batch row needs a solver that steps the whole batch at once.
        """
        probes = self._probes
        if rows != len(probes.starts) or not (probes.model.fixed_rows or probes.model.whole_batch):
            raise ValueError(
                f"{name} has {rows} values, but must be the same for all paths here. Give one "
                "value; or in torchsde_transform.sdeint, one for each batch row."
            )

    def _lies_on_a_jump(self, switch: SwitchingFunction) -> bool:
        """Return whether a barrier coincides with a jump of the drift that steps average over."""
        probes = self._probes
        treatment = self.treated.drift
        if treatment.bridge is None:
            return False
        with probes.model.probing():
            for jump in treatment.jumps:
                t, points = next(self.trials.on_barrier(switch))
                jump_switch = jump.switching_function(probes.model.start)
                if lies_on(jump_switch, t, points[None], probes).all():
                    return True
        return False

    def _checked_function(
        self,
        name: str,
        function: ModelFunction,
        read: Reader,
        trials: list[tuple[float, np.ndarray]],
        marks: int = 0,
    ) -> Field:
        """Test one of an event's functions at the ``trials``, and return it in batched form.

        The test calls a copy of the function. It raises if the function always fails, draws random
        numbers, or has side effects.
        """
        probes = self._probes
        copier = probes.model.copy().copier
        errors = []
        function_copy = read(copier.function(function))
        with probes.model.probing(), copier.watching():
            for t, points in trials:
                normals = probes.native(probes.rng.standard_normal((len(points), marks)))
                try:
                    function_copy(t, probes.native(points.copy()), *([normals] if marks else []))
                except ArithmeticError:
                    continue
                except (TypeError, ValueError, IndexError, RuntimeError) as error:
                    errors.append(error)
        # A failure at only some trial states may just mean that they are outside its domain.
        if len(errors) == len(trials):
            arguments = f", and {marks} normal numbers" if marks else ""
            raise ValueError(
                f"{name} must take what the drift takes{arguments}, but it failed: {errors[0]}"
            ) from errors[0]
        if copier.has_drawn():
            raise ValueError(
                f"{name} draws random numbers, which could neither follow the seed nor be drawn "
                "again. Use a PoissonEvent's marks=, or read a coordinate that is noise."
            )
        if copier.changes():
            raise ValueError(
                f"{name} changes a value outside the state, such as an attribute or a list. It is "
                "also called for paths that have no event, so that value would be wrong. Make it a "
                "coordinate without drift or noise, or read simulate's event_times."
            )
        return read(function)

    def _step_between_barriers(self) -> float:
        """Return the longest step for pairs of parallel barriers that have paths between them."""
        if len(self.barriers) < 2:
            return math.inf
        probes = self._probes
        steps = [math.inf]
        # Each barrier's switching function, with its sign on the side where paths continue.
        sides = [(event.barrier.switch, event.side) for event in self.resets if event.when is None]
        for stop in self.stops:
            with probes.model.probing():
                at_start = to_numpy(stop.switch.value(probes.times[0], probes.model.start))
            sides.append((stop.switch, float(np.sign(at_start[0]))))
        planes = [(switch, side) for switch, side in sides if isinstance(switch, FlatSwitch)]
        for (one, side), (other, other_side) in itertools.combinations(planes, 2):
            facing = side * other_side * (to_numpy(one.normal) * to_numpy(other.normal)).sum() < 0
            if facing and are_parallel(one, other):
                t, points = next(self.trials.on_barrier(one))
                with probes.model.probing():
                    s, normal = (values[0] for values in evaluate(other, t, points[None], probes))
                midway = points - normal * (s / (normal * normal).sum(-1) / 2)[:, None]
                variance = np.nan_to_num(self.trials.across(other, t, midway)[1])
                with np.errstate(all="ignore"):
                    times = np.where(other_side * s > 0, s * s / variance, np.inf)
                steps.append(float(np.median(times)) / _LEAST_BARRIER_GAP**2)
        return min(steps)


def _reset_with_zero_marks(source: Source, t: Time, x: Array) -> Array:
    return source.reset(t, x, like(np.zeros((len(x), source.marks)), x))


def _is_rounded(switch: SwitchingFunction) -> bool:
    """Return whether a float32 threshold differs from the decimal number that it stands for.

    A payoff may compare with the decimal number, so a stopped path must lie beyond both values.
    """
    if not (isinstance(switch, FlatSwitch) and switch.is_fixed):
        return False
    offset = switch.offset_at(0.0)
    level = float(to_numpy(offset).flat[0])
    return tolerances.is_single(epsilon(offset)) and float(str(np.float32(level))) != level
