"""Ensembles and expectations for models in sdeint's form."""

from __future__ import annotations

import functools
import secrets
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from numpy.typing import ArrayLike

from sde_transform_plugin import Ensemble, Estimate
from sde_transform_plugin._interface import (
    MEASURED_STEPS,
    WRITES_STATE,
    EnsembleModel,
    EventsArgument,
    ExecutorArgument,
    ExpectationKeywords,
    Field,
    Grid,
    Host,
    Interruptions,
    JumpsArgument,
    Options,
    Problem,
    ReflectArgument,
    Request,
    Simulation,
    Solver,
    StopArgument,
    Treated,
    Treatment,
    Visits,
    effect_of,
    estimate,
    paths_of_starts,
    read_paths,
    read_payoff,
    read_span,
    read_treatment,
    warn,
    whole_number,
)

from ._calls import on_own_clock
from ._model import ArgumentError, Coefficient, Equation, Noise, read_equation, read_grid, step_of
from ._prepare import Job, behaviour_of, known_of, prepare, revise, writes_into_state

if TYPE_CHECKING:
    from typing_extensions import Unpack

Terminal = Callable[[Any], ArrayLike]


class Keywords(ExpectationKeywords, total=False):
    running: Coefficient | None
    at_stop: Coefficient | None
    stratonovich: bool


def simulate(
    f: Coefficient,
    G: Noise,
    y0: ArrayLike,
    tspan: ArrayLike,
    *,
    paths: int | None = None,
    seed: int | None = None,
    jumps: JumpsArgument = "auto",
    treatment: Treatment = "auto",
    kappa: float | None = None,
    save_at: ArrayLike | None = None,
    dW: ArrayLike | None = None,
    method: str | None = None,
    adaptive: bool = False,
    events: EventsArgument = None,
    stop: StopArgument = None,
    reflect: ReflectArgument = None,
    stratonovich: bool = False,
    executor: ExecutorArgument = None,
    progress: bool | None = None,
) -> Ensemble[np.ndarray]:
    """Simulate many paths of dy = f dt + G dW in a compiled, vectorised and threaded kernel.

    Args:
        f, G, tspan, jumps, treatment, kappa, reflect, events, stop: As for :func:`itoEuler`.
        y0: One start, a number or (d,), for all ``paths``; or one for each, (paths, d). With one
            column, ``f`` and ``G`` get a number if they take one.
        paths: How many. It may be left out when ``dW`` or ``y0`` tells.
        seed: Fixes each path, whatever the threads, the executor and the number of paths.
        save_at: The times to keep; by default only the last.
        dW: Increments (steps, paths, m), on ``tspan`` or finer by a whole factor.
        method: "euler", which gives what :func:`itoEuler` gives, or "milstein", which adds the
            correction for the model's own noise. Adaptive steps add it where it applies.
        adaptive: Shrink each path's steps near a jump. The step of ``tspan`` is the longest.
        stratonovich: Read the equation in Stratonovich's sense.
        executor: A ``concurrent.futures`` executor or a Dask ``Client`` to do the work.
        progress: Whether to show a bar; by default, once a run has taken a few seconds.

    Returns:
        An :class:`Ensemble`, whose ``ys`` is (times, paths, d).

    Raises:
        ValueError, TypeError: For a bad argument. One that sdeint takes too gives an
            ``SDEValueError`` as well.
        UntransformableError: If a declared jump has no change of variables.

    Example:
        >>> import numpy as np, sdeint_transform as st
        >>> f, G = lambda y, t: -np.sign(y), lambda y, t: 1.0  # dX = −sign(X) dt + dW
        >>> run = st.simulate(f, G, 0.0, np.linspace(0, 1, 65), paths=100_000, seed=0)
        >>> run.ys.shape, round(float(np.mean(run.ys**2)), 1)  # E[X₁²] is 0.333
        ((1, 100000, 1), 0.3)
    """
    times, first = read_grid(tspan), np.asarray(y0)[:1].squeeze() if np.ndim(y0) == 2 else y0
    grid = Grid(float(times[0]), float(times[-1]), step_of(times))
    f, G = (on_own_clock(each, tspan, first) for each in (f, G))
    interruptions = Interruptions.of(events, stop)
    equation = read_equation(f, G, y0, grid.t0, stratonovich, reflect, True, interruptions)
    paths = read_paths(paths_of_starts(len(equation.starts), paths), dW)
    solver = Solver(compiled=True, effect=effect_of(reflect, interruptions))
    request = Request(*read_treatment(treatment, jumps, kappa, smooths=False), solver)
    options = Options(save_at, dW, method, adaptive, executor, progress)
    start, seed = equation.starts.astype(equation.dtype), _read_seed(seed)
    ensemble_model = _ensemble_model(equation, Job(grid.dt, (grid.t0, grid.t1), jumps, request))
    return ensemble_model.solve(lambda x: Simulation(x, grid, paths, seed, options, start).run())


@overload
def expectation(
    f: Coefficient, G: Noise, y0: ArrayLike, span: ArrayLike, *, terminal: Sequence[Terminal],
    **keywords: Unpack[Keywords],
) -> list[Estimate]: ...  # fmt: skip
@overload
def expectation(
    f: Coefficient, G: Noise, y0: ArrayLike, span: ArrayLike, *, terminal: Terminal | None = ...,
    **keywords: Unpack[Keywords],
) -> Estimate: ...  # fmt: skip
def expectation(
    f: Coefficient,
    G: Noise,
    y0: ArrayLike,
    span: ArrayLike,
    *,
    terminal: Terminal | Sequence[Terminal] | None = None,
    running: Coefficient | None = None,
    at_stop: Coefficient | None = None,
    events: EventsArgument = None,
    stop: StopArgument = None,
    reflect: ReflectArgument = None,
    tol: float = 1e-3,
    seed: int | None = None,
    jumps: JumpsArgument = "auto",
    treatment: Treatment = "auto",
    budget: float | None = None,
    stratonovich: bool = False,
    executor: ExecutorArgument = None,
    progress: bool | None = None,
) -> Estimate | list[Estimate]:
    """Estimate E[terminal(y(τ)) + ∫ running(y, t) dt], up to the end of ``span`` or ``stop``.

    Args:
        span: The start and end times.
        terminal: A function of the state where the path ends. It gets y as ``f`` does. With a
            list of functions, as for several strikes, the result is a list too.
        running: A function of (y, t) to integrate along the path.
        at_stop: A function of (y, t) that a stopped path earns then, instead of ``terminal``.
        tol: The root-mean-square error to aim for, bias included.
        budget: The most steps to take over all paths; by default some minutes' worth.

    The other arguments are those of :func:`simulate`.

    Returns:
        An :class:`Estimate`, with its standard error and the size of its bias.

    Raises:
        ValueError, TypeError: For a bad argument. One that sdeint takes too gives an
            ``SDEValueError`` as well.
        UntransformableError: If a declared jump has no change of variables.

    References:
        Giles, "Multilevel Monte Carlo path simulation", Operations Research 56 (2008).

    Example:
        >>> import numpy as np, sdeint_transform as st
        >>> f, G = lambda y, t: -np.sign(y), lambda y, t: 1.0  # dX = −sign(X) dt + dW
        >>> found = st.expectation(f, G, 0.0, (0, 1), terminal=np.square, tol=1e-2, seed=0)
        >>> round(found.value, 1)  # E[X₁²] is 0.333
        0.3
    """
    t0, t1 = read_span("span", span)
    interruptions, seed = Interruptions.of(events, stop), _read_seed(seed)
    equation = read_equation(f, G, y0, t0, stratonovich, reflect, False, interruptions)
    solver = Solver(compiled=True, effect=effect_of(reflect, interruptions, running))
    request = Request(*read_treatment(treatment, jumps, None, smooths=False), solver, any_step=True)
    job = Job((t1 - t0) / MEASURED_STEPS, (t0, t1), jumps, request)

    def read(function: Callable[..., ArrayLike], timed: bool) -> Field:
        return equation.read_function(
            function if timed else functools.partial(_without_time, function)
        )

    def run(model: EnsembleModel) -> tuple[list[Estimate], Callable[[], Visits]]:
        payoff = read_payoff(model, read, terminal, running, at_stop)
        return estimate(
            Problem(model, equation.starts, payoff), seed, tol, budget, executor, progress
        )

    estimates = _ensemble_model(equation, job).solve(run, weighted=True)
    return estimates if isinstance(terminal, Sequence) else estimates[0]


def _without_time(function: Callable[..., ArrayLike], y: ArrayLike, t: float) -> ArrayLike:
    return function(y)


def _read_seed(seed: int | None) -> int:
    return secrets.randbits(63) if seed is None else whole_number("seed", seed, least=0)


def _ensemble_model(equation: Equation, job: Job) -> EnsembleModel:
    job.request.check_effects(equation.walls, equation.interruptions, "itoEuler")
    known = known_of(equation.f, equation.G, equation.y0, job.jumps, equation.interruptions.events)
    first = prepare(equation, job, known).treated
    if writes_into_state(equation, first):
        raise ArgumentError(WRITES_STATE)
    if message := first.warning():
        warn(message)
    behaviour = behaviour_of(equation, job, known, first)

    def of(treated: Treated) -> EnsembleModel:
        host = Host(checking_calls=2 if equation.scalar_f else 1)
        return EnsembleModel(
            treated,
            job.request,
            host,
            5000.0,
            treated.matched_to,
            behaviour,
            equation.interruptions,
        )

    def revised(visits: Visits) -> EnsembleModel | None:
        second = revise(equation, job, known, first, visits)
        return None if second is None else of(second.treated)

    ensemble_model = of(first)
    ensemble_model.revised = revised if first.findings.watch else None
    return ensemble_model
