"""Torch models with many, curved, hidden or noiseless switches, each with one trained number, b."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
import torch.nn.functional as F

from models import SDE


def fixed(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


@dataclass(frozen=True)
class Switching:
    """``drift(b, t, y)`` with diagonal ``noise``, and a ``loss`` of the final states."""

    drift: Callable
    y0: list
    noise: float | list = 1.0
    loss: Callable = lambda y: y[:, 0]
    b: float = 0.0
    coupled: bool = False

    def model(self, shift=0.0, sde_type="ito"):
        noise = torch.tensor(self.noise, dtype=torch.float64)
        return SDE(
            lambda m, t, y: self.drift(m.b, t, y),
            lambda m, t, y: noise.expand_as(y),
            sde_type=sde_type,
            b=self.b + shift,
        )

    def start(self, paths):
        return torch.tensor(self.y0, dtype=torch.float64).repeat(paths, 1)


def force(energy):
    def drift(b, t, y):
        records = torch.is_grad_enabled()
        with torch.enable_grad():
            x = y if y.requires_grad else y.detach().requires_grad_()
            return -torch.autograd.grad(energy(x - b).sum(), x, create_graph=records)[0]

    return drift


W1, W2, W3 = fixed(2, 32), fixed(32, 32, seed=1) / 32**0.5, fixed(32, seed=2).abs() / 12
CELLS, GAMMA = fixed(6, 6, 2, seed=3), torch.tensor([2.0, 0.5, 0.0, -0.5, -2.0]).double()
CENTRES, EXPERTS = fixed(4, 2, seed=4), fixed(4, 2, seed=5) * 1.5
FIRST = torch.eye(12, dtype=torch.float64)[0]


def network(x):
    return F.leaky_relu(F.leaky_relu(x @ W1 + 0.3, 0.2) @ W2, 0.2) @ W3


def total_variation(b, t, y):
    pull, out = torch.sign(y[:, 1:] - y[:, :-1] - b), -y
    out[:, :-1] += pull
    out[:, 1:] -= pull
    return out


def gate(b, t, y):
    is_open = torch.tanh(y @ W1[:, :8]).sum(1, keepdim=True) > b
    return torch.where(is_open, -W1[:, :8].sum(1) / 2 - y, W1[:, :8].sum(1) / 2 + 0.2 * y)


def consensus(b, t, y):
    cost = ((y - 1) ** 2).sum(1, keepdim=True)
    return 2 * (1 - y) * (cost > cost.mean() + b).to(y.dtype)


def shifted(b, y):
    return y + b * FIRST[: y.shape[1]]


def scattered(b, t, y):
    return torch.zeros_like(y).scatter_(1, shifted(b, y).argsort(1), GAMMA.expand_as(y))


def cells(b, t, y):
    index = torch.floor(y - b + 3).long().clamp(0, 5)
    return CELLS[index[:, 0], index[:, 1]] - y


def experts(b, t, y):
    chosen, out = shifted(b, y @ CENTRES.T).argmax(1), torch.zeros_like(y)
    for n in range(4):
        mine = chosen == n
        if mine.any():
            out[mine] = EXPERTS[n] - 0.5 * y[mine]
    return out


def top_two(b, t, y):
    scores, chosen = shifted(b, y @ CENTRES.T).topk(2, dim=1)
    return (scores.softmax(1)[..., None] * EXPERTS[chosen]).sum(1) - y


def pairs(b, t, y):
    x = y.view(len(y), -1, 2)
    gap = x[:, None] - x[:, :, None]
    return (gap * ((gap * gap).sum(-1).sqrt() < 1 + b)[..., None]).sum(2).flatten(1) / 2


def in_a_box(b, t, y):
    gap = y[:, None] - y[:, :, None]
    gap = gap - 3 * torch.round(gap / 3)
    return torch.where(gap.abs() < 1 + b, gap, 0).sum(2) / 3


def neighbours(b, t, y):
    near = ((y[:, None] - y[:, :, None]).abs() <= 0.7 + b).to(y.dtype)
    return 2 * ((near @ y[..., None])[..., 0] / near.sum(2) - y)


def overwritten(b, t, y):
    out = torch.empty_like(y).fill_(50.0)
    out[y < b] = 1.0
    out[y >= b] = -1.0
    return out


def without_a_graph(b, t, y):
    shifted = y - b
    with torch.no_grad():
        above = shifted > 0
    return 1 - 2 * above.double()


def spread(y):
    return y.var(1)


TWO, FIVE = [0.3, -0.2], [0.0, 0.1, 0.2, -0.1, 0.4]
MODELS = {
    "relu energy": Switching(force(network), TWO),
    "absolute energy": Switching(force(lambda x: x.diff(dim=1).abs().sum(1) + x[:, 0].abs()), FIVE),
    "relu in place": Switching(force(lambda x: (x @ W1[:, :8]).relu_().sum(1) / 2), TWO),
    "l1 norm": Switching(force(lambda x: torch.linalg.norm(x, 1, dim=1)), TWO),
    "hardtanh energy": Switching(
        force(lambda x: 0.7 * F.hardtanh(x, -0.5, 0.5).sum(1)), [-0.5, 0.0]
    ),
    "nearest well": Switching(
        force(lambda x: ((x[:, None] - CENTRES / 5) ** 2).sum(2).min(1).values / 2), TWO
    ),
    "energy that jumps": Switching(force(lambda x: torch.where(x > 0, x + 5, -x).sum(1)), TWO),
    "vmap": Switching(
        lambda b, t, y: -torch.vmap(torch.func.grad(lambda x: (x - b).abs().sum()))(y), TWO
    ),
    "total variation": Switching(total_variation, torch.linspace(-1, 1, 12).tolist()),
    "gate": Switching(gate, TWO, loss=lambda y: y @ W1[:, :8].sum(1)),
    "ring": Switching(
        lambda b, t, y: -2 * y * (y.norm(dim=1, keepdim=True) > 1 + b),
        [0.0, 0.0],
        loss=lambda y: (y * y).sum(1),
    ),
    "curved use": Switching(lambda b, t, y: 1 - torch.exp(torch.sign(y - b)), FIVE),
    "ratio": Switching(lambda b, t, y: (b - y) / (y - b).abs(), TWO),
    "ratchet": Switching(lambda b, t, y: 0.4 - (y % 2 < 1 + b).double(), TWO),
    "staircase": Switching(lambda b, t, y: -torch.round(8 * (y - b)) / 8, TWO),
    "buckets": Switching(
        lambda b, t, y: GAMMA[torch.bucketize(y - b, y.new_tensor([-1, -0.3, 0, 0.8]))], TWO
    ),
    "overwritten": Switching(overwritten, TWO),
    "no_grad": Switching(without_a_graph, TWO),
    "masked branch": Switching(
        lambda b, t, y: y.new_ones(y.shape).masked_scatter(y > b, -1 - y[y > b]), TWO
    ),
    "argmin": Switching(
        lambda b, t, y: 3 * F.one_hot(shifted(b, y).argmin(1), 5).to(y.dtype), FIVE
    ),
    "equals the least": Switching(
        lambda b, t, y: 3.0 * ((z := shifted(b, y)) == z.min(1, keepdim=True).values).double(), FIVE
    ),
    "ranks": Switching(lambda b, t, y: GAMMA[shifted(b, y).argsort(1).argsort(1)], FIVE),
    "counted ranks": Switching(
        lambda b, t, y: GAMMA[((z := shifted(b, y))[:, :, None] > z[:, None]).sum(2)], FIVE
    ),
    "scattered ranks": Switching(scattered, FIVE),
    "cells": Switching(cells, TWO),
    "experts": Switching(experts, TWO),
    "top two": Switching(top_two, TWO),
    "pairs": Switching(pairs, fixed(12, seed=6).tolist(), 0.7, spread),
    "in a box": Switching(
        in_a_box, FIVE, 1.0, lambda y: torch.cos(2 * math.pi / 3 * (y[:, 0] - y[:, 1]))
    ),
    "neighbours": Switching(neighbours, fixed(10, seed=7).tolist(), 0.7, spread),
    "consensus": Switching(consensus, TWO, coupled=True),
    "ranks across rows": Switching(
        lambda b, t, y: (
            1 - 2 * (y[:, 0] + b * y[:, 1]).argsort().argsort()[:, None] / len(y) + 0 * y
        ),
        TWO,
        loss=lambda y: y[:, 0] * y[:, 1],
        coupled=True,
    ),
    "relay on a position": Switching(
        lambda b, t, y: torch.stack([y[:, 1], -2 * torch.sign(y[:, 0] - b) - y[:, 1]], 1),
        [0.2, 0.0],
        [0.0, 0.7],
    ),
    "stuck": Switching(lambda b, t, y: 0.8 - torch.sign(y - b), [0.1], 0.01),
    "no noise": Switching(lambda b, t, y: 2 - torch.sign(y - b) + 0 * y, [-1.0], 0.0),
}
