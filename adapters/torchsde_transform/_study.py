"""``convergence``: measure how the error of a torchsde model's solve falls with the step.

This module supplies the solvers: plain Euler, and Euler with each *treatment* of the drift's jumps
(the transform, the bridge or smoothing). The core's ``run_study`` runs them on shared Brownian
paths and fits the orders of convergence.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
import torchsde
from numpy.typing import ArrayLike
from torch import Tensor

from sde_transform_plugin import Study
from sde_transform_plugin._interface import (
    TRIAL_STEPS,
    FinalStates,
    JumpsArgument,
    Request,
    Treatment,
    applicable,
    is_off,
    read_span,
    run_study,
    to_numpy,
)

from ._model.equation import Equation
from ._model.starts import read_starts
from ._solve.brownian import Increments
from ._solve.options import SDE
from ._solve.prepare import Preparation
from ._solvers import sdeint
from ._wrapper import transform


def convergence(
    sde: SDE,
    y0: ArrayLike,
    span: ArrayLike,
    *,
    jumps: JumpsArgument = "auto",
    treatment: Treatment = "auto",
    steps: Sequence[int] = (16, 32, 64, 128, 256),
    paths: int | None = None,
    kappas: Sequence[float] = (),
    norm: str = "rms",
    reference: str = "fine",
    seed: int = 0,
    names: dict[str, str] | None = None,
    progress: bool | None = None,
) -> Study:
    """Measure the strong error of Euler's method, with and without each treatment of the jumps.

    The model is solved with several step sizes. All solves use the same Brownian paths, and the
    error is measured at the final time.

    Args:
        sde, jumps, names: As for :func:`sdeint`.
        y0: The initial state. With shape (d,) or (1, d), all paths start there. With shape
            (paths, d), each path has its own start.
        span: The start and end times.
        treatment: The treatment to study. By default, all applicable treatments are studied.
        steps: The numbers of steps to try. Each must divide the largest.
        paths: The number of paths. The default is 1,024, or the number of starts if ``y0`` has
            several.
        kappas: Values of ``kappa``, as for :func:`sdeint`. For each value, the study also includes
            the transform that uses a spline with that parameter.
        norm: "rms" for the root-mean-square error, or "mean" for the mean absolute error.
        reference: What each solve is compared with. "fine" uses an untreated solve with 16 times
            the largest number of steps. "consecutive" uses the same scheme with half as many steps.
        seed: The seed for the Brownian paths.
        progress: Whether to show a progress bar. By default it appears after a few seconds.

    Returns:
        A :class:`Study` with the errors, their confidence bands and the fitted orders of
        convergence. It prints as a table, and its ``plot()`` method draws the errors. Its key
        "ramp" stands for the default transform.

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
        >>> study = tt.convergence(Relay(), [0.1], (0, 1), steps=(16, 64))
        >>> round(float(study.errors["ramp"][-1] / study.errors["plain Euler"][-1]), 1)
        0.7
    """
    t0, t1 = read_span("span", span)
    start, paths = read_starts(y0, sde, paths)
    paths = 1024 if paths is None else paths
    equation = Equation(sde, start, None, names, None)
    with equation.preserve_state():
        equation.check_shapes(t0, start)
    assert equation.channels is not None

    def solver(count: int, chosen: Treatment | None, kappa: float | None) -> FinalStates:
        """Return a function from increments (count, paths, m) to final states (paths, d).

        It takes ``count`` steps with the ``chosen`` treatment, or plain Euler steps for None.
        """
        dt = (t1 - t0) / count

        @torch.no_grad()
        def solve(dW: np.ndarray) -> np.ndarray:
            y0 = start.expand(dW.shape[1], -1)
            bm = Increments(dW, t0, dt, start)
            if chosen is None:  # with no jumps, the wrapper only puts the model in Itô's form
                plain = transform(sde, y0, dt, jumps=[], ts=[t0, t1], names=names)
                ts = torch.tensor([t0, t1], dtype=torch.float64)
                return to_numpy(torchsde.sdeint(plain, y0.clone(), ts, bm, "euler", dt)[-1])
            ys = sdeint(
                sde, y0, [t0, t1], bm, "euler", dt,
                jumps=jumps, treatment=chosen, kappa=kappa, names=names,
            )  # fmt: skip
            return to_numpy(ys[-1])

        return solve

    rows = start.expand(paths, -1)
    treatments = (
        _applicable_treatments(sde, rows, (t0, t1), jumps, names)
        if treatment == "auto"
        else [treatment]
    )
    return run_study(
        solver, treatments, t1 - t0, equation.channels, steps=steps, paths=paths, kappas=kappas,
        norm=norm, reference=reference, seed=seed, progress=progress, together=len(start) > 1,
    )  # fmt: skip


@torch.no_grad()
def _applicable_treatments(
    sde: SDE,
    y0: Tensor,
    span: tuple[float, float],
    jumps: JumpsArgument,
    names: dict[str, str] | None,
) -> list[Treatment]:
    """Return the treatments to study by default.

    The transform and the bridge are included where they apply, provided that the automatic choice
    is one of those two. Smoothing is included if the drift has operations that can be smoothed.
    """
    equation = Equation(sde, y0, span, names, None)
    dt = (span[1] - span[0]) / TRIAL_STEPS
    if is_off(jumps):
        return ["auto"]
    treated = Preparation(equation, dt, span, Request(), jumps).dynamics(y0).treated
    treatments: list[Treatment] = []
    if treated.choice.treatment in ("transform", "bridge"):
        treatments += applicable(treated.measured)
    if treated.findings.blendable:
        treatments.append("smooth")
    return treatments or ["auto"]
