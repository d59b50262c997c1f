"""Ensembles and expectations for models in sdeint's form."""

from __future__ import annotations

import contextlib
import functools
import secrets
from collections.abc import Callable
from typing import Any

import numpy as np

from sde_transform_plugin._ensemble.expectation import SURVEY_STEPS, Estimate, estimate
from sde_transform_plugin._ensemble.grid import Grid, read_paths
from sde_transform_plugin._ensemble.setting import WRITES_STATE, Setting
from sde_transform_plugin._ensemble.simulate import Ensemble, run_ensemble
from sde_transform_plugin._errors import check_kappa, whole_number
from sde_transform_plugin._times import read_span
from sde_transform_plugin._transform import EULER_FACTOR
from sde_transform_plugin._treat.choice import Treatment, read_treatment

from ._calls import on_own_clock
from ._inputs import ArgumentError, Equation, read_equation, read_grid, step_of
from ._prepare import Request, prepare


def simulate(
    f: Callable[..., Any],
    G: Any,
    y0: Any,
    tspan: Any,
    *,
    paths: int | None = None,
    seed: int | None = None,
    jumps: Any = "auto",
    treatment: Treatment = "auto",
    kappa: float | None = None,
    save_at: Any = None,
    dW: Any = None,
    method: str | None = None,
    adaptive: bool = False,
    stop: Any = None,
    stratonovich: bool = False,
    executor: Any = None,
    progress: bool | None = None,
) -> Ensemble:
    """Simulate many paths of dy = f dt + G dW in a compiled, vectorised and threaded kernel.

    Args:
        f, G, y0, tspan, jumps, treatment, kappa: As for :func:`itoEuler`.
        paths: How many. It may be left out when ``dW`` is given.
        seed: Fixes each path, whatever the threads, the executor and the number of paths.
        save_at: The times to keep; by default only the last.
        dW: Increments (steps, paths, m), on ``tspan`` or finer by a whole factor.
        method: "euler", which gives what :func:`itoEuler` gives, or "milstein", which adds the
            correction for the model's own noise. Adaptive steps add it where it applies.
        adaptive: Shrink each path's steps near a jump. The step of ``tspan`` is the longest.
        stop: A ``Threshold``, a ``Plane`` or a list of them, at which paths end.
        stratonovich: Read the equation in Stratonovich's sense.
        executor: A ``concurrent.futures`` executor or a Dask ``Client`` to do the work.
        progress: Whether to show a bar; by default, once a run has taken a few seconds.

    Returns:
        ``ts``, ``ys`` (times, paths, d), ``steps``, ``stop_times``, ``nonfinite`` and ``seed``.
    """
    times, paths = read_grid(tspan), read_paths(paths, dW)
    grid = Grid(float(times[0]), float(times[-1]), step_of(times))
    f, G = (on_own_clock(each, tspan, y0) for each in (f, G))
    equation = read_equation(f, G, y0, grid.t0, stratonovich)
    setting = _setting(equation, grid.dt, (grid.t0, grid.t1), jumps, treatment, kappa)
    return run_ensemble(
        setting, grid, paths, _read_seed(seed), np.empty(0, equation.dtype),
        save_at=save_at, dW=dW, method=method, adaptive=adaptive, stop=stop,
        executor=executor, progress=progress,
    )  # fmt: skip


def expectation(
    f: Callable[..., Any],
    G: Any,
    y0: Any,
    span: Any,
    *,
    terminal: Callable[[Any], Any] | None = None,
    running: Callable[[Any, Any], Any] | None = None,
    stop: Any = None,
    tol: float = 1e-3,
    seed: int | None = None,
    jumps: Any = "auto",
    treatment: Treatment = "auto",
    budget: float | None = None,
    stratonovich: bool = False,
    executor: Any = None,
    progress: bool | None = None,
) -> Estimate:
    """Estimate E[terminal(y(τ)) + ∫ running(y, t) dt], up to the end of ``span`` or ``stop``.

    Args:
        span: The start and end times.
        terminal: A function of the state where the path ends. It gets y as ``f`` does.
        running: A function of (y, t) to integrate along the path.
        tol: The root-mean-square error to aim for, bias included.
        budget: The most steps to take over all paths; by default some minutes' worth.

    The other arguments are those of :func:`simulate`.

    Returns:
        ``value``, ``stderr``, ``bias``, ``cost``, ``levels`` and ``seed``.
    """
    t0, t1 = read_span("span", span)
    equation = read_equation(f, G, y0, t0, stratonovich)
    setting = _setting(equation, (t1 - t0) / SURVEY_STEPS, (t0, t1), jumps, treatment, None)
    read = equation.read_function
    at_end = None if terminal is None else read(functools.partial(_without_time, terminal))
    along = None if running is None else read(running)
    return estimate(
        setting, (t0, t1), at_end, along, _read_seed(seed),
        stop=stop, tol=tol, budget=budget, executor=executor, progress=progress,
    )  # fmt: skip


def _without_time(function: Callable[[Any], Any], y: Any, t: Any) -> Any:
    return function(y)


def _read_seed(seed: Any) -> int:
    return secrets.randbits(63) if seed is None else whole_number("seed", seed, least=0)


def _setting(
    equation: Equation,
    dt: float,
    span: tuple[float, float],
    jumps: Any,
    treatment: object,
    kappa: Any,
) -> Setting:
    chosen = read_treatment(treatment, jumps, kappa, smooths=False)
    request = Request(dt, span, jumps, chosen, check_kappa(kappa), EULER_FACTOR, ensemble=True)
    made = prepare(equation, request).transform
    for reach in (0.0, 100.0, -100.0):
        before = equation.y0 + reach * made.probes.spread
        y = before.copy()
        with equation.traceless(), contextlib.suppress(Exception):
            equation.coefficients(y, np.float64(span[0]))
        if (y != before).any():
            raise ArgumentError(WRITES_STATE)
    return Setting(made, lambda part: part, 5000.0, made.matched_to)
