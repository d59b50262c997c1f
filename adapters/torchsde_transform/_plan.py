"""Checking a solve's arguments, and choosing its method, times and Brownian source."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sde_transform_plugin._errors import check_kappa, check_output_size, positive_number, warn
from sde_transform_plugin._jumps import declares_any, is_auto
from sde_transform_plugin._times import read_times, rounding

from ._brownian import Fitted, Stream, read_seed, seeded_tree
from ._compile import compiler_settings
from ._dynamics import Dynamics
from ._equation import Equation
from ._prepare import FACTORS, Preparation
from ._starts import read_start
from ._wrapper import TransformedSDE

_STRATONOVICH = ("midpoint", "heun", "euler_heun", "reversible_heun", "log_ode")


@dataclass(frozen=True)
class Plan:
    """A solve, ready for torchsde.

    Attributes:
        sde: What torchsde integrates: the dynamics, or the model itself if nothing jumps.
        times: float64 and on the host, so that steps add up and no comparison waits for a device.
        arguments: The keywords for ``torchsde.sdeint``.
    """

    sde: Any
    dynamics: Dynamics | None
    y0: Tensor
    times: Any
    arguments: dict[str, Any]
    compiled: bool

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            stack.enter_context(compiler_settings(self.compiled))
            if self.dynamics and self.arguments["method"] == "milstein":
                stack.enter_context(autograd_available())
            yield

    def start(self) -> Tensor:
        if self.dynamics is None:
            return self.y0.clone()
        return self.dynamics.to_transformed(self.y0, self.times[0]).clone()

    def finish(self, zs: Tensor) -> Tensor:
        if self.dynamics is None:
            return zs
        if len(zs) == 1:
            return self.y0[None].clone()
        return torch.cat([self.y0[None], self.dynamics.to_original(zs[1:], self.times[1:])])


@contextlib.contextmanager
def autograd_available() -> Iterator[None]:
    """Milstein's step differentiates the noise, and under ``inference_mode`` silently gets 0."""
    if not torch.is_inference_mode_enabled():
        yield
        return
    with torch.inference_mode(False), torch.no_grad():
        yield


def make_plan(
    sde: Any, y0: Any, ts: Any, host: dict[str, Any], ours: dict[str, Any], adjoint: bool = False
) -> Plan:
    """Plan a solve from torchsde's keywords (``host``) and this package's.

    ``adjoint`` says that a model without jumps is bound for torchsde's own adjoint.
    """
    coarse = torch.is_tensor(y0) and y0.dtype in (torch.float16, torch.bfloat16)
    if coarse and not declares_any(ours["jumps"]) and ours["seed"] is None:
        if is_auto(ours["jumps"]):
            warn(f"{y0.dtype} is too coarse to search for jumps. Use float32, or pass jumps=[].")
        return Plan(sde, None, y0, ts, host, False)
    bm, dt = host["bm"], positive_number("dt", host["dt"])
    y0, grid = read_start(y0, sde, bm), read_times("ts", ts, dt)
    _check(sde, y0, grid, dt, host, ours)

    equation = Equation(sde, y0, ts, host["names"], None if bm is None else bm.shape[-1])
    preparation = Preparation(equation, dt, (grid[0], grid[-1]), check_kappa(ours["kappa"]))
    dynamics, method = _dynamics_and_method(preparation, y0, ours["jumps"], host)
    arguments, times = host | {"method": method, "dt": dt}, torch.from_numpy(grid)

    def noise_shape(solved: Any) -> tuple[int, int]:
        assert equation.channels is not None
        return len(y0), equation.channels + (host["logqp"] and solved.noise_type == "diagonal")

    shape = noise_shape(dynamics or equation)
    if bm is None:
        seed = read_seed(ours["seed"])
        if host["adaptive"] or method == "log_ode" or (adjoint and not dynamics):
            arguments["bm"] = seeded_tree(shape, y0, times, dt, seed, method)
        else:
            arguments["bm"] = Stream(shape, y0, seed, method == "srk")
    elif tuple(bm.shape) != noise_shape(equation):
        raise ValueError(
            f"bm has shape {tuple(bm.shape)}, but this solve needs {noise_shape(equation)}."
        )

    typed = ts if torch.is_tensor(ts) else times.to(y0)
    slack = rounding(typed)
    if not dynamics and (adjoint or (bm is not None and 16 * slack <= dt)):
        return Plan(sde, None, y0, typed, arguments, False)  # exactly what torchsde would do
    arguments |= {"names": None} | ({} if bm is None else {"bm": Fitted(bm, shape[1], slack)})
    if not dynamics:
        return Plan(equation.untransformed(), None, y0, times, arguments, False)
    if method == "milstein" and dynamics.needs_grad_free:
        arguments["options"] = (host["options"] or {}) | {"grad_free": True}
    if ours["compile"]:
        dynamics.compile()
    return Plan(dynamics, dynamics, y0, times, arguments, ours["compile"])


def _check(
    sde: Any, y0: Tensor, grid: np.ndarray, dt: float, host: dict[str, Any], ours: dict[str, Any]
) -> None:
    if isinstance(sde, TransformedSDE):
        raise TypeError(
            "This SDE is transformed already. Pass the original model, wrapped.sde, or solve the "
            "wrapper with torchsde.sdeint."
        )
    check_output_size((len(grid), *y0.shape), "Ask for fewer times in ts, or fewer paths at once.")
    if (grid + dt == grid).any():
        raise ValueError(f"dt={dt:g} is too small to advance from t={grid[-1]:g}. Use a larger dt.")
    if host["bm"] is not None and ours["seed"] is not None:
        raise ValueError("Both bm= and seed= were given, but bm fixes the noise. Drop one of them.")
    methods = [*FACTORS, *_STRATONOVICH]
    if host["method"] not in (None, *methods):
        raise ValueError(f"method must be one of {methods}, got {host['method']!r}.")


def _dynamics_and_method(
    preparation: Preparation, y0: Tensor, jumps: Any, host: dict[str, Any]
) -> tuple[Dynamics | None, str]:
    """The dynamics are None if nothing is transformed."""
    with autograd_available():
        factor = FACTORS.get(host["method"], FACTORS["euler"])
        made = preparation.dynamics(y0, jumps, factor)
        dynamics = made if made.transform.change.stages else None
        method = _choose_method(host, preparation.equation, dynamics)
        if dynamics and FACTORS[method] != factor:
            dynamics = preparation.dynamics(y0, jumps, FACTORS[method])
    if message := made.transform.warning():
        warn(message)
    return dynamics, method


def _choose_method(host: dict[str, Any], equation: Equation, dynamics: Dynamics | None) -> str:
    method, stratonovich = host["method"], equation.sde_type == "stratonovich"
    label = (dynamics or equation).noise_type
    if method is None and stratonovich and dynamics is None:
        return "midpoint"
    if method is None:
        # Adaptive steps need a method of order 1 to converge to the right process.
        return "milstein" if host["adaptive"] and label != "general" else "euler"
    if dynamics is None:
        return method
    if method in _STRATONOVICH and not stratonovich:
        raise ValueError(f"{method} is for Stratonovich models. Use euler, milstein or srk.")
    if method in _STRATONOVICH:
        substitute = "euler" if label == "general" else "milstein"
        warn(
            f"{method} cannot solve the transformed SDE, which is in Itô's form, so {substitute} "
            "solves that instead. Name euler, milstein or srk to choose yourself."
        )
        return substitute
    if method != "euler" and label == "general":
        warn(
            f"{method} cannot solve the transformed SDE, whose noise is general, so euler does "
            f"instead. Name euler to agree, or pass jumps=[] for {method} without the transform."
        )
        return "euler"
    return method
