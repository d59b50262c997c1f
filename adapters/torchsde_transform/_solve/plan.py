"""One solve by torchsde: its times, its Brownian source, and the maps of the user's states."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
import torchsde
from torch import Tensor

from sde_transform_plugin._interface import progress_bar, rounding

from .._compile import compiler_settings
from .._model.equation import Equation
from .._model.log_ratio import split
from .brownian import Fitted, Stream, seeded_tree
from .derivatives import warn_of_second_derivative
from .dynamics import Dynamics
from .options import SolverOptions
from .sampling import Sampler
from .stepped import SteppedDynamics


@dataclass(frozen=True)
class Plan:
    """A solve, ready for torchsde.

    Attributes:
        sde: What torchsde integrates: the dynamics, or the model itself if nothing is treated.
        times: float64 and on the CPU, so that steps add up and no comparison waits for a device.
        options: The keywords for ``torchsde.sdeint``.
        sampler: Keeps some of the solve's states, if they have to be checked.
    """

    sde: object
    dynamics: Dynamics | None
    y0: Tensor
    times: Tensor
    options: SolverOptions
    sampler: Sampler | None = None
    compiled: bool = False

    def run(
        self, solver: Callable[..., Any], shows_progress: bool, **more: object
    ) -> tuple[Any, ...]:
        """The results of ``solver``, which is called as ``torchsde.sdeint`` is, as the user's."""
        dynamics, sde = self.dynamics, self.sde
        if dynamics and self.compiled:
            dynamics.compile()
        if dynamics and solver is torchsde.sdeint:
            sde = dynamics.for_solver()
        with contextlib.ExitStack() as stack:
            stack.enter_context(compiler_settings(self.compiled))
            if dynamics and self.options.method in ("milstein", "log_ode"):
                stack.enter_context(autograd_available())
            if dynamics:
                stack.enter_context(self._observed(dynamics, shows_progress))
            times, options = self.times, vars(self.options)
            if dynamics:
                times = torch.from_numpy(dynamics.host_times(times.numpy()))
            if dynamics and dynamics.has_memory:
                options = options | {"extra_solver_state": None}
            result = solver(sde, self._start(), times, **options, **more)
            ys, *extras = (
                self._finish(*result) if isinstance(result, tuple) else self._finish(result)
            )
        if dynamics and solver is torchsde.sdeint and not dynamics.has_second_derivative:
            ys = warn_of_second_derivative(ys)
        return ys, *extras

    @contextlib.contextmanager
    def _observed(self, dynamics: Dynamics, shows_progress: bool) -> Iterator[None]:
        start, end, dt = float(self.times[0]), float(self.times[-1]), self.options.dt
        with progress_bar(
            round((end - start) / dt), "step", None if shows_progress else False
        ) as bar:
            dynamics.observers[:] = filter(None, [self.sampler])
            if not bar.disable:
                dynamics.observers.append(lambda t, _: bar.update(int((t - start) / dt) - bar.n))
            try:
                yield
            finally:
                dynamics.observers.clear()

    def _start(self) -> Tensor:
        if self.dynamics is None:
            return self.y0.clone()
        return self.dynamics.host_start(self.y0, self.times[0], self.options.extra_solver_state)

    def _finish(self, zs: Tensor, *extras: Any) -> tuple[Any, ...]:
        if (dynamics := self.dynamics) is None:
            return zs, *extras
        zs, memory = dynamics.outputs(zs, self.times.numpy())
        extras = (*extras[:-1], memory) if memory and self.options.extra else extras
        ys, *more = (*split(zs), *extras) if dynamics.carries_log_ratio else (zs, *extras)
        if dynamics.treated.drift.change.maps:
            later = [dynamics.to_original(zs[1:], self.times[1:])] if len(zs) > 1 else []
            ys = torch.cat([self.y0[None], *later])
        return ys, *more


@contextlib.contextmanager
def autograd_available() -> Iterator[None]:
    """Milstein's step differentiates the noise, and under ``inference_mode`` silently gets 0."""
    if not torch.is_inference_mode_enabled():
        yield
        return
    with torch.inference_mode(False), torch.no_grad():
        yield


@dataclass(frozen=True)
class Planner:
    """The checked arguments of a solve.

    Attributes:
        typed_times: The times as torchsde would have them.
        seed: Gives the seed. It is drawn only if it is needed, and then once.
    """

    equation: Equation
    y0: Tensor
    grid: np.ndarray
    typed_times: Tensor
    options: SolverOptions
    seed: Callable[[], int]
    compiled: bool

    def plan(
        self, dynamics: Dynamics | None, method: str, sampler: Sampler | None, adjoint: bool
    ) -> Plan:
        """``adjoint`` says that an adjoint method follows, torchsde's or this package's."""
        equation, y0, bm, dt = self.equation, self.y0, self.options.bm, self.options.dt
        options, times = replace(self.options, method=method), torch.from_numpy(self.grid)
        channels = equation.count_channels(self.grid[0], y0, for_host=not (dynamics or adjoint))

        def noise_shape(solved: Dynamics | Equation) -> tuple[int, int]:
            return len(y0), channels + (options.logqp and solved.noise_type == "diagonal")

        shape, slack = noise_shape(dynamics or equation), rounding(self.typed_times)
        if bm is None:
            if (
                options.adaptive
                or method == "log_ode"
                or (adjoint and not dynamics)
                or y0.is_complex()
            ):
                options = replace(
                    options, bm=seeded_tree(shape, y0, times, dt, self.seed(), method)
                )
            else:
                options = replace(options, bm=Stream(shape, y0, self.seed(), method == "srk"))
        elif tuple(bm.shape) != noise_shape(equation):
            raise ValueError(
                f"bm has shape {tuple(bm.shape)}, but this solve needs {noise_shape(equation)}."
            )

        if not dynamics and (adjoint or (bm is not None and 16 * slack <= dt)):  # as torchsde would
            if sampler is None:
                return Plan(equation.sde, None, y0, self.typed_times, options)
            sde = equation.untransformed(sampler, converts_time=False)
            return Plan(sde, None, y0, self.typed_times, replace(options, names=None), sampler)
        options = replace(
            options, names=None, bm=options.bm if bm is None else Fitted(bm, shape[1], slack)
        )
        if not dynamics:
            sde = equation.untransformed(sampler, converts_time=True)
            return Plan(sde, None, y0, times, options, sampler)
        if method == "milstein" and dynamics.needs_grad_free:
            options = replace(options, options=(options.options or {}) | {"grad_free": True})
        if isinstance(dynamics, SteppedDynamics):
            dynamics.span = float(self.grid[0]), float(self.grid[-1])
            seed = self.seed() if dynamics.is_random else 0
            dynamics.seed = seed
        dynamics.shares_expansions = True
        options = replace(options, logqp=options.logqp and not dynamics.carries_log_ratio)
        return Plan(dynamics, dynamics, y0, times, options, sampler, self.compiled)
