"""Estimating an expectation to a tolerance: its arguments, its stages, and its result."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypedDict

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import positive_number
from .._arrays import to_numpy
from .._declarations import JumpsArgument
from .._display import Displayed, progress_bar
from .._errors import muted, warn
from .._events import EventsArgument, StopArgument
from .._find.behaviour import are_same, far_states, values_of
from .._find.jump import numbers
from .._find.probes import Probes, Visits
from .._model import Field
from .._policy.table import Treatment
from .._types import TorchTensor
from .._walls import ReflectArgument
from .execution import ExecutorArgument, Runner
from .gradients import Trained, estimate_gradients
from .levels import PILOT, Levels
from .model import EnsembleModel
from .multilevel import Level, Problem, Sampler, Tally
from .payoffs import Payoff
from .scales import finest_scale, first_steps
from .schedule import Schedule

_DEFAULT_BUDGET = 6e11
"""In nanoseconds of one core's work, as the back end guesses them."""


@dataclass(frozen=True)
class LevelReport:
    """One level: the first is the payoff itself, and each other one a correction to it."""

    steps: int
    samples: int
    mean: float
    variance: float


@dataclass(frozen=True, repr=False)
class Estimate(Displayed):
    """The result of ``expectation``. It prints with its table of levels.

    Attributes:
        value: The estimate.
        stderr: Its standard error.
        bias: The estimated size of the error that the finest step leaves.
        cost: The steps taken, over all paths.
        seed: The seed that gives this result again.
        gradients, gradient_stderr: With ``grad=True``, the value's gradient by each trained
            tensor's name and by ``"y0"``, and its standard error. Otherwise None. For differences,
            the error includes the bias of their width.
        gradient_bias: Likewise, the estimated size of the error that the finest step leaves.
        gradient_methods: Likewise, "backpropagation" or "differences".
    """

    value: float
    stderr: float
    bias: float
    cost: int
    levels: tuple[LevelReport, ...]
    seed: int
    gradients: dict[str, TorchTensor] | None = None
    gradient_stderr: dict[str, TorchTensor] | None = None
    gradient_bias: dict[str, TorchTensor] | None = None
    gradient_methods: dict[str, str] | None = None

    def __float__(self) -> float:
        return self.value

    def _table(self) -> tuple[list[str], list[list[str]], list[str]]:
        rows = [
            [
                str(n),
                f"{each.steps:,}",
                f"{each.samples:,}",
                f"{each.mean:+.3e}",
                f"{each.variance:.2e}",
            ]
            for n, each in enumerate(self.levels)
        ]
        digits = max(0, 1 - math.floor(math.log10(self.stderr))) if self.stderr > 0 else 6
        summary = (
            f"value {self.value:.{digits}f} ± {self.stderr:.{digits}f} (standard error), "
            f"bias about {self.bias:.1e}, cost {self.cost:.2e} steps"
        )
        slopes = map(self._described, self.gradients or ())
        return ["level", "steps", "samples", "mean", "variance"], rows, [summary, *slopes]

    def _described(self, name: str) -> str:
        gradient, error, bias = (
            numbers(to_numpy(each[name]), digits) if each else ""
            for each, digits in (
                (self.gradients, 4),
                (self.gradient_stderr, 2),
                (self.gradient_bias, 1),
            )
        )
        line = f"gradient by {name}: {gradient} ± {error}"
        if self.gradient_methods is None:  # as in a result that an earlier release has stored
            return line
        return f"{line}, bias about {bias}, by {self.gradient_methods[name]}"


class ExpectationKeywords(TypedDict, total=False):
    """For type checkers: those that both hosts take alike."""

    events: EventsArgument
    stop: StopArgument
    reflect: ReflectArgument
    tol: float
    seed: int | None
    jumps: JumpsArgument
    treatment: Treatment
    budget: float | None
    executor: ExecutorArgument
    progress: bool | None


Function = Callable[..., ArrayLike]


def estimate(
    problem: Problem,
    seed: int,
    tol: float,
    budget: float | None,
    executor: ExecutorArgument,
    progress: bool | None,
    trained: Callable[[Level], Trained] | None = None,
) -> tuple[list[Estimate], Callable[[], Visits]]:
    """One for each of the payoff's terminal values, from the same paths; and a function that gives
    a sample of those paths. They have gradients if ``trained`` is given, which gets a level."""
    tol, runner = positive_number("tol", tol), Runner(executor)
    schedule = Schedule.of(problem.switch_times(), first_steps(problem.ensemble_model))
    scale = finest_scale(problem.ensemble_model, problem.payoff, tol)
    with progress_bar(0, "step", progress) as bar:
        sampler = Sampler(*problem, schedule, seed, runner, Tally(bar))
        base = sampler.level(0, base=True)
        if budget is None:
            budget = float(f"{_DEFAULT_BUDGET / base.job.backend.cost:.0e}")
        budget = positive_number("budget", budget)
        tensors, traced = trained and trained(base), base
        if tensors is not None and not tensors.backpropagates:  # which spares much compiling
            sampler.draw([(traced, PILOT // 8)])
            with muted():
                sampler = Sampler(*tensors.unmoved(), schedule, seed, runner, sampler.tally)
                base = sampler.level(0, base=True)
        levels = Levels(sampler, base, tol, budget)
        _refuse_if_hopeless(levels.cost(tol), tol, budget)
        resolves = levels.reach(scale)
        aim = levels.modest_tolerance(tol)
        reached = levels.refine(aim) and aim == tol
        results = _summed(levels)
        if tensors is not None:
            gradients = estimate_gradients(levels, tensors, traced, tol, budget)
            pairs = zip(results, gradients, strict=True)
            results = [replace(x, cost=round(sampler.spent), **y._asdict()) for x, y in pairs]
    if not resolves:
        warn(levels.warning_about(scale, "the estimate"))
    elif not reached:
        error = max(math.hypot(each.stderr, each.bias) for each in results)
        warn(
            f"The budget of {budget:.2g} steps is too small for tol={tol:g}. This is the best "
            f"estimate so far, with an error of about {error:.2g}. Raise budget= or tol=."
        )
    return (
        results,
        lambda: levels.all[-1].job.sample().with_extremes(np.concatenate(sampler.corners)),
    )


def _summed(levels: Levels) -> list[Estimate]:
    return [
        Estimate(
            value=math.fsum(level.moments.mean[1, case] for level in levels.all),
            stderr=float(stderr),
            bias=float(bias),
            cost=round(levels.sampler.spent),
            levels=tuple(
                LevelReport(
                    each.steps,
                    each.moments.count,
                    float(each.moments.mean[1, case]),
                    float(each.moments.variance[1, case]),
                )
                for each in levels.all
            ),
            seed=levels.sampler.seed,
        )
        for case, (stderr, bias) in enumerate(zip(levels.stderr(), levels.bias(), strict=True))
    ]


def _refuse_if_hopeless(cost: float, tol: float, budget: float) -> None:
    if cost > budget:
        within = 1.5 * tol * math.sqrt(cost / budget)
        raise ValueError(
            f"tol={tol:g} has an estimated cost of at least {cost:.2g} steps, past the budget of "
            f"{budget:.2g}. Use tol={within:.1g} or more, or raise budget=."
        )


def read_payoff(
    ensemble_model: EnsembleModel,
    read: Callable[[Function, bool], Field],
    terminal: Function | Sequence[Function] | None,
    running: Function | None,
    at_stop: Function | None,
) -> Payoff:
    """``read`` makes a field of a user's function, which takes the time too or not."""
    given = list(terminal) if isinstance(terminal, Sequence) else [terminal]
    if not given or (terminal is None and running is None and at_stop is None):
        raise ValueError("There is nothing to estimate. Pass terminal=, running= or at_stop=.")
    if at_stop is not None and not ensemble_model.interruptions.stops:
        raise ValueError("at_stop= is paid where a path is stopped. Say where with stop=.")
    if not all(x is None or callable(x) for x in (*given, running, at_stop)):
        raise TypeError(
            "running and at_stop must be functions, and terminal one or a list of them."
        )
    probes = ensemble_model.treated.probes
    if ensemble_model.behaviour.remembers:
        timed = [(x, False) for x in given] + [(running, True), (at_stop, True)]
        _refuse_to_read_memory(probes, read, [(x, takes_time) for x, takes_time in timed if x])
    terminals = tuple(x and read(x, False) for x in given)
    along, paid = (x and read(x, True) for x in (running, at_stop))
    model, places = (
        probes.model,
        [probes.starts + reach * probes.spread for reach in (0, 1, -1, 3, -3)],
    )
    for name, payoff, arguments in (
        *(("terminal", each, "the state alone") for each in terminals),
        ("running", along, "what the drift takes"),
        ("at_stop", paid, "what the drift takes"),
    ):
        if payoff is None:
            continue
        errors = []
        with model.probing():
            for states in places:
                try:
                    payoff(probes.times[0], probes.native(probes.folded(states)))
                except ArithmeticError:
                    continue
                except (TypeError, ValueError) as error:
                    errors.append(error)
        if len(errors) == len(places):  # at some it may only be outside its domain
            raise ValueError(
                f"{name} must take {arguments} and return one number a path, but: {errors[0]}"
            ) from errors[0]
    return Payoff(terminals, along, paid)


def _refuse_to_read_memory(
    probes: Probes, read: Callable[[Function, bool], Field], payoffs: list[tuple[Function, bool]]
) -> None:
    """Each path has a copy of the model, but the payoffs would see the user's own object."""
    twin, t = probes.model.copy(), probes.times[0]
    fields = [read(twin.copier.function(payoff), timed) for payoff, timed in payoffs]
    with probes.model.probing():
        before = [probes.sample(field, t, probes.base, 1) for field in fields]
        for y in (*probes.visited.states, *far_states(probes, 1)):
            values_of(twin, t, y, probes)
            now = [probes.sample(field, t, probes.base, 1) for field in fields]
            if not all(are_same(*pair, probes) for pair in zip(before, now, strict=True)):
                raise ValueError(
                    "A payoff reads the state that the model keeps between calls, but each path "
                    "has its own copy of that. Make the memory a coordinate of the state."
                )
