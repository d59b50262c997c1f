"""Reproduce torchsde's Euler solve in a compiled kernel. This implements ``compile=True``.

The kernel gets the same treatment of the jumps, the same step times and the same random numbers as
the uncompiled solve, so both give the same paths. ``CompiledSolve`` takes the steps, a *segment* of
consecutive steps at a time.
"""

from __future__ import annotations

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import cast

import numpy as np
import torch
from torch import Tensor

from sde_transform_plugin._interface import (
    SAMPLED_TIMES,
    CompiledSolve,
    Grid,
    Scheme,
    like,
    needs_grad,
    warn,
)

from .._solve.brownian import Stream
from .._solve.derivatives import (
    is_in_another_mode,
    outside_checkpoint,
    recording,
)
from .._solve.plan import Plan
from .._solve.solve import Solve
from .._solve.stepped import SteppedDynamics
from .gradients import with_gradient
from .host import TorchHost


def solve_in_kernel(solve: Solve, plan: Plan, draws_again: bool) -> Tensor | None:
    """Return the paths (times, batch, d), or None if the solve cannot be compiled.

    ``draws_again`` says that the backward pass can get the same increments from the Brownian motion
    again. Otherwise they are stored for it.
    """
    if not _is_plain_euler(plan):
        return None
    dynamics = plan.dynamics or solve.untreated_dynamics()
    y0 = plan.y0
    if dynamics.equation.copies_state or not solve.behaviour(dynamics).is_pure:
        return None
    if plan.dynamics is None and dynamics.equation.sde_type != "ito":
        return None  # let torchsde raise its error: its Euler method is only for Itô equations
    grid = _grid_of(plan)
    differentiates = torch.is_grad_enabled()
    host = TorchHost(dynamics, differentiates, shares_graph=False)
    with recording(differentiates):
        stepped = dynamics if isinstance(dynamics, SteppedDynamics) else None
        scheme = stepped.scheme if stepped else Scheme.of(dynamics.treated)
        times = plan.times.double().numpy()
        compiled = CompiledSolve.of(dynamics.treated, scheme, host, grid, times, y0)
    if isinstance(compiled, str):  # the reason why it cannot be compiled
        return None
    is_trained = needs_grad(compiled.starts) or needs_grad(compiled.trained)
    if is_trained and plan.dynamics is not None:
        with outside_checkpoint():
            solve.known.warn_of_gradients(dynamics)

    def watch(n: int, z: np.ndarray) -> None:
        """Record the states before step ``n``, which are later checked for overlooked jumps."""
        assert plan.sampler is not None
        plan.sampler(torch.tensor(grid.time(float(n)), dtype=torch.float64), like(z, y0))

    watched = range(0, grid.steps, _sampling_stride(grid.steps)) if plan.sampler else ()
    keeps = "nothing"  # what is stored for the backward pass
    if is_trained:
        keeps = "states" if draws_again else "everything"
    try:
        ys, message = compiled.run(_Draws(plan, grid, stepped), keeps, watched, watch)
    except _TrainedNoiseError:
        return None
    if message:
        warn(message)
    ys[0] = y0.detach()
    if not is_trained:
        return cast(Tensor, ys)
    return with_gradient(compiled, host, [ys], [compiled.starts, compiled.trained])[0]


def _is_plain_euler(plan: Plan) -> bool:
    """Return whether the solve takes fixed Euler steps on a CPU, and returns only the paths."""
    options, y0 = plan.options, plan.y0
    logqp = options.logqp or (plan.dynamics is not None and plan.dynamics.carries_log_ratio)
    if logqp or options.extra or options.extra_solver_state or len(plan.times) < 2:
        return False
    supported_start = y0.is_cpu and y0.dtype in (torch.float32, torch.float64)
    fixed_euler = options.method == "euler" and not options.adaptive
    return supported_start and fixed_euler and not is_in_another_mode()


def _grid_of(plan: Plan) -> Grid:
    """Return the steps that torchsde would take, including its rounding errors.

    torchsde accumulates ``dt`` in the dtype of the times, and shortens the last step.
    """
    times, dt = plan.times.numpy(), plan.options.dt
    start, end = (plan.dynamics.solver_times(times) if plan.dynamics else times)[[0, -1]]
    count = math.ceil((end - start) / dt)
    spare = count // 4 + 2  # rounding may make the steps shorter than dt
    sums = np.add.accumulate(np.append(start, np.full(count + spare, dt)).astype(times.dtype))
    ends = np.append(sums[sums < end], end)
    return Grid.through(ends, dt, np.diff(ends).astype(float))


def _sampling_stride(steps: int) -> int:
    """Return the spacing, a power of 2, of the steps that an uncompiled solve would record."""
    return 1 << (math.ceil(steps / SAMPLED_TIMES) - 1).bit_length()


class _TrainedNoiseError(Exception):
    """The Brownian motion requires a gradient, which the kernel cannot compute."""


@dataclass
class _Draws:
    """Returns the uncompiled solve's random numbers for a range of steps.

    The result is a tuple of arrays (steps, paths, numbers per step): the standardised Brownian
    increments, and then the effects' normal and exponential draws if they need any.

    Attributes:
        stepped: The dynamics, if they compute whole steps themselves. Such steps may need further
            random numbers besides the Brownian increments.
        marks: If the increments come from this package's ``Stream``, its saved state at the first
            step of each segment. The backward pass rewinds the stream to those states.
    """

    plan: Plan
    grid: Grid
    stepped: SteppedDynamics | None
    marks: dict[int, tuple[float, object]] = field(default_factory=dict)

    def __call__(self, numbers: range) -> tuple[np.ndarray, ...]:
        if self.stepped is None or not self.stepped.is_random:
            return (self._normals(numbers).numpy(),)
        times = [float(self.grid.time(float(n))) for n in numbers]
        # Each of the two random generators uses only one core, so run them in parallel.
        with ThreadPoolExecutor(1) as pool:
            further = pool.submit(self.stepped.effect_draws, times, self.plan.y0)
            return tuple(part.numpy() for part in (self._normals(numbers), *further.result()))

    def _normals(self, numbers: range) -> Tensor:
        """Return the Brownian increments divided by √(step length), (steps, paths, m)."""
        bm, grid = self.plan.options.bm, self.grid
        assert bm is not None
        if isinstance(bm, Stream):
            bm.rewind(self.marks.setdefault(numbers.start, bm.mark()))
            return bm.standard_normals(len(numbers))
        ends = [grid.time(float(n)) for n in range(numbers.start, numbers.stop + 1)]
        times = torch.tensor(ends, dtype=self.plan.times.dtype).unbind()
        normals = self.plan.y0.new_empty(len(numbers), *bm.shape)
        for k, n in enumerate(numbers):
            if (increment := bm(times[k], times[k + 1])).requires_grad and torch.is_grad_enabled():
                raise _TrainedNoiseError
            torch.div(increment, math.sqrt(grid.length(float(n))), out=normals[k])
        return normals
