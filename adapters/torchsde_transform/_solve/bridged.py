"""An SDE whose steps see their own noise, in torchsde's interface."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import cast

import torch
from torch import Tensor

from sde_transform_plugin import _tolerances as tolerances
from sde_transform_plugin._model import kick
from sde_transform_plugin._treat.scheme import Scheme, StepStart
from sde_transform_plugin._treat.transform.map import rebuilt
from sde_transform_plugin._treat.treated import Treated

from .._compile import compiled
from .._model.equation import Equation
from .._model.log_ratio import integrand
from .dynamics import AfterTheCheck, Dynamics


def _move(scheme: Scheme, t: Tensor, y: Tensor, h: float, dW: Tensor) -> Tensor:
    return cast(Tensor, scheme.move(t, scheme.evaluate(t, y), h, dW).move)


class BridgedDynamics(Dynamics):
    """torchsde's Euler hands each increment to ``f_and_g_prod``, which makes the step's move.

    Other solvers get the drift of a step without noise, which is the model smoothed.

    Attributes:
        end: The time at which the solve ends, after a step that may be shorter.
    """

    end = float("inf")

    def __init__(self, equation: Equation, treated: Treated, untied: bool = False) -> None:
        super().__init__(equation, treated, untied)
        self._scheme, self._move = Scheme.of(treated), cast(Callable[..., Tensor], _move)

    def with_tensors(self, swap: Callable[[object], object]) -> Dynamics:
        other = copy.copy(self)
        other._scheme = rebuilt(self._scheme, swap)
        return other

    def compile(self) -> None:
        if self.why_not_compiled():
            super().compile()
        else:
            self._move = compiled(_move, self.equation.sde)

    def why_not_compiled(self) -> str:
        moves = self._scheme.moves
        return "the bridge follows a jump that moves or varies in time step by step" * moves

    def for_solver(self) -> AfterTheCheck:
        checked = {"f": self._shaped_drift, "g": self._shaped_noise}
        return AfterTheCheck(self, {"f_and_g_prod": self._whole_move}, checked)

    def f_and_g(self, t: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        mu, sigma = self._drift_with(t, z, None)
        return mu, self._labelled(sigma)

    def f_and_g_prod(self, t: Tensor, z: Tensor, dW: Tensor) -> tuple[Tensor, Tensor]:
        """For a solver whose step is unknown. It is right at any, and best at the matched one."""
        mu, sigma = self._drift_with(t, z, dW)
        return mu, kick(sigma, dW)

    def _drift_with(self, t: Tensor, z: Tensor, dW: Tensor | None) -> tuple[Tensor, Tensor]:
        start, dt = self._start(t, z), self.treated.probes.dt
        sigma = cast(Tensor, start.sigma)
        dW = sigma.new_zeros(len(z), sigma.shape[-1]) if dW is None else dW
        move = self._scheme.move(t, start, dt, dW).move
        return self._checked((move - kick(sigma, dW)) / dt), sigma

    def _start(self, t: Tensor, z: Tensor) -> StepStart:
        if self.equation.copies_state:
            self._follow_writes(t, z)
        return self._scheme.evaluate(t, z)

    def _whole_move(self, t: Tensor, z: Tensor, dW: Tensor) -> tuple[float, Tensor]:
        now, dt = float(t), self.treated.probes.dt
        if self.on_step is not None:
            self.on_step(now)
        h = dt if self.end - now > (1 - tolerances.ON_GRID) * dt else self.end - now
        if not (self.carries_log_ratio or self.equation.copies_state or self.equation.on_trial):
            return 0.0, self._checked(self._move(self._scheme, t, z, h, dW))
        d = self.treated.probes.starts.shape[1]
        start = self._start(t, z[:, :d])
        move, correction = self._scheme.move(t, start, h, dW[:, : start.sigma.shape[-1]])
        if self.carries_log_ratio and correction is not None:
            term = self._log_ratio(t, cast(Tensor, start.x)) + correction(self._log_ratio)
            move = torch.cat([cast(Tensor, move), h * term[:, None]], 1)
        return 0.0, self._checked(cast(Tensor, move))

    def _log_ratio(self, t: Tensor, x: Tensor) -> Tensor:
        mu, sigma = self.equation.f_and_g(t, x)
        return integrand(mu, self.equation.h(t, x), sigma)[:, 0]

    def _shaped_drift(self, t: Tensor, z: Tensor) -> Tensor:
        """torchsde calls f and g once, for their shapes."""
        return z

    def _shaped_noise(self, t: Tensor, z: Tensor) -> Tensor:
        return z if self.noise_type == "diagonal" else z[..., None].expand(-1, -1, self._channels)

    @property
    def _channels(self) -> int:
        assert self.equation.channels is not None
        return self.equation.channels


def dynamics_of(equation: Equation, treated: Treated, untied: bool = False) -> Dynamics:
    return (Dynamics if treated.bridge is None else BridgedDynamics)(equation, treated, untied)
