"""The term that torchsde returns for ``logqp=True``, as an extra coordinate of the SDE.

The term is the time integral of |σ⁻¹(μ − h)|²/2, where μ is the drift, σ the noise and h the prior
drift. If μ or h jumps, the integrand can jump too. Appending the integral to the state makes the
integrand part of the drift, so its jumps are found and treated in the same way.
"""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor

from .equation import Equation

_LEAST_NOISE = 1e-7
"""The smallest magnitude of diagonal noise to divide by. torchsde uses the same limit."""


def integrand(mu: Tensor, prior: Tensor, sigma: Tensor) -> Tensor:
    """Return |σ⁻¹(μ − h)|²/2 for each path, in the shape (batch, 1).

    ``mu`` and ``prior`` (h) have the shape (batch, d). ``sigma`` has the shape (batch, d) for
    diagonal noise, and (batch, d, m) otherwise.
    """
    if sigma.ndim == 2:
        squares = (mu - prior) ** 2 / (sigma * sigma).clamp(min=_LEAST_NOISE**2)
    else:
        squares = (torch.linalg.pinv(sigma) @ (mu - prior)[..., None])[..., 0] ** 2
    return 0.5 * squares.sum(1, keepdim=True)


def with_log_ratio(equation: Equation) -> Equation:
    """Return the equation with the ``logqp`` term as an additional last coordinate."""

    def f_and_g(t: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        y = state[:, :-1]
        mu, sigma = equation.raw.separately(t, y)
        return torch.cat([mu, integrand(mu, equation.raw.h(t, y), sigma)], 1), _padded_noise(sigma)

    joint = equation.derived(
        f_and_g=f_and_g, g=lambda t, y: _padded_noise(equation.raw.g(t, y[:, :-1]))
    )
    joint.carries_log_ratio = True
    return joint


def _padded_noise(sigma: Tensor) -> Tensor:
    """Append a noise of zero for the extra coordinate."""
    return F.pad(sigma, (0, 1) if sigma.ndim == 2 else (0, 0, 0, 1))


def padded(y: Tensor) -> Tensor:
    """Append the initial value 0 of the ``logqp`` term to the states ``y`` (batch, d)."""
    return F.pad(y, (0, 1))


def split(states: Tensor) -> tuple[Tensor, Tensor]:
    """Split ``states`` (times, batch, d + 1) into the two results that torchsde returns.

    These are the paths (times, batch, d) and the term's increments (times − 1, batch).
    """
    return states[..., :-1], states[..., -1].diff(dim=0)
