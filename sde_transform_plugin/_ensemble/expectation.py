"""Estimate an expected value to a given tolerance, by multilevel Monte Carlo.

This is the part of ``expectation`` that torchsde and sdeint models share. It checks the user's
payoff functions, runs the stages of the estimate, and defines the result, :class:`Estimate`. A
*payoff* is the function of a path whose mean is wanted. The stages themselves are in the modules
``schedule``, ``scales``, ``levels`` and ``gradients``.
"""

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

_DEFAULT_BUDGET_NANOSECONDS = 6e11
"""The default budget, as running time on one core. The back end's estimated cost per step converts
it to a number of steps."""


@dataclass(frozen=True)
class LevelReport:
    """The statistics of one level of a multilevel Monte Carlo estimate.

    The first level samples the payoff at a coarse step. Each later level samples the change in the
    payoff when the step is halved. The estimate is the sum of the levels' means.

    Attributes:
        steps: The number of time steps per path, at this level's finer step.
        samples: The number of samples drawn.
        mean: The mean of the samples.
        variance: The variance of a single sample.
    """

    steps: int
    samples: int
    mean: float
    variance: float


@dataclass(frozen=True, repr=False)
class Estimate(Displayed):
    """The result of ``expectation``: an expected value and its errors.

    Printing it shows a table of the levels. ``float(estimate)`` returns the value. The four
    gradient attributes are None unless ``grad=True`` was passed. They are dictionaries with a key
    for each tensor that requires a gradient, and the key ``"y0"`` for the initial state.

    Attributes:
        value: The estimated expected value.
        stderr: The standard error of the value, due to random sampling.
        bias: The estimated size of the error due to the finest time step.
        cost: The total number of time steps taken, summed over all paths.
        levels: A :class:`LevelReport` for each level, from the coarsest step to the finest.
        seed: The seed that reproduces this result.
        gradients: The gradient of the value with respect to each tensor.
        gradient_stderr: The standard error of each gradient. For finite differences, it includes
            the error due to the size of the parameter's shift.
        gradient_bias: The estimated size of each gradient's error due to the finest time step.
        gradient_methods: How each gradient was computed: "backpropagation" or "differences".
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
                f"{level.steps:,}",
                f"{level.samples:,}",
                f"{level.mean:+.3e}",
                f"{level.variance:.2e}",
            ]
            for n, level in enumerate(self.levels)
        ]
        digits = max(0, 1 - math.floor(math.log10(self.stderr))) if self.stderr > 0 else 6
        summary = (
            f"value {self.value:.{digits}f} ± {self.stderr:.{digits}f} (standard error), "
            f"bias about {self.bias:.1e}, cost {self.cost:.2e} steps"
        )
        gradient_lines = map(self._describe_gradient, self.gradients or ())
        return ["level", "steps", "samples", "mean", "variance"], rows, [summary, *gradient_lines]

    def _describe_gradient(self, name: str) -> str:
        def formatted(tensors: dict[str, TorchTensor] | None, digits: int) -> str:
            return numbers(to_numpy(tensors[name]), digits) if tensors else ""

        gradient = formatted(self.gradients, 4)
        error = formatted(self.gradient_stderr, 2)
        bias = formatted(self.gradient_bias, 1)
        line = f"gradient by {name}: {gradient} ± {error}"
        if self.gradient_methods is None:  # results pickled by older releases lack this field
            return line
        return f"{line}, bias about {bias}, by {self.gradient_methods[name]}"


class ExpectationKeywords(TypedDict, total=False):
    """The keywords that both adapters' ``expectation`` functions accept, for type checkers."""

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
    """Run multilevel Monte Carlo on a problem.

    Args:
        trained: Pass this to get gradients. It is called with the coarsest level, and returns the
            adapter's operations on the tensors that require a gradient.

    Returns:
        One estimate for each terminal payoff, all from the same paths; and a function that returns
        a sample of the visited states, which the caller checks for overlooked jumps.
    """
    tol = positive_number("tol", tol)
    runner = Runner(executor)
    schedule = Schedule.of(problem.switch_times(), first_steps(problem.ensemble_model))
    scale = finest_scale(problem.ensemble_model, problem.payoff, tol)
    with progress_bar(0, "step", progress) as bar:
        sampler = Sampler(*problem, schedule, seed, runner, Tally(bar))
        base = sampler.level(0, base=True)
        if budget is None:
            budget = float(f"{_DEFAULT_BUDGET_NANOSECONDS / base.job.backend.cost:.0e}")
        budget = positive_number("budget", budget)
        tensors = None if trained is None else trained(base)
        traced = base
        if tensors is not None and not tensors.backpropagates:
            # All gradients come from finite differences. Keep a few backpropagated samples, and
            # build the levels without backward kernels, which saves much compilation.
            sampler.draw([(traced, PILOT // 8)])
            with muted():
                sampler = Sampler(*tensors.unmoved(), schedule, seed, runner, sampler.tally)
                base = sampler.level(0, base=True)
        levels = Levels(sampler, base, tol, budget)
        _check_affordable(levels.cost(tol), tol, budget)
        # Add levels until the step resolves the model's smallest feature. Then sample to `tol`, or
        # to a looser tolerance if the added levels have made `tol` too costly.
        is_resolved = levels.reach(scale)
        affordable_tol = levels.modest_tolerance(tol)
        meets_tol = levels.refine(affordable_tol) and affordable_tol == tol
        results = _estimates_of(levels)
        if tensors is not None:
            gradients = estimate_gradients(levels, tensors, traced, tol, budget)
            pairs = zip(results, gradients, strict=True)
            results = [
                replace(result, cost=round(sampler.spent), **gradient._asdict())
                for result, gradient in pairs
            ]
    if not is_resolved:
        warn(levels.warning_about(scale, "the estimate"))
    elif not meets_tol:
        error = max(math.hypot(result.stderr, result.bias) for result in results)
        warn(
            f"The budget of {budget:.2g} steps is too small for tol={tol:g}. This is the best "
            f"estimate so far, with an error of about {error:.2g}. Raise budget= or tol=."
        )
    return (
        results,
        lambda: levels.all[-1].job.sample().with_extremes(np.concatenate(sampler.corners)),
    )


def _estimates_of(levels: Levels) -> list[Estimate]:
    """Sum the levels into one :class:`Estimate` for each terminal payoff."""
    # Row 1 of the moments is the change due to halving the step, or the payoff on the first level.
    return [
        Estimate(
            value=math.fsum(level.moments.mean[1, case] for level in levels.all),
            stderr=float(stderr),
            bias=float(bias),
            cost=round(levels.sampler.spent),
            levels=tuple(
                LevelReport(
                    level.steps,
                    level.moments.count,
                    float(level.moments.mean[1, case]),
                    float(level.moments.variance[1, case]),
                )
                for level in levels.all
            ),
            seed=levels.sampler.seed,
        )
        for case, (stderr, bias) in enumerate(zip(levels.stderr(), levels.bias(), strict=True))
    ]


def _check_affordable(cost: float, tol: float, budget: float) -> None:
    """Raise if the estimated ``cost`` exceeds the budget, and suggest an affordable tolerance."""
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
    """Check the user's payoff functions, and return them as a :class:`Payoff`.

    ``read(function, takes_time)`` converts a user's function to a function of a time and a batch of
    states.
    """
    terminals = list(terminal) if isinstance(terminal, Sequence) else [terminal]
    if not terminals or (terminal is None and running is None and at_stop is None):
        raise ValueError("There is nothing to estimate. Pass terminal=, running= or at_stop=.")
    if at_stop is not None and not ensemble_model.interruptions.stops:
        raise ValueError("at_stop= is paid where a path is stopped. Say where with stop=.")
    if not all(
        function is None or callable(function) for function in (*terminals, running, at_stop)
    ):
        raise TypeError(
            "running and at_stop must be functions, and terminal one or a list of them."
        )
    probes = ensemble_model.treated.probes
    if ensemble_model.behaviour.remembers:
        payoffs = [(function, False) for function in terminals if function]
        payoffs += [(function, True) for function in (running, at_stop) if function]
        _check_payoffs_ignore_memory(probes, read, payoffs)

    def read_optional(function: Function | None, takes_time: bool) -> Field | None:
        return None if function is None else read(function, takes_time)

    payoff = Payoff(
        terminals=tuple(read_optional(function, False) for function in terminals),
        running=read_optional(running, True),
        at_stop=read_optional(at_stop, True),
    )
    for field in payoff.terminals:
        _check_signature("terminal", field, "the state alone", probes)
    _check_signature("running", payoff.running, "what the drift takes", probes)
    _check_signature("at_stop", payoff.at_stop, "what the drift takes", probes)
    return payoff


def _check_signature(name: str, payoff: Field | None, arguments: str, probes: Probes) -> None:
    """Raise if a payoff fails at all of several trial states. Failing at only some states is
    allowed, since those may lie outside the payoff's domain."""
    if payoff is None:
        return
    trial_states = [probes.starts + reach * probes.spread for reach in (0, 1, -1, 3, -3)]
    errors = []
    with probes.model.probing():
        for states in trial_states:
            try:
                payoff(probes.times[0], probes.native(probes.folded(states)))
            except ArithmeticError:
                continue
            except (TypeError, ValueError) as error:
                errors.append(error)
    if len(errors) == len(trial_states):
        raise ValueError(
            f"{name} must take {arguments} and return one number a path, but: {errors[0]}"
        ) from errors[0]


def _check_payoffs_ignore_memory(
    probes: Probes, read: Callable[[Function, bool], Field], payoffs: list[tuple[Function, bool]]
) -> None:
    """Raise if a payoff depends on state that the model keeps between calls.

    Each path is solved with its own copy of the model, but a payoff would read the user's original
    object. ``payoffs`` pairs each function with whether it takes the time.
    """
    model_copy, t = probes.model.copy(), probes.times[0]
    fields = [
        read(model_copy.copier.function(payoff), takes_time) for payoff, takes_time in payoffs
    ]
    with probes.model.probing():
        before = [probes.sample(field, t, probes.base, 1) for field in fields]
        for y in (*probes.visited.states, *far_states(probes, 1)):
            values_of(model_copy, t, y, probes)
            now = [probes.sample(field, t, probes.base, 1) for field in fields]
            if not all(are_same(*pair, probes) for pair in zip(before, now, strict=True)):
                raise ValueError(
                    "A payoff reads the state that the model keeps between calls, but each path "
                    "has its own copy of that. Make the memory a coordinate of the state."
                )
