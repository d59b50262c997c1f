"""``simulate`` and ``expectation``."""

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
from .gradients import joined
from .host import TorchHost
from .preparing import Job, prepare

if TYPE_CHECKING:
    from typing_extensions import Unpack

Terminal = Callable[[Tensor], ArrayLike]
Timed = Callable[[Tensor, Tensor], ArrayLike]


class Keywords(ExpectationKeywords, total=False):
    running: Timed | None
    at_stop: Timed | None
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
    """Simulate many paths: in a compiled kernel on the CPU, or else on the device.

    Args:
        sde, dt, jumps, treatment, kappa, names, reflect, events, stop: As for :func:`sdeint`.
        y0: One start, (d,) or (1, d), for all ``paths``; or one for each, (paths, d).
        ts: The solve runs from the first of these times to the last.
        seed: Fixes each path, whatever the threads, the executor and the number of paths. By
            default ``torch.manual_seed`` does.
        save_at: The times to keep; by default only the last.
        dW: Increments (steps, paths, m), for the steps of ``dt`` or finer by a whole factor.
        method: "euler", which gives what :func:`sdeint` gives, or "milstein", which adds the
            correction for the model's own noise. Adaptive steps add it where it applies.
        adaptive: Shrink each path's steps near a jump. ``dt`` is the longest.
        executor: A ``concurrent.futures`` executor or a Dask ``Client`` to do the work.
        progress: Whether to show a bar; by default, once a run has taken a few seconds.
        grad: Put ``ys`` and ``pushed`` in torch's graph, for the start and all trained tensors. The
            backward pass solves again, so memory does not grow with the steps.

    Returns:
        An :class:`Ensemble`, whose ``ys`` is (times, paths, d).

    Raises:
        ValueError, TypeError: For a bad argument, with its cause and a remedy.
        UntransformableError: If a declared jump has no change of variables.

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
    dt, (start, paths) = positive_number("dt", dt), read_starts(y0, sde, paths)
    times = read_times("ts", ts, dt, least=2)
    grid = Grid(float(times[0]), float(times[-1]), dt)
    paths = read_paths(paths, dW)
    refuse_ambiguous_start(y0, start, paths, Equation(sde, start, ts, names, None))
    seed, span = read_seed(seed), (grid.t0, grid.t1)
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
        return (
            joined(from_start, start, cast(TorchHost, model.host))
            if grad
            else from_start(start).run()
        )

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
    sde: SDE, y0: ArrayLike, span: ArrayLike, *, terminal: Sequence[Terminal],
    **keywords: Unpack[Keywords],
) -> list[Estimate]: ...  # fmt: skip
@overload
def expectation(
    sde: SDE, y0: ArrayLike, span: ArrayLike, *, terminal: Terminal | None = ...,
    **keywords: Unpack[Keywords],
) -> Estimate: ...  # fmt: skip
@outside_torch_compile
def expectation(
    sde: SDE,
    y0: ArrayLike,
    span: ArrayLike,
    *,
    terminal: Terminal | Sequence[Terminal] | None = None,
    running: Timed | None = None,
    at_stop: Timed | None = None,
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
    """Estimate E[terminal(y(τ)) + ∫ running(t, y) dt], up to the end of ``span`` or ``stop``.

    Args:
        y0: One start, (d,) or (1, d).
        span: The start and end times.
        terminal: A function of the states (batch, d) where the paths end, with one value a path.
            With a list of them, as for several strikes, the result is a list too.
        running: A function of (t, y), called as the drift is, to integrate along the path.
        at_stop: A function of (t, y) that a stopped path earns then, instead of ``terminal``.
        tol: The root-mean-square error to aim for, bias included.
        budget: The most steps to take over all paths; by default some minutes' worth.
        grad: Also estimate the gradient by each trained tensor and by the start, with standard
            errors. Where a path has no gradient, differences give it for up to 32 numbers. ``tol``
            is for the value; the gradients get twice as many steps again, or each difference does.

    The other arguments are those of :func:`simulate`.

    Returns:
        An :class:`Estimate`, with its standard error and the size of its bias.

    Raises:
        ValueError, TypeError: For a bad argument, with its cause and a remedy.
        UntransformableError: If a declared jump has no change of variables.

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
    start, span, seed = read_starts(y0, sde, None)[0], read_span("span", span), read_seed(seed)
    if not (start == start[:1]).all():
        raise ValueError(f"y0 has {len(start)} different rows, but an expectation has one start.")
    interruptions = Interruptions.of(events, stop)
    solver = Solver(compiled=True, effect=effect_of(reflect, interruptions, running))
    request = Request(*read_treatment(treatment, jumps, None, smooths=True), solver, any_step=True)
    arguments: dict[str, object] = {
        "": sde,
        "terminal": terminal,
        "running": running,
        "at_stop": at_stop,
    }
    arguments |= {"jumps": jumps, "events": interruptions.events, "reflect": reflect}
    arguments["stop"] = interruptions.stops if isinstance(stop, Iterator) else stop

    with recording(bool(grad)):
        # A start that is computed from trained tensors, or is one of the model's, adds to theirs.
        is_tied = (
            isinstance(y0, Tensor)
            and bool(grad)
            and y0.requires_grad
            and (not y0.is_leaf or any(each is y0 for each in trained_in(arguments)))
        )
        start = start[:1].clone() if is_tied else start[:1].detach().clone()
        start = start if start.requires_grad else start.requires_grad_(bool(grad))
        call = EstimateCall({"y0": start} | arguments, span, request, names)

        def run(model: EnsembleModel) -> tuple[list[Estimate], Callable[[], Visits]]:
            problem, trained = call.with_gradients(model) if grad else (call.problem(model), None)
            return estimate(problem, seed, tol, budget, executor, progress, trained)

        estimates = call.prepared(bool(grad)).solve(run, weighted=True)
    return estimates if isinstance(terminal, Sequence) else estimates[0]
