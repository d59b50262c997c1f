"""Ensembles and expectations for torchsde models."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from sde_transform_plugin._arguments import check_kappa, positive_number, read_span, read_times
from sde_transform_plugin._declarations import JumpsArgument, StopArgument
from sde_transform_plugin._ensemble.execution import ExecutorArgument
from sde_transform_plugin._ensemble.expectation import MEASURED_STEPS, Estimate, estimate
from sde_transform_plugin._ensemble.grid import Grid, read_paths
from sde_transform_plugin._ensemble.model import WRITES_STATE, EnsembleModel
from sde_transform_plugin._ensemble.simulate import Ensemble, run_ensemble
from sde_transform_plugin._errors import warn
from sde_transform_plugin._find.jump import is_steep
from sde_transform_plugin._treat.choice import Recipe, Treatment, check_walls, read_treatment
from sde_transform_plugin._walls import ReflectArgument, read_walls

from ._model.equation import Equation
from ._model.starts import read_starts
from ._smooth.dynamics import SmoothedDynamics
from ._solve.brownian import read_seed
from ._solve.dynamics import Dynamics
from ._solve.options import SDE
from ._solve.prepare import Preparation
from ._trace.tracer import symbolic

_TRIAL_ROWS = 5
_MOST_SWITCHES = 8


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
    stop: StopArgument = None,
    reflect: ReflectArgument = None,
    names: dict[str, str] | None = None,
    executor: ExecutorArgument = None,
    progress: bool | None = None,
) -> Ensemble[Tensor]:
    """Simulate many paths, without gradients: in a fused kernel on the CPU, or else on the device.

    Args:
        sde, dt, jumps, treatment, kappa, names, reflect: As for :func:`sdeint`.
        y0: One start, (d,) or (1, d), for all ``paths``; or one for each, (paths, d).
        ts: The solve runs from the first of these times to the last.
        seed: Fixes each path, whatever the threads, the executor and the number of paths. By
            default ``torch.manual_seed`` does.
        save_at: The times to keep; by default only the last.
        dW: Increments (steps, paths, m), for the steps of ``dt`` or finer by a whole factor.
        method: "euler", which gives what :func:`sdeint` gives, or "milstein", which adds the
            correction for the model's own noise. Adaptive steps add it where it applies.
        adaptive: Shrink each path's steps near a jump. ``dt`` is the longest.
        stop: A ``Threshold``, a ``Plane`` or a list of them, at which paths end.
        executor: A ``concurrent.futures`` executor or a Dask ``Client`` to do the work.
        progress: Whether to show a bar; by default, once a run has taken a few seconds.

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
    seed, span = read_seed(seed), (grid.t0, grid.t1)
    recipe = Recipe(read_treatment(treatment, jumps, kappa, smooths=True), check_kappa(kappa))
    with _ensemble_model(sde, start, paths, ts, dt, span, jumps, recipe, names, reflect) as (
        ensemble_model,
        _,
    ):
        return run_ensemble(
            ensemble_model, grid, paths, seed, start,
            save_at=save_at, dW=dW, method=method, adaptive=adaptive, stop=stop,
            executor=executor, progress=progress,
        )  # fmt: skip


def expectation(
    sde: SDE,
    y0: ArrayLike,
    span: ArrayLike,
    *,
    terminal: Callable[[Tensor], ArrayLike] | None = None,
    running: Callable[[Tensor, Tensor], ArrayLike] | None = None,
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
) -> Estimate:
    """Estimate E[terminal(y(τ)) + ∫ running(t, y) dt], up to the end of ``span`` or ``stop``.

    Args:
        y0: One start, (d,) or (1, d).
        span: The start and end times.
        terminal: A function of the states (batch, d) where the paths end, with one value a path.
        running: A function of (t, y), called as the drift is, to integrate along the path.
        tol: The root-mean-square error to aim for, bias included.
        budget: The most steps to take over all paths; by default some minutes' worth.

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
    dt = (span[1] - span[0]) / MEASURED_STEPS
    recipe = Recipe(read_treatment(treatment, jumps, None, smooths=True), None, any_step=True)
    with _ensemble_model(
        sde, start[:1], _TRIAL_ROWS, span, dt, span, jumps, recipe, names, reflect
    ) as (ensemble_model, equation):
        if ensemble_model.treated.probes.model.fixed_rows:
            raise ValueError(
                "An expectation needs independent paths of one model, but this model's rows are "
                "coupled, random or have parameters of their own. Use simulate."
            )
        at_end = None if terminal is None else equation.read_function(lambda t, y: terminal(y))
        along = None if running is None else equation.read_function(running)
        return estimate(
            ensemble_model, span, at_end, along, seed,
            stop=stop, tol=tol, budget=budget, executor=executor, progress=progress,
        )  # fmt: skip


@contextlib.contextmanager
def _ensemble_model(
    sde: SDE,
    start: Tensor,
    paths: int,
    ts: ArrayLike,
    dt: float,
    span: tuple[float, float],
    jumps: JumpsArgument,
    recipe: Recipe,
    names: dict[str, str] | None,
    reflect: ReflectArgument,
) -> Iterator[tuple[EnsembleModel, Equation]]:
    check_walls(reflect, recipe, "simulate")
    with torch.no_grad():
        walls = read_walls(reflect, start)

    def prepared(y0: Tensor) -> Dynamics:
        equation = Equation(sde, y0, ts, names, None)
        equation.walls = walls
        made = Preparation(equation, dt, span, recipe).dynamics(y0, jumps, True)
        sticks = any(is_steep(x.attraction, dt) for x in made.treated.smoothed)
        few = isinstance(made, SmoothedDynamics) and made.switches <= _MOST_SWITCHES
        if recipe.treatment == "auto" and sticks and few and _is_traced(made, y0):
            # In a kernel the bridge can afford a curved surface, or a few planes more.
            bridged = Preparation(equation, dt, span, replace(recipe, treatment="bridge")).dynamics(
                y0, jumps
            )
            made = made if bridged.treated.untreated or not bridged.is_treated else bridged
        return made

    with torch.inference_mode(False), torch.no_grad():
        dynamics = None
        if len(start) < paths:  # a few rows stand for all, unless the model needs every one
            with contextlib.suppress(RuntimeError, ValueError):
                dynamics = prepared(start.expand(_TRIAL_ROWS, -1))
        if dynamics is None or dynamics.treated.probes.model.fixed_rows:
            dynamics = prepared(start.expand(paths, -1))
        if dynamics.equation.copies_state:
            raise ValueError(WRITES_STATE)
        treated = dynamics.treated
        if message := treated.warning():
            warn(message)
        traced = _is_traced(dynamics, start)
        ensemble_model = EnsembleModel(
            treated, symbolic(start) if traced else None, 100.0, dynamics.matched_to
        )
        yield ensemble_model, dynamics.equation


def _is_traced(dynamics: Dynamics, start: Tensor) -> bool:
    return start.device.type == "cpu" and not dynamics.treated.probes.model.fixed_rows
