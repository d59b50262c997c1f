"""Setting up and running one solve by torchsde.

By this stage the model's jumps have been found and treated. :class:`Planner` chooses the Brownian
motion, the times and the options, and returns them as a :class:`Plan`. The plan maps the initial
states to the solver's variables, runs the solver, and maps the paths back.
"""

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
    """Everything that torchsde needs for one solve.

    Attributes:
        sde: The SDE that torchsde integrates: ``dynamics``, or the user's model or a proxy of it.
        dynamics: The treated SDE, or None if the model is solved unchanged.
        y0: The initial states in the model's own variables, of shape (batch, d).
        times: The output times. They are normally float64 and on the CPU, so that adding up the
            steps is accurate and comparing times never waits for a GPU. They keep the user's dtype
            where the solve has to match torchsde's exactly.
        options: The keyword arguments for ``torchsde.sdeint``.
        sampler: Collects some of the solve's states, if they must be checked for missed jumps.
        compiled: Whether to compile the treated SDE with ``torch.compile``.
    """

    sde: object
    dynamics: Dynamics | None
    y0: Tensor
    times: Tensor
    options: SolverOptions
    sampler: Sampler | None = None
    compiled: bool = False

    def run(
        self, solver: Callable[..., Any], shows_progress: bool, **keywords: object
    ) -> tuple[Any, ...]:
        """Run ``solver``, and return the paths in the model's variables and any other results.

        ``solver`` is called like ``torchsde.sdeint``, with the additional ``keywords``.
        """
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
                times = torch.from_numpy(dynamics.solver_times(times.numpy()))
            if dynamics and dynamics.has_memory:
                # `_start` puts the user's `extra_solver_state` into the initial states instead.
                options = options | {"extra_solver_state": None}
            result = solver(sde, self._start(), times, **options, **keywords)
            ys, *extras = (
                self._finish(*result) if isinstance(result, tuple) else self._finish(result)
            )
        if dynamics and solver is torchsde.sdeint and not dynamics.has_second_derivative:
            ys = warn_of_second_derivative(ys)
        return ys, *extras

    @contextlib.contextmanager
    def _observed(self, dynamics: Dynamics, shows_progress: bool) -> Iterator[None]:
        """Inside this context, each call of the drift updates the sampler and progress bar."""
        start, end, dt = float(self.times[0]), float(self.times[-1]), self.options.dt
        steps = round((end - start) / dt)
        with progress_bar(steps, "step", None if shows_progress else False) as bar:
            dynamics.observers[:] = [self.sampler] if self.sampler else []
            if not bar.disable:
                dynamics.observers.append(lambda t, _: bar.update(int((t - start) / dt) - bar.n))
            try:
                yield
            finally:
                dynamics.observers.clear()

    def _start(self) -> Tensor:
        """Return the initial states for the solver."""
        if self.dynamics is None:
            return self.y0.clone()
        return self.dynamics.solver_start(self.y0, self.times[0], self.options.extra_solver_state)

    def _finish(self, zs: Tensor, *extras: Any) -> tuple[Any, ...]:
        """Convert the solver's states ``zs`` (times, batch, columns) to the user's results."""
        if (dynamics := self.dynamics) is None:
            return zs, *extras
        zs, memory = dynamics.outputs(zs, self.times.numpy())
        if memory and self.options.extra:
            # Return what events and stops have stored about each path as the solver's state.
            extras = (*extras[:-1], memory)
        ys = zs
        if dynamics.carries_log_ratio:
            ys, log_ratio = split(zs)
            extras = (log_ratio, *extras)
        if dynamics.treated.drift.change.maps:
            # The first output is y0 itself. Mapping it there and back would add rounding error.
            later = [dynamics.to_original(zs[1:], self.times[1:])] if len(zs) > 1 else []
            ys = torch.cat([self.y0[None], *later])
        return ys, *extras


@contextlib.contextmanager
def autograd_available() -> Iterator[None]:
    """Replace ``inference_mode``, if it is active, by ``no_grad`` inside this context.

    Code can then enable gradients locally. Milstein's method does so to differentiate the noise,
    and under ``inference_mode`` it would silently get a derivative of 0.
    """
    if not torch.is_inference_mode_enabled():
        yield
        return
    with torch.inference_mode(False), torch.no_grad():
        yield


@dataclass(frozen=True)
class Planner:
    """The checked arguments of a call, from which a :class:`Plan` is made for each solve.

    Attributes:
        grid: The output times in float64.
        typed_times: The output times in the dtype and on the device that torchsde would use.
        seed: A function that returns the seed. A random seed is drawn on the first call only, so it
            is not drawn unless it is needed, and a repeated solve gets the same noise.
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
        """Return the plan for solving ``dynamics``, or the unchanged model if that is None.

        ``adjoint`` says whether the backward pass will use an adjoint method, which is torchsde's
        for an unchanged model and this package's otherwise.
        """
        equation, y0, bm, dt = self.equation, self.y0, self.options.bm, self.options.dt
        options = replace(self.options, method=method)
        times = torch.from_numpy(self.grid)
        channels = equation.count_channels(self.grid[0], y0, for_solver=not (dynamics or adjoint))

        def noise_shape(sde: Dynamics | Equation) -> tuple[int, int]:
            # torchsde adds a coordinate for `logqp`, and diagonal noise needs a channel for it.
            if options.logqp and sde.noise_type == "diagonal":
                return len(y0), channels + 1
            return len(y0), channels

        shape = noise_shape(dynamics or equation)
        time_rounding = rounding(self.typed_times)
        if bm is None:
            uses_torchsde_adjoint = adjoint and not dynamics
            if options.adaptive or method == "log_ode" or uses_torchsde_adjoint or y0.is_complex():
                tree = seeded_tree(shape, y0, times, dt, self.seed(), method)
                options = replace(options, bm=tree)
            else:
                stream = Stream(shape, y0, self.seed(), space_time=method == "srk")
                options = replace(options, bm=stream)
        elif tuple(bm.shape) != noise_shape(equation):
            raise ValueError(
                f"bm has shape {tuple(bm.shape)}, but this solve needs {noise_shape(equation)}."
            )

        # For an unchanged model, keep the user's times so that the result is exactly torchsde's.
        # This is done if torchsde's adjoint is used, or if the user gave `bm` and the rounding
        # error of the times is well below dt.
        if not dynamics and (adjoint or (bm is not None and 16 * time_rounding <= dt)):
            if sampler is None:
                return Plan(equation.sde, None, y0, self.typed_times, options)
            sde = equation.untransformed(sampler, converts_time=False)
            return Plan(sde, None, y0, self.typed_times, replace(options, names=None), sampler)

        # From here on, the times are float64 and the SDE's methods have their standard names.
        options = replace(options, names=None)
        if bm is not None:
            options = replace(options, bm=Fitted(bm, shape[1], time_rounding))
        if not dynamics:
            sde = equation.untransformed(sampler, converts_time=True)
            return Plan(sde, None, y0, times, options, sampler)

        if method == "milstein" and dynamics.needs_grad_free:
            options = replace(options, options=(options.options or {}) | {"grad_free": True})
        if isinstance(dynamics, SteppedDynamics):
            dynamics.span = float(self.grid[0]), float(self.grid[-1])
            dynamics.seed = self.seed() if dynamics.is_random else 0
        dynamics.shares_expansions = True
        # If the dynamics integrate the `logqp` term themselves, torchsde must not do so too.
        options = replace(options, logqp=options.logqp and not dynamics.carries_log_ratio)
        return Plan(dynamics, dynamics, y0, times, options, sampler, self.compiled)
