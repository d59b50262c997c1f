"""The test models, written once for both hosts, and a fine untransformed solve as the truth."""

import array
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch
import torchsde

from sde_transform_plugin import Plane, Surface, Threshold

B = 0.895635


def lib(y):
    return torch if torch.is_tensor(y) else np


def const(values, y):
    return y.new_tensor(np.asarray(values)) if torch.is_tensor(y) else np.asarray(values)


def pair(*columns):
    return lib(columns[0]).stack(columns, -1)


def step(condition, y):
    return condition.to(y.dtype) if torch.is_tensor(y) else condition * 1.0


class SDE(torch.nn.Module):
    """A torchsde model from two functions, with keyword arguments as its parameters."""

    def __init__(self, f, g=None, noise_type="diagonal", sde_type="ito", **parameters):
        super().__init__()
        self.noise_type, self.sde_type = noise_type, sde_type
        self.drift, self.diffusion = f, g
        for name, value in parameters.items():
            setattr(self, name, torch.nn.Parameter(torch.as_tensor(value, dtype=torch.float64)))

    def f(self, t, y):
        return self.drift(self, t, y)

    def g(self, t, y):
        return torch.ones_like(y) if self.diffusion is None else self.diffusion(self, t, y)


def minus_sign(model, t, y):
    return -torch.sign(y)


class Bang(torch.nn.Module):
    """dX = −θ·sign(X − b) dt + σ dW."""

    noise_type, sde_type = "diagonal", "ito"

    def __init__(self, b=0.0, theta=1.0, sigma=1.0, dtype=torch.float64):
        super().__init__()
        self.b, self.theta, self.sigma = (
            torch.nn.Parameter(torch.as_tensor(value, dtype=dtype)) for value in (b, theta, sigma)
        )

    def f(self, t, y):
        return -self.theta * torch.sign(y - self.b)

    def g(self, t, y):
        return self.sigma.expand_as(y)


class Increments(torchsde.BaseBrownian):
    """A Brownian motion on [0, end] from given increments (steps, paths, m)."""

    levy_area_approximation, device = "space-time", torch.device("cpu")
    dtype = shape = None

    def __init__(self, dW, end=1.0, dtype=torch.float64):
        self.path = np.concatenate([0 * dW[:1], dW.cumsum(0)])
        self.dt, self.dtype, self.shape = end / len(dW), dtype, dW.shape[1:]

    def __call__(self, ta, tb=None, return_U=False, return_A=False):
        piece = self.path[round(float(ta) / self.dt) : round(float(tb) / self.dt) + 1]
        increment = torch.tensor(piece[-1] - piece[0], dtype=self.dtype)
        if not return_U:
            return increment
        area = self.dt * ((piece[1:] + piece[:-1]) / 2 - piece[0]).sum(0)
        return increment, torch.tensor(area, dtype=self.dtype)

    def __repr__(self):
        return "Increments"


def unseen(f):
    """The same function of (y, t), but out of any trace's sight."""
    return lambda y, t: f(np.reshape(array.array("d", np.ravel(y)), np.shape(y))[()], t)


def coarsen(dW, steps):
    return dW.reshape(steps, -1, *dW.shape[1:]).sum(1)


def rms(error):
    return float(np.sqrt((np.asarray(error) ** 2).sum(-1).mean()))


def full(value, paths=8, dtype=torch.float64):
    return torch.tensor(np.tile(value, (paths, 1)), dtype=dtype)


@dataclass(frozen=True)
class Case:
    """μ(t, y) and σ(t, y) on states (..., d) of either library."""

    mu: Callable
    sigma: Callable
    y0: list
    jumps: list = field(default_factory=list)
    noise: str = "diagonal"
    end: float = 1.0
    calculus: str = "ito"

    def torch_model(self):
        return SDE(
            lambda _, t, y: self.mu(t, y),
            lambda _, t, y: self.sigma(t, y),
            self.noise,
            self.calculus,
        )

    def f(self, y, t):
        return self.mu(t, y)

    def G(self, y, t):
        return np.diag(self.sigma(t, y)) if self.noise == "diagonal" else self.sigma(t, y)

    @property
    def sdeint_jumps(self):
        def swapped(s):
            return Surface(lambda y, t: s(t, y))

        return [swapped(jump.s) if isinstance(jump, Surface) else jump for jump in self.jumps]

    def increments(self, steps, paths, seed=0):
        channels = self.G(np.array(self.y0, float), 0.0).shape[1]
        normal = np.random.default_rng(seed).standard_normal((steps, paths, channels))
        return normal * math.sqrt(self.end / steps)

    def plain(self, dW):
        """The end values by plain Euler, or by Heun for a Stratonovich model."""
        y, dt = np.tile(np.array(self.y0, float), (dW.shape[1], 1)), self.end / len(dW)

        def noise(t, y, w):
            sigma = self.sigma(t, y)
            return sigma * w if self.noise == "diagonal" else (sigma * w[:, None]).sum(-1)

        for n, w in enumerate(dW):
            kick = noise(n * dt, y, w)
            if self.calculus == "stratonovich":
                kick = (kick + noise(n * dt, y + kick, w)) / 2
            y = y + self.mu(n * dt, y) * dt + kick
        return y


def level(value):
    return lambda t, y: value + 0 * y


def matrix(rows):
    return lambda t, y: const(rows, y) + 0 * y[..., None]


def five_pieces(t, y):
    where = lib(y).where
    inner = where(y < 0, 1 - y**2, where(y < 1, y**2, -y - 1))
    return where(y < -1, y - 2, where(y < -0.5, 2.0, inner))


def lasso(d):
    rng = np.random.default_rng(1)
    design = rng.standard_normal((2 * d, d)) / math.sqrt(2 * d)
    Q, u = design.T @ design, rng.standard_normal(d)

    def mu(t, y):
        return -(y - const(u, y)) @ const(Q, y) - 3 * lib(y).sign(y)

    return Case(mu, level(math.sqrt(2)), [0.0] * d, [0.0])


def shared_noise(t, y):
    x, v, sign = y[..., 0], y[..., 1], lib(y).sign
    return pair(v - 4 * sign(x - 5), x + v - 10 * sign(v))


def dry_friction(t, y):
    return pair(y[..., 1], y[..., 2] - lib(y).sign(y[..., 1]), -0.01 * y[..., 2])


def total_variation(t, y):
    pull = 5 * lib(y).sign(y[..., 1] - y[..., 0])
    return const([-1.0, 1.0], y) - y + pair(pull, -pull)


def on_circle(t, y):
    return (y * y).sum(-1) - 1


def circle(t, y):
    return lib(y).where(on_circle(t, y)[..., None] > 0, -y, pair(y[..., 0], 1 + 0 * y[..., 0]))


def circle_noise(t, y):
    zero = 0 * y[..., 0]
    return pair(pair(1 + 0.2 * y[..., 1], zero), pair(zero + 0.3, 1 + 0.1 * y[..., 0]))


def target(t):
    return lib(t).sin(3 * t)


def ratchet(t, y):
    return (1.25 - 6.25 * step(y % 1 < 0.2, y)) * (t % 1 >= 0.75)


def bang(t, y):
    return -lib(y).sign(y)


PAPER = {
    "example 1": Case(bang, level(1.0), [0.1], [0.0]),
    "example 2": Case(five_pieces, lambda t, y: (1 + 1 / (1 + y**2)) / 2, [0.1], [-1, -0.5, 0, 1]),
    "example 3": Case(lambda t, y: 1 - 1.8 * step(y >= B, y), level(1.0), [1.0], [B]),
}
SYSTEMS = {
    "repelling": Case(lambda t, y: 5 * lib(y).sign(y), level(2.0), [0.3], [0.0]),
    "lasso": lasso(50),
    "shared noise": Case(
        shared_noise, matrix([[1.0], [1.0]]), [-5, 5], [Threshold(5), Threshold(0, 1)], "scalar"
    ),
    "dry friction": Case(
        dry_friction,
        matrix([[0, 0], [0.14, 0], [0, 0.14]]),
        [0, 0, 0],
        [Threshold(0, axis=1)],
        "additive",
    ),
    "total variation": Case(total_variation, level(math.sqrt(2)), [-1, 1], [Plane([-1, 1], 0)]),
    "circle": Case(circle, circle_noise, [0.5, 0.5], [Surface(on_circle)], "general"),
    "additive circle": Case(circle, level(1.0), [0.5, 0.5], [Surface(on_circle)]),
    "tracking": Case(
        lambda t, y: -2 * lib(y).sign(y - target(t)), level(1.0), [0.0], [Threshold(target)]
    ),
    "ratchet": Case(
        ratchet, level(math.sqrt(0.2)), [0.1], [Threshold(0, period=1), Threshold(0.2, period=1)]
    ),
    "periodic": Case(
        lambda t, y: 2 - 4 * step(y % 1 < 0.5, y),
        level(1.0),
        [0.1],
        [Threshold(0, period=1), Threshold(0.5, period=1)],
    ),
    "varying size": Case(
        lambda t, y: pair(-(2 + lib(y).cos(y[..., 1]) + t) * lib(y).sign(y[..., 0]), -y[..., 1]),
        level(1.0),
        [0.1, 0.3],
        [Threshold(0.0)],
    ),
    "running cost": Case(
        lambda t, y: pair(-lib(y).sign(y[..., 0]), step(y[..., 0] > 0, y)),
        lambda t, y: const([1.0, 0.0], y) + 0 * y,
        [0.1, 0.0],
        [Threshold(0.0)],
    ),
    "crossing planes": Case(
        lambda t, y: total_variation(t, y) / 4 - lib(y).sign(y) * const([1.0, 0.0], y),
        level(1.0),
        [0.1, -0.1],
        [Threshold(0.0), Plane([-1, 1], 0)],
    ),
    "stratonovich": Case(
        bang, lambda t, y: 1 + 0.5 * lib(y).sin(y), [0.1], [0.0], calculus="stratonovich"
    ),
    "stratonovich circle": Case(
        circle,
        lambda t, y: 1 + 0.3 * lib(y).sin(y),
        [0.5, 0.5],
        [Surface(on_circle)],
        calculus="stratonovich",
    ),
}
CASES = PAPER | SYSTEMS
