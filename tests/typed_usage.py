"""A user's program, for mypy alone. Each ignored line must be an error, or the check fails."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor
from typing_extensions import assert_type

import sdeint_transform as st
import torchsde_transform as tt
from sde_transform_plugin import Ensemble, Estimate, Report, Study


class Relay(torch.nn.Module):
    noise_type, sde_type = "diagonal", "ito"

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        return -y.sign()

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return torch.ones_like(y)


def drift(y: np.ndarray, t: float) -> np.ndarray:
    return -np.sign(y)


def noise(y: np.ndarray, t: float) -> np.ndarray:
    return np.eye(2)


def with_torch(model: Relay, y0: Tensor) -> None:
    assert_type(tt.sdeint(model, y0, [0, 1], dt=0.01, jumps=[0.0, tt.Threshold(y0[0, 0])]), Tensor)
    assert_type(tt.sdeint_adjoint(model, y0, [0, 1], dt=0.01, logqp=True), tuple[Tensor, Tensor])
    wrapped = assert_type(tt.transform(model, y0, 0.01, treatment="smooth"), tt.TransformedSDE)
    assert_type(wrapped.to_original(y0), Tensor)
    assert_type(wrapped.report(), Report)
    assert_type(tt.simulate(model, y0, [0, 1], stop=tt.Plane([1, -1], 0)), Ensemble[Tensor])
    assert_type(tt.expectation(model, y0, (0, 1), terminal=torch.square), Estimate)
    calls: list[Callable[[Tensor], Tensor]] = [torch.relu, torch.square]
    assert_type(tt.expectation(model, y0, (0, 1), terminal=calls, grad=True), list[Estimate])
    assert_type(tt.convergence(model, y0, (0, 1)), Study)

    tt.sdeint(model, y0, [0, 1], treatment="smoth")  # type: ignore[call-overload]
    tt.sdeint(model, y0, [0, 1], sed=0)  # type: ignore[call-overload]
    tt.transform(drift, y0)  # type: ignore[arg-type]


def with_numpy(tspan: np.ndarray) -> None:
    assert_type(st.itoEuler(drift, noise, [0.1, 0.2], tspan, jumps="auto"), np.ndarray)
    assert_type(st.transform(drift, noise, [0.1, 0.2], tspan), st.Problem)
    run = st.simulate(drift, noise, [0.1, 0.2], tspan, paths=10, executor=ThreadPoolExecutor())
    assert_type(run.ys, np.ndarray)
    assert_type(st.expectation(drift, noise, [0.1, 0.2], (0, 1), terminal=np.sum).stderr, float)

    st.itoEuler(drift, 1.0, [0.1, 0.2], tspan)  # type: ignore[arg-type]
    st.simulate(drift, noise, [0.1, 0.2], tspan, executor=4)  # type: ignore[arg-type]
