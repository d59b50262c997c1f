"""The benchmarks' models, written as a user of each host would write them."""

import math

import numpy as np
import torch
import torchsde

from sde_transform_plugin import Plane, Surface, Threshold

B = 0.895635


class Torch(torch.nn.Module):
    sde_type = "ito"

    def __init__(self, f, g=None, y0=(0.1,), jumps=(0.0,), noise_type="diagonal"):
        super().__init__()
        self.f, self.g = f, g or (lambda t, y: torch.ones_like(y))
        self.start, self.jumps, self.noise_type = y0, list(jumps), noise_type

    def y0(self, paths, dtype=torch.float64):
        return torch.tensor(self.start, dtype=dtype).repeat(paths, 1)


class Trainable(torch.nn.Module):
    """dX = −θ·sign(X − b) dt + σ dW, with sign replaced by tanh(·/smoothing) if that is given."""

    noise_type, sde_type = "diagonal", "ito"

    def __init__(self, smoothing=None, b=0.0):
        super().__init__()
        self.smoothing = smoothing
        self.b, self.theta, self.sigma = (
            torch.nn.Parameter(torch.as_tensor(value, dtype=torch.float64)) for value in (b, 1, 1)
        )

    def f(self, t, y):
        u = y - self.b
        return -self.theta * (torch.tanh(u / self.smoothing) if self.smoothing else torch.sign(u))

    def g(self, t, y):
        return self.sigma.expand_as(y)


def _pulled_pair(xp, sign, y, p):
    pull = p[1] * sign(y[1] - y[0] - p[0])
    return xp.stack([-1 - y[0] + pull, 1 - y[1] - pull])


# name: the drift of states (d, paths); a threshold, a jump's size and the noise; the start
TRAINED = {
    "Example 1": (lambda xp, sign, y, p: -p[1] * sign(y - p[0]), (0.0, 1.0, 1.0), [0.1]),
    "Example 3": (lambda xp, sign, y, p: 1 - p[1] * (1 + sign(y - p[0])) / 2, (B, 1.8, 1.0), [1.0]),
    "total variation": (_pulled_pair, (0.0, 5.0, math.sqrt(2)), [-1.0, 1.0]),
}


class Trained(torch.nn.Module):
    noise_type, sde_type, y0 = "diagonal", "ito", Torch.y0

    def __init__(self, name):
        super().__init__()
        self.drift, values, self.start = TRAINED[name]
        self.b, self.size, self.sigma = (
            torch.nn.Parameter(torch.tensor(x, dtype=torch.float64)) for x in values
        )

    def f(self, t, y):
        if len(self.start) == 1:
            return self.drift(torch, torch.sign, y, (self.b, self.size))
        return self.drift(torch, torch.sign, y.T, (self.b, self.size)).T

    def g(self, t, y):
        return self.sigma.expand_as(y)


def increments_and_areas(dW, steps):
    """W and the space-time Lévy area H over each coarse step, (steps, paths, m)."""
    inner = dW.reshape(steps, -1, *dW.shape[1:])
    weights = 0.5 - (np.arange(inner.shape[1]) + 0.5) / inner.shape[1]
    return inner.sum(1), np.einsum("k,nkpm->npm", weights, inner)


class Given(torchsde.BaseBrownian):
    levy_area_approximation, dtype, device, shape = "space-time", torch.float64, "cpu", None

    def __init__(self, W, H, end=1.0):
        self.end = end
        self.W, self.H, self.shape = torch.tensor(W), torch.tensor(H), W.shape[1:]

    def __call__(self, ta, tb, return_U=False, return_A=False):
        n = round(float(ta) / self.end * len(self.W))
        if n == len(self.W):  # a sliver of a step, left by rounding
            return 0 * self.W[0]
        return (self.W[n], (tb - ta) * (self.W[n] / 2 + self.H[n])) if return_U else self.W[n]

    def __repr__(self):
        return "Given"


def _five_pieces(t, y):
    inner = torch.where(y < 0, 1 - y**2, torch.where(y < 1, y**2, -y - 1))
    return torch.where(y < -1, y - 2, torch.where(y < -0.5, 2.0, inner))


def _friction(t, y):
    return torch.stack([y[:, 1], y[:, 2] - torch.sign(y[:, 1]), -0.01 * y[:, 2]], 1)


def _total_variation(t, y):
    pull = 5 * torch.sign(y[:, 1] - y[:, 0])
    return torch.stack([-1 - y[:, 0] + pull, 1 - y[:, 1] - pull], 1)


def _on_circle(t, y):
    return y[:, 0] ** 2 + y[:, 1] ** 2 - 1


def _circle(t, y):
    inside = torch.stack([y[:, 0], torch.ones_like(y[:, 0])], 1)
    return torch.where(_on_circle(t, y)[:, None] > 0, -y, inside)


def _circle_noise(t, y):
    zero = torch.zeros_like(y[:, 0])
    return torch.stack([1 + 0.2 * y[:, 1], zero + 0.3, zero, 1 + 0.1 * y[:, 0]], 1).view(-1, 2, 2)


def _root_two(t, y):
    return torch.full_like(y, math.sqrt(2))


def lasso(d):
    generator = torch.Generator().manual_seed(0)
    design = torch.randn(2 * d, d, generator=generator, dtype=torch.float64) / math.sqrt(2 * d)
    Q = design.T @ design
    return Torch(lambda t, y: -(y - 1) @ Q - 3 * torch.sign(y), _root_two, [0.0] * d)


def staircase(count):
    edges = torch.linspace(-3, 3, count, dtype=torch.float64)
    return Torch(
        lambda t, y: 1 - torch.bucketize(y, edges).to(y.dtype) * (2 / count), jumps=edges.tolist()
    )


TORCH = {
    "Example 1": Torch(lambda t, y: -torch.sign(y)),
    "Example 2": Torch(_five_pieces, lambda t, y: (1 + 1 / (1 + y**2)) / 2, jumps=[-1, -0.5, 0, 1]),
    "Example 3": Torch(lambda t, y: 1 - 1.8 * (y >= B).to(y.dtype), y0=[1.0], jumps=[B]),
    "dry friction": Torch(
        _friction,
        lambda t, y: y.new_tensor([0, 0.14, 0.14]).expand_as(y),
        [0.0] * 3,
        [Threshold(0, axis=1)],
    ),
    "total variation": Torch(_total_variation, _root_two, [-1.0, 1.0], [Plane([-1, 1], 0)]),
    "tracking": Torch(
        lambda t, y: -2 * torch.sign(y - torch.sin(3 * t)),
        jumps=[Threshold(lambda t: torch.sin(3 * t))],
    ),
    "periodic": Torch(
        lambda t, y: 2 - 4 * (y % 1 < 0.5).to(y.dtype),
        jumps=[Threshold(0, period=1), Threshold(0.5, period=1)],
    ),
    "ratchet": Torch(
        lambda t, y: (1.25 - 6.25 * (y % 1 < 0.2).to(y.dtype)) * (t % 1 >= 0.75),
        lambda t, y: torch.full_like(y, math.sqrt(0.2)),
        jumps=[Threshold(0, period=1), Threshold(0.2, period=1)],
    ),
    "circle": Torch(_circle, _circle_noise, [0.5, 0.5], [Surface(_on_circle)], "general"),
}


def _pieces(y, t):
    if y < -1:
        return y - 2
    if y < -0.5:
        return 2.0
    if y < 0:
        return 1 - y**2
    return y**2 if y < 1 else -y - 1


def _pulled(y, t):
    pull = 5 * np.sign(y[1] - y[0])
    return np.array([-1 - y[0] + pull, 1 - y[1] - pull])


_FRICTION_NOISE = np.array([[0, 0], [0.14, 0], [0, 0.14]])

# name: f, G, y0
SDEINT = {
    "Example 1": (lambda y, t: -np.sign(y), lambda y, t: 1.0, 0.1),
    "Example 2": (_pieces, lambda y, t: (1 + 1 / (1 + y**2)) / 2, 0.1),
    "Example 3": (lambda y, t: 1 - 1.8 * (y >= B), lambda y, t: 1.0, 1.0),
    "dry friction": (
        lambda y, t: np.array([y[1], y[2] - np.sign(y[1]), -0.01 * y[2]]),
        lambda y, t: _FRICTION_NOISE,
        [0.0, 0.0, 0.0],
    ),
    "total variation": (_pulled, lambda y, t: math.sqrt(2) * np.eye(2), [-1.0, 1.0]),
}
