"""The bridge: where it takes over from the transform, its error, and the cost of its step."""

import functools
import math
import warnings

import numpy as np
import torch
import torchsde

import sdeint_transform as st
import torchsde_transform as tt
from common import best_times, main, row, table
from models import SDEINT, TORCH, Given, Torch, Trainable, increments_and_areas


def constant(value):
    return lambda t, y: torch.full_like(y, value)


def relay(size, noise, push=0.0, start=0.0):
    return Torch(lambda t, y: push - size * torch.sign(y), constant(noise), [start])


def chain(d):
    data = torch.randn(d, generator=torch.Generator().manual_seed(0), dtype=torch.float64)

    def drift(t, y):
        signs = 2 * torch.sign(y.diff())
        return data - y + torch.nn.functional.pad(signs, (1, 1)).diff()

    return Torch(drift, y0=data.tolist())


@torch.no_grad()
def errors(model, steps, end, treatments, paths=2000, finer=256):
    """RMS errors ÷ plain Euler's, against plain Euler with ``finer`` times the steps."""
    shape = steps * finer, paths, len(model.start)
    dW = np.random.default_rng(0).normal(0, math.sqrt(end / shape[0]), shape)

    def solve(solver, count, **options):
        bm = Given(*increments_and_areas(dW, count), end)
        ts = torch.tensor([0, end], dtype=torch.float64)
        return solver(model, model.y0(paths), ts, bm, "euler", end / count, **options)[-1]

    truth = solve(torchsde.sdeint, shape[0])
    plain = (solve(torchsde.sdeint, steps) - truth).norm()
    return [
        float((solve(tt.sdeint, steps, treatment=x) - truth).norm() / plain) for x in treatments
    ]


def changeover():
    table(
        "dX = −θ·sign(X − b) dt + dW over 64 steps", "k ÷ noise", "error: transform", "smooth",
        "bridge", "∂X/∂b's standard deviation: transform", "smooth", "bridge",
    )  # fmt: skip
    treatments = "transform", "smooth", "bridge"
    for ratio in (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 1.0, 2.0, 5.0):
        spreads = []
        for treatment in treatments:
            model = Trainable(b=torch.zeros(8000, 1))
            model.theta.data *= 8 * ratio
            y0 = torch.full((8000, 1), 0.1, dtype=torch.float64)
            tt.sdeint(model, y0, [0, 1], dt=1 / 64, seed=0, treatment=treatment)[
                -1
            ].sum().backward()
            spreads.append(float(model.b.grad.std()))
        row(ratio, *errors(relay(8 * ratio, 1.0), 64, 1.0, treatments, finer=64), *spreads)


def accuracy():
    def thermostat(t, y):
        return -(y - 10) / 8 + 4.0 * (y < 20)

    def sawtooth(t, y):
        return 1.25 - 6.25 * (y % 1 < 0.2).to(y.dtype)

    table("The bridge's RMS error ÷ plain Euler's", "model", "steps", "ratio")
    for name, model, steps, end, options in (
        ("Example 1", TORCH["Example 1"], 256, 1.0, {"paths": 8000, "finer": 32}),
        ("Example 3", TORCH["Example 3"], 256, 1.0, {"paths": 8000, "finer": 32}),
        ("total variation, d = 12", chain(12), 256, 1.0, {"paths": 500, "finer": 32}),
        ("attracting, no noise", relay(1.0, 0.0, 0.31, 0.237), 16, 1.0, {"paths": 1}),
        ("thermostat", Torch(thermostat, constant(0.05), [19.0]), 60, 1.0, {}),
        ("weak ratchet", Torch(sawtooth, constant(0.0255), [0.0]), 64, 64 * 3.6e-3, {}),
        ("repelling, k ÷ noise = 0.3", relay(-2.4, 1.0), 64, 1.0, {"paths": 20000, "finer": 32}),
        ("repelling, k ÷ noise = 2", relay(-8.0, 1.0), 16, 1.0, {"paths": 20000, "finer": 64}),
        ("crossed, k ÷ noise = 0.25", relay(1.0, 1.0, -6.0, 2.0), 16, 1.0, {}),
        ("crossed, k ÷ noise = 2.5", relay(1.0, 0.1, -6.0, 2.0), 16, 1.0, {}),
    ):
        row(name, steps, *errors(model, steps, end, ["bridge"], **options))


def ratio_of_times(run):
    runs = [functools.partial(run, treatment=each) for each in ("bridge", "transform")]
    for each in runs:
        each()
    bridge, transform = best_times(*runs, repeats=3)
    return bridge / transform


@torch.no_grad()
def cost():
    table(
        "A step of the bridge ÷ one of the transform", "model", "torchsde, 1,024 paths",
        "65,536 paths", "itoEuler", "kernel",
    )  # fmt: skip
    for name, (f, G, y0) in SDEINT.items():
        model = TORCH[name]
        runs = [
            functools.partial(tt.sdeint, model, model.y0(paths), [0, 1], dt=1 / steps)
            for paths, steps in ((1024, 512), (65_536, 32))
        ]
        runs.append(functools.partial(st.itoEuler, f, G, y0, np.linspace(0, 1, 10_001)))
        runs.append(functools.partial(st.simulate, f, G, y0, np.linspace(0, 1, 1001), paths=2**16))
        row(name, *map(ratio_of_times, runs))


if __name__ == "__main__":
    warnings.simplefilter("ignore", tt.JumpWarning)  # the transform is insisted on at any step
    main(changeover, accuracy, cost)
