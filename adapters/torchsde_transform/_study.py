"""The convergence study for torchsde models."""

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
    """Measure torchsde's Euler error with and without each treatment, on the same paths.

    Args:
        sde, jumps, names: As for :func:`sdeint`.
        treatment: The one to study. By default, all that apply.
        y0: One start, (d,) or (1, d), for all ``paths`` (1,024 by default); or one for each.
        span: The start and end times.
        steps: The numbers of steps to try. Each must divide the largest.
        kappas: Values of κ for which to add the paper's spline.
        norm: "rms", or "mean" for the mean absolute error.
        reference: "fine" compares with an untransformed solve of 16 times the most steps, and
            "consecutive" with the same scheme at half the steps, as the paper does.
        progress: Whether to show a bar; by default, once a study has taken a few seconds.

    Returns:
        Errors, confidence bands and fitted orders, which print as a table and have ``plot()``.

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
        >>> study = tt.convergence(Relay(), [0.1], (0, 1), steps=(16, 64))
        >>> round(float(study.errors["ramp"][-1] / study.errors["plain Euler"][-1]), 1)
        0.7
    """
    (t0, t1), (start, paths) = read_span("span", span), read_starts(y0, sde, paths)
    paths = 1024 if paths is None else paths
    equation = Equation(sde, start, None, names, None)
    with equation.preserve_state():
        equation.check_shapes(t0, start)
    assert equation.channels is not None

    def solver(count: int, chosen: Treatment | None, kappa: float | None) -> FinalStates:
        dt = (t1 - t0) / count

        @torch.no_grad()
        def solve(dW: np.ndarray) -> np.ndarray:
            y0, bm = start.expand(dW.shape[1], -1), Increments(dW, t0, dt, start)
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
        _applicable(sde, rows, (t0, t1), jumps, names) if treatment == "auto" else [treatment]
    )
    return run_study(
        solver, treatments, t1 - t0, equation.channels, steps=steps, paths=paths, kappas=kappas,
        norm=norm, reference=reference, seed=seed, progress=progress, together=len(start) > 1,
    )  # fmt: skip


@torch.no_grad()
def _applicable(
    sde: SDE,
    y0: Tensor,
    span: tuple[float, float],
    jumps: JumpsArgument,
    names: dict[str, str] | None,
) -> list[Treatment]:
    """Smoothing for any drift with a switch, and the others where auto finds them affordable."""
    equation, dt = Equation(sde, y0, span, names, None), (span[1] - span[0]) / TRIAL_STEPS
    if is_off(jumps):
        return ["auto"]
    treated = Preparation(equation, dt, span, Request(), jumps).dynamics(y0).treated
    measured = treated.choice.treatment in ("transform", "bridge")
    smooth: list[Treatment] = ["smooth"] if treated.findings.blendable else []
    return (applicable(treated.measured) if measured else []) + smooth or ["auto"]
