"""The public functions ``simulate`` and ``expectation``, for models in sdeint's form.

Both solve many paths at once, without sdeint's integrators. This module checks the arguments, finds
the model's jumps, and *treats* them, for example by a change of variables that removes them. It
then builds an ``EnsembleModel``, which the core package ``sde_transform_plugin`` compiles and runs.
"""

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

from ._calls import with_sdeint_time_type
from ._model import ArgumentError, Coefficient, Equation, Noise, read_equation, read_grid, step_size
from ._prepare import Job, behaviour_of, cache_entry_for, prepare, revise, writes_into_state

if TYPE_CHECKING:
    from typing_extensions import Unpack

Terminal = Callable[[Any], ArrayLike]
"""A payoff that is a function of the final state."""

_UNCOMPILED_STEP_NANOSECONDS = 5000.0
"""The rough time that one step of one path takes if the model cannot be compiled."""


class Keywords(ExpectationKeywords, total=False):
    """The types of the keyword arguments of :func:`expectation`, for its overloads."""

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
    """Simulate many paths of dy = f dt + G dW, and treat any jumps of the model.

    The model is compiled to machine code, which advances several paths at once on each thread.

    Args:
        f, G, tspan, jumps, treatment, kappa, reflect, events, stop: As for :func:`itoEuler`.
        y0: The initial value of all paths, as a number or an array of shape (d,). It may also have
            the shape (paths, d), with one row for each path. For the shape (paths, 1), y is passed
            to ``f`` and ``G`` as a number, unless they need an array.
        paths: The number of paths. It may be omitted if the shape of ``dW`` or ``y0`` gives it.
        seed: The random seed. With the same seed, each path is the same regardless of the number of
            threads, the executor and the number of paths.
        save_at: The times at which the states are saved. By default only the last time is saved.
        dW: The Brownian increments, of shape (steps, paths, m). They may be given for the steps of
            ``tspan``, or for a grid that is finer by an integer factor.
        method: "euler" for the method of :func:`itoEuler`, or "milstein" to add Milstein's
            correction for the model's noise G. With ``adaptive``, the default is to add it if
            there is a single noise, or one for each coordinate that depends on that coordinate
            alone.
        adaptive: Whether each path takes shorter steps near a jump. The step of ``tspan`` is then
            the longest step.
        stratonovich: Whether the equation is a Stratonovich equation rather than an Itô equation.
        executor: A ``concurrent.futures`` executor or a Dask ``Client`` on which to run the paths.
        progress: Whether to show a progress bar. By default one appears after a few seconds.

    Returns:
        An :class:`Ensemble`. Its attribute ``ys`` holds the states, of shape (times, paths, d).

    Raises:
        ValueError, TypeError: If an argument is invalid. For an argument that sdeint also has,
            the error can be caught as ``SDEValueError`` too.
        UntransformableError: If no change of variables can remove a jump declared in ``jumps``.

    Example:
        >>> import numpy as np, sdeint_transform as st
        >>> f, G = lambda y, t: -np.sign(y), lambda y, t: 1.0  # dX = −sign(X) dt + dW
        >>> run = st.simulate(f, G, 0.0, np.linspace(0, 1, 65), paths=100_000, seed=0)
        >>> run.ys.shape, round(float(np.mean(run.ys**2)), 1)  # E[X₁²] is 0.333
        ((1, 100000, 1), 0.3)
    """
    times = read_grid(tspan)
    # If each path has its own initial value, the first one serves for trial calls of f and G.
    first_start = np.asarray(y0)[:1].squeeze() if np.ndim(y0) == 2 else y0
    grid = Grid(float(times[0]), float(times[-1]), step_size(times))
    f, G = (with_sdeint_time_type(function, tspan, first_start) for function in (f, G))
    interruptions = Interruptions.of(events, stop)
    equation = read_equation(
        f,
        G,
        y0,
        grid.t0,
        stratonovich,
        reflect,
        allow_many_starts=True,
        interruptions=interruptions,
    )
    paths = read_paths(paths_of_starts(len(equation.starts), paths), dW)
    solver = Solver(compiled=True, effect=effect_of(reflect, interruptions))
    request = Request(*read_treatment(treatment, jumps, kappa, smooths=False), solver)
    options = Options(save_at, dW, method, adaptive, executor, progress)
    starts = equation.starts.astype(equation.dtype)
    seed = _read_seed(seed)
    ensemble_model = _ensemble_model(equation, Job(grid.dt, (grid.t0, grid.t1), jumps, request))
    return ensemble_model.solve(
        lambda model: Simulation(model, grid, paths, seed, options, starts).run()
    )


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
    """Estimate E[terminal(y(τ)) + ∫ running(y, t) dt] by multilevel Monte Carlo.

    Each path runs until the time τ. This is the end of ``span``, or the time at which the path
    reaches ``stop`` if that is earlier. The step sizes and the numbers of paths are chosen to meet
    ``tol``.

    Args:
        span: The start and end times.
        terminal: The payoff at the end of a path, as a function of y. It gets y in the same form as
            ``f`` does. It may also be a list of functions, such as options with several strikes.
        running: A function of (y, t) that is integrated along the path.
        at_stop: The payoff of a path that reaches ``stop``, as a function of (y, t) at that moment.
            For such a path it replaces ``terminal``.
        tol: The target for the root-mean-square error, which includes the bias.
        budget: The maximum number of steps, summed over all paths. The default allows some minutes
            of computation.

    The other arguments are as for :func:`simulate`.

    Returns:
        An :class:`Estimate`, which holds the value, its standard error and the size of its bias. If
        ``terminal`` is a list, the result is a list with one estimate for each function.

    Raises:
        ValueError, TypeError: If an argument is invalid. For an argument that sdeint also has,
            the error can be caught as ``SDEValueError`` too.
        UntransformableError: If no change of variables can remove a jump declared in ``jumps``.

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
    interruptions = Interruptions.of(events, stop)
    seed = _read_seed(seed)
    equation = read_equation(f, G, y0, t0, stratonovich, reflect, interruptions=interruptions)
    solver = Solver(compiled=True, effect=effect_of(reflect, interruptions, running))
    request = Request(*read_treatment(treatment, jumps, None, smooths=False), solver, any_step=True)
    # The jumps are measured for a provisional step size. The estimator chooses its own steps later.
    job = Job((t1 - t0) / MEASURED_STEPS, (t0, t1), jumps, request)

    def read(function: Callable[..., ArrayLike], timed: bool) -> Field:
        """Convert a payoff to a function of batches. ``timed`` says whether it also takes t."""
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
    """Return the checked seed, or a random seed if none was given."""
    return secrets.randbits(63) if seed is None else whole_number("seed", seed, least=0)


def _ensemble_model(equation: Equation, job: Job) -> EnsembleModel:
    """Find and treat the jumps, and return the model in the form that the core package runs."""
    job.request.check_effects(equation.walls, equation.interruptions, "itoEuler")
    cache_entry = cache_entry_for(
        equation.f, equation.G, equation.y0, job.jumps, equation.interruptions.events
    )
    first_treatment = prepare(equation, job, cache_entry).treated
    if writes_into_state(equation, first_treatment):
        raise ArgumentError(WRITES_STATE)
    if message := first_treatment.warning():
        warn(message)
    # ``behaviour`` says whether the model keeps state between calls or draws random numbers.
    behaviour = behaviour_of(equation, job, cache_entry, first_treatment)

    def model_for(treated: Treated) -> EnsembleModel:
        # Before its first step, sdeint calls a model to check it: twice if it is scalar, else once.
        # A model that keeps state gets the same calls here, so that it behaves as in sdeint.
        host = Host(checking_calls=2 if equation.scalar_f else 1)
        return EnsembleModel(
            treated,
            job.request,
            host,
            _UNCOMPILED_STEP_NANOSECONDS,
            treated.matched_to,
            behaviour,
            equation.interruptions,
        )

    def revised(visits: Visits) -> EnsembleModel | None:
        """Return a model to solve again with, if the visited states reveal a missed jump."""
        revision = revise(equation, job, cache_entry, first_treatment, visits)
        return None if revision is None else model_for(revision.treated)

    ensemble_model = model_for(first_treatment)
    # The visited states are checked only if the search could not rule out further jumps.
    ensemble_model.revised = revised if first_treatment.findings.watch else None
    return ensemble_model
