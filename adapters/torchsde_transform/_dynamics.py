"""The transformed SDE at fixed parameter values, in torchsde's interface."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

import torch
from torch import Tensor

from sde_transform_plugin._errors import warn
from sde_transform_plugin._maps.change import Change
from sde_transform_plugin._maps.flat import Flat
from sde_transform_plugin._maps.timed import Timed
from sde_transform_plugin._maps.varying import Varying
from sde_transform_plugin._model import as_matrix
from sde_transform_plugin._paths import map_states
from sde_transform_plugin._transform import Transform

from ._compile import compiled
from ._doubts import logqp_doubts, path_doubts
from ._equation import Equation
from ._find.declare import ReplayedOffset


def _coefficients(change: Change, model: Any, t: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
    return change.coefficients(model, t, z)


class Dynamics:
    """What torchsde's solvers call.

    It has no ``g_prod`` on purpose: torchsde would try one out on global random numbers.
    """

    sde_type = "ito"

    def __init__(self, equation: Equation, transform: Transform, untied: bool) -> None:
        self.equation, self.transform = equation, transform
        self.noise_type = self._narrowest_label()
        self._change, self._ito = transform.change, transform.ito
        self._evaluate: Callable[..., Any] = _coefficients
        self._untied = untied
        self._unchecked = {"drift", "logqp"}

    def compile(self) -> None:
        stages = self._change.stages
        if any(isinstance(stage, (Timed, Varying)) for stage in stages):
            warn(
                "compile=True is ignored: the work near a curved surface, or a jump that varies, "
                "depends on the data and cannot be captured in a graph."
            )
        elif any(
            isinstance(s, Flat) and isinstance(s.level.offset, ReplayedOffset) for s in stages
        ):
            warn(
                "compile=True is ignored: a moving jump that was found is followed by replaying "
                "the drift. Declare it, as Threshold(lambda t: ...), to have it compiled."
            )
        else:
            self._evaluate = compiled(_coefficients, self.equation.sde)

    def f_and_g(self, t: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        if self.equation.copies_state:
            self._follow_writes(t, z)
        mu, sigma = self._evaluate(self._change, self._ito, t, z)
        if mu.requires_grad and "drift" in self._unchecked:
            self._unchecked.remove("drift")
            self._warn(path_doubts(self.transform, self._untied))
        return mu, self._labelled(sigma)

    def f(self, t: Tensor, z: Tensor) -> Tensor:
        return self.f_and_g(t, z)[0]

    def g(self, t: Tensor, z: Tensor) -> Tensor:
        if z.requires_grad and (self.needs_grad_free or torch.is_inference_mode_enabled()):
            self._refuse_faulty_milstein()
        return self._labelled(self._change.diffusion(self.equation.g, t, z))

    def h(self, t: Tensor, z: Tensor) -> Tensor:
        """The prior drift in the new variables, which leaves the log-ratio as it was."""
        x, push = self._change.expand(t, z)
        prior, sigma = self.equation.h(t, x), self.equation.g(t, x)
        if self.equation.sde_type == "stratonovich":
            prior = prior + self.transform.noise_derivative.ito_correction(t, x, sigma)
        prior = push(prior, sigma)[0]
        assert prior is not None
        if prior.requires_grad and "logqp" in self._unchecked and self._change.stages:
            self._unchecked.remove("logqp")
            self._warn(logqp_doubts(self.transform, self.equation))
        return prior

    def to_transformed(self, y: Tensor, t: Any) -> Tensor:
        return self._map(self._change.transformed, y, t)

    def to_original(self, z: Tensor, t: Any) -> Tensor:
        return self._map(self._change.original, z, t)

    def _warn(self, doubts: Iterator[str]) -> None:
        with self.equation.traceless():
            message = " ".join(doubts)
        if message:
            warn(message)

    def _map(self, function: Callable[..., Tensor], states: Tensor, t: Any) -> Tensor:
        rows, d = self.transform.probes.starts.shape
        fixed = self.transform.probes.model.fixed_rows
        if states.ndim < 2 or states.shape[-1] != d or (fixed and states.shape[-2] != rows):
            raise ValueError(
                f"The states have shape {tuple(states.shape)}, but must have "
                f"(..., {rows if fixed else 'batch'}, {d})."
            )
        stacked = states.reshape(-1, *states.shape[-2:])
        return map_states(self.transform, function, stacked, t).reshape(states.shape)

    def _narrowest_label(self) -> str:
        label, change = self.equation.noise_type, self.transform.change
        if not change.stages or label == "scalar":
            return label
        if label == "diagonal":
            return "general" if change.mixes else label
        if self.equation.channels == 1:
            return "scalar"
        noise = self.transform.noise if label == "additive" and not change.mixes else None
        return "diagonal" if noise and noise.square_diagonal else "general"

    def _labelled(self, sigma: Tensor) -> Tensor:
        if self.noise_type == "diagonal":
            return sigma if sigma.ndim == 2 else sigma.diagonal(dim1=1, dim2=2)
        return as_matrix(sigma) if sigma.ndim == 2 else sigma

    @property
    def needs_grad_free(self) -> bool:
        """Whether torchsde's Milstein step, which transposes the noise's Jacobian, would err."""
        return self.noise_type == "scalar" and self.transform.probes.starts.shape[1] > 1

    def _refuse_faulty_milstein(self) -> None:
        if called_from("torchsde._core.methods.milstein", "g_prod_and_gdg_prod"):
            raise ValueError(
                "torchsde's Milstein method is silently wrong under inference_mode, and for scalar "
                'noise in more than one dimension. Pass options={"grad_free": True}, or use '
                "torchsde_transform.sdeint, which sees to it."
            )

    def _follow_writes(self, t: Tensor, z: Tensor) -> None:
        """A model that writes into its argument moves torchsde's state, so move ours alike."""
        x = self._change.original(t, z.clone())
        written = x.clone()
        self.equation.raw("f_and_g", t, written)
        moved = (written != x).any(-1, keepdim=True)
        z.copy_(torch.where(moved, self._change.transformed(t, written), z))


def called_from(module: str, function: str = "") -> bool:
    """Whether the call stack passes through ``module``, and a function with such a name."""
    modules, functions = set(), set()
    frame: FrameType | None = sys._getframe()
    while frame:
        modules.add(frame.f_globals.get("__name__"))
        functions.add(frame.f_code.co_name)
        frame = frame.f_back
    return module in modules and any(name.startswith(function) for name in functions)
