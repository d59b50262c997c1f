"""The models that the stored files name. Their names and attributes must not change."""

import numpy as np
import torch


class Relay(torch.nn.Module):
    noise_type, sde_type = "diagonal", "ito"

    def __init__(self):
        super().__init__()
        self.b = torch.nn.Parameter(torch.tensor(0.19, dtype=torch.float64))

    def f(self, t, y):
        return -torch.sign(y - self.b)

    def g(self, t, y):
        return torch.ones_like(y)


class Oblique(Relay):
    def f(self, t, y):
        return -torch.sign(y.sum(1, keepdim=True) - 2 * self.b) - y


class Swelling(Relay):
    def f(self, t, y):
        return -torch.sign(y[:, :1] - self.b) * (2 + torch.cos(y[:, 1:])) - y


def bang(y, t):
    return -np.sign(y)


def unit(y, t):
    return 1.0


def radius(t, y):
    return (y * y).sum(-1) - 1


class Pulsing(Relay):
    """The jump's size varies in time alone."""

    def f(self, t, y):
        return super().f(t, y) * (1 + t)


class Stairs(Relay):
    sde_type = "stratonovich"

    def f(self, t, y):
        return super().f(t, y) - (y > 1) * 0.5 - (y > 2) * 0.25

    def g(self, t, y):
        return 1 + y.sin() / 4
