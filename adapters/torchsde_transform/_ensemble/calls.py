"""The public functions ``simulate`` and ``expectation`` for torchsde models.

Each function checks its arguments, has the model's jumps found and treated, and passes the result
to the core, which solves the paths. A *trained* tensor is one that requires a gradient.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, cast, overload

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from sde_transform_plugin import Ensemble, Estimate
from sde_transform_plugin._interface import (
    EnsembleModel,
    EventsArgument,
    ExecutorArgument,
    ExpectationKeywords,
    Grid,
    Interruptions,
    JumpsArgument,
    Options,
    ReflectArgument,
    Request,
    Simulation,
    Solver,
    StopArgument,
    Treatment,
    Visits,
    effect_of,
    estimate,
    positive_number,
    read_paths,
    read_span,
    read_times,
    read_treatment,
)

from .._compile import outside_torch_compile
from .._model.equation import Equation
from .._model.starts import read_starts, refuse_ambiguous_start
from .._model.trained import trained_in
from .._solve.brownian import read_seed
from .._solve.derivatives import recording
from .._solve.options import SDE
from .estimating import EstimateCall
from .gradients import run_with_gradient
from .host import TorchHost
from .preparing import Job, prepare

if TYPE_CHECKING:
    from typing_extensions import Unpack

TerminalPayoff = Callable[[Tensor], ArrayLike]
TimedPayoff = Callable[[Tensor, Tensor], ArrayLike]


class Keywords(ExpectationKeywords, total=False):
    """The keywords of ``expectation`` other than ``terminal``, for its overloaded signatures."""

    running: TimedPayoff | None
    at_stop: TimedPayoff | None
    names: dict[str, str] | None
    grad: bool


@outside_torch_compile
def simulate(
    sde: SDE,
    y0: ArrayLike,
    ts: ArrayLike,
    *,
    dt: float = 1e-3,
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
    names: dict[str, str] | None = None,
    executor: ExecutorArgument = None,
    progress: bool | None = None,
    grad: bool = False,
) -> Ensemble[Tensor]:
    """Simulate many paths of an SDE, and return their states at chosen times.

    On the CPU, the model is compiled if possible. On a GPU, it runs as ordinary torch operations.

    Args:
        sde, dt, jumps, treatment, kappa, names, reflect, events, stop: As for :func:`sdeint`.
        y0: The initial state. With shape (d,) or (1, d), all paths start there. With shape
            (paths, d), each path has its own start.
        ts: The solve runs from the first of these times to the last. Use ``save_at`` to choose
            which times are returned.
        paths: The number of paths. It may be omitted if the shape of ``y0`` or ``dW`` gives it.
        seed: The random seed. A path's noise depends only on the seed and the path's index, and not
            on the threads, the executor or the number of paths. By default the seed is drawn from
            torch's generator, so ``torch.manual_seed`` makes a run repeatable.
        save_at: The times at which to return the states. The default is the final time alone.
        dW: Brownian increments to use instead of random ones, with shape (steps, paths, m) for m
            noise channels. There may be one increment per step of ``dt``, or a whole number of
            increments per step.
        method: "euler" uses the same scheme as :func:`sdeint`. "milstein" adds Milstein's
            correction for the model's own noise. The default is "euler" for fixed steps. Adaptive
            steps add the correction by default if the form of the noise allows it.
        adaptive: Whether each path takes shorter steps near a jump. ``dt`` is then the upper limit
            on a step.
        executor: A ``concurrent.futures`` executor or a Dask ``Client`` on which to solve the
            paths. By default they are solved in this process.
        progress: Whether to show a progress bar. By default it appears after a few seconds.
        grad: Whether the result's ``ys`` and ``pushed`` (how far reflecting walls pushed each path)
            are differentiable with respect to ``y0`` and all other tensors that require a gradient.
            The backward pass solves the paths again instead of storing every step, so it needs
            little memory.

    Returns:
        An :class:`Ensemble`. Its ``ys`` holds the states, with shape (times, paths, d).

    Raises:
        ValueError, TypeError: If an argument is invalid. The message gives the cause and a remedy.
        UntransformableError: If no change of variables can remove a declared jump.

    Example:
        >>> import torch, torchsde_transform as tt
        >>> class Relay(torch.nn.Module):  # dX = −sign(X − b) dt + dW
        ...     noise_type, sde_type = "diagonal", "ito"
        ...     b = torch.zeros((), requires_grad=True)
        ...     def f(self, t, y): return -torch.sign(y - self.b)
        ...     def g(self, t, y): return torch.ones_like(y)
        >>> run = tt.simulate(Relay(), [0.0], [0, 1], dt=1 / 64, paths=100_000, seed=0)
        >>> tuple(run.ys.shape), round(run.ys.square().mean().item(), 1)  # E[X₁²] is 0.333
        ((1, 100000, 1), 0.3)
    """
    dt = positive_number("dt", dt)
    start, paths = read_starts(y0, sde, paths)
    times = read_times("ts", ts, dt, least=2)
    grid = Grid(float(times[0]), float(times[-1]), dt)
    paths = read_paths(paths, dW)
    refuse_ambiguous_start(y0, start, paths, Equation(sde, start, ts, names, None))
    seed = read_seed(seed)
    span = grid.t0, grid.t1
    interruptions = Interruptions.of(events, stop)
    solver = Solver(compiled=True, effect=effect_of(reflect, interruptions))
    request = Request(*read_treatment(treatment, jumps, kappa, smooths=True), solver)
    grad = bool(grad) and torch.is_grad_enabled()
    if grad:
        _check_differentiable(adaptive, dW)
    job = Job(sde, ts, dt, span, jumps, request, names, reflect, interruptions, grad)
    options = Options(save_at, dW, method, adaptive, executor, progress)

    def run(model: EnsembleModel) -> tuple[Ensemble[Tensor], Callable[[], Visits]]:
        from_start = functools.partial(Simulation, model, grid, paths, seed, options)
        if grad:
            return run_with_gradient(from_start, start, cast(TorchHost, model.host))
        return from_start(start).run()

    with recording(grad):
        return prepare(job, start, paths).solve(run)


def _check_differentiable(adaptive: bool, dW: ArrayLike | None) -> None:
    if adaptive:
        raise ValueError(
            "grad=True needs fixed steps, as adaptive ones move with a path. Drop one."
        )
    if getattr(dW, "requires_grad", False):
        raise ValueError("grad=True gives no gradient by dW. Detach it, or use sdeint.")


@overload
def expectation(
    sde: SDE, y0: ArrayLike, span: ArrayLike, *, terminal: Sequence[TerminalPayoff],
    **keywords: Unpack[Keywords],
) -> list[Estimate]: ...  # fmt: skip
@overload
def expectation(
    sde: SDE, y0: ArrayLike, span: ArrayLike, *, terminal: TerminalPayoff | None = ...,
    **keywords: Unpack[Keywords],
) -> Estimate: ...  # fmt: skip
@outside_torch_compile
def expectation(
    sde: SDE,
    y0: ArrayLike,
    span: ArrayLike,
    *,
    terminal: TerminalPayoff | Sequence[TerminalPayoff] | None = None,
    running: TimedPayoff | None = None,
    at_stop: TimedPayoff | None = None,
    events: EventsArgument = None,
    stop: StopArgument = None,
    reflect: ReflectArgument = None,
    tol: float = 1e-3,
    seed: int | None = None,
    jumps: JumpsArgument = "auto",
    treatment: Treatment = "auto",
    budget: float | None = None,
    names: dict[str, str] | None = None,
    executor: ExecutorArgument = None,
    progress: bool | None = None,
    grad: bool = False,
) -> Estimate | list[Estimate]:
    """Estimate E[terminal(y(τ)) + ∫ running(t, y) dt] to a given tolerance.

    The integral runs from the start of ``span`` to τ. The time τ is the end of ``span``, or the
    time at which the path reaches ``stop`` if that is earlier. The method is multilevel Monte
    Carlo, which chooses the step sizes and the number of paths automatically.

    Args:
        y0: The initial state of all paths, with shape (d,) or (1, d).
        span: The start and end times.
        terminal: A function that takes the final states, with shape (batch, d), and returns one
            value per path. Pass a list of functions, such as option payoffs for several strikes, to
            get a list of estimates from the same paths.
        running: A function of (t, y) to integrate along each path. It takes the same arguments as
            the drift, and returns one value per path.
        at_stop: A function of (t, y) that replaces ``terminal`` for paths that reach ``stop``. It
            is evaluated at the time and state at which the path stops.
        tol: The target for the root-mean-square error, which includes both the sampling error and
            the bias due to the time step.
        budget: The limit on the number of time steps, summed over all paths. The default allows
            several minutes of computation.
        grad: Whether to also estimate the gradients with respect to ``y0`` and every tensor that
            requires a gradient, with standard errors. Where backpropagation would be wrong, as for
            a payoff that jumps, finite differences are used for up to 32 scalar parameters. ``tol``
            applies only to the value. If the value takes n steps, backpropagation adds about 2n
            steps, and so does each finite difference.

    The other arguments are as for :func:`simulate`.

    Returns:
        An :class:`Estimate` with the value, its standard error and its estimated bias. If
        ``terminal`` is a list, the result is a list of estimates.

    Raises:
        ValueError, TypeError: If an argument is invalid. The message gives the cause and a remedy.
        UntransformableError: If no change of variables can remove a declared jump.

    References:
        Giles, "Multilevel Monte Carlo path simulation", Operations Research 56 (2008).

    Example:
        >>> import torch, torchsde_transform as tt
        >>> class Relay(torch.nn.Module):  # dX = −sign(X − b) dt + dW
        ...     noise_type, sde_type = "diagonal", "ito"
        ...     b = torch.zeros((), requires_grad=True)
        ...     def f(self, t, y): return -torch.sign(y - self.b)
        ...     def g(self, t, y): return torch.ones_like(y)
        >>> found = tt.expectation(Relay(), [0.0], (0, 1), terminal=torch.square, tol=1e-2, seed=0)
        >>> round(found.value, 1)  # E[X₁²] is 0.333
        0.3
    """
    start = read_starts(y0, sde, None)[0]
    span = read_span("span", span)
    seed = read_seed(seed)
    if not (start == start[:1]).all():
        raise ValueError(f"y0 has {len(start)} different rows, but an expectation has one start.")
    interruptions = Interruptions.of(events, stop)
    solver = Solver(compiled=True, effect=effect_of(reflect, interruptions, running))
    request = Request(*read_treatment(treatment, jumps, None, smooths=True), solver, any_step=True)
    # These arguments may hold tensors that require a gradient. The keys become part of the
    # gradients' names, so the model has the empty key.
    arguments: dict[str, object] = {
        "": sde,
        "terminal": terminal,
        "running": running,
        "at_stop": at_stop,
        "jumps": jumps,
        "events": interruptions.events,
        "reflect": reflect,
        "stop": interruptions.stops if isinstance(stop, Iterator) else stop,
    }

    with recording(bool(grad)):
        # If y0 is computed from trained tensors, or is itself one of the model's tensors, it stays
        # in the graph. Their gradients then include the effect of moving the start.
        stays_in_graph = (
            isinstance(y0, Tensor)
            and bool(grad)
            and y0.requires_grad
            and (not y0.is_leaf or any(tensor is y0 for tensor in trained_in(arguments)))
        )
        start = start[:1].clone() if stays_in_graph else start[:1].detach().clone()
        start = start if start.requires_grad else start.requires_grad_(bool(grad))
        call = EstimateCall({"y0": start} | arguments, span, request, names)

        def run(model: EnsembleModel) -> tuple[list[Estimate], Callable[[], Visits]]:
            problem, trained = call.with_gradients(model) if grad else (call.problem(model), None)
            return estimate(problem, seed, tol, budget, executor, progress, trained)

        estimates = call.prepared(bool(grad)).solve(run, weighted=True)
    return estimates if isinstance(terminal, Sequence) else estimates[0]
