"""Bias and variance of gradient estimators, and the memory and time of recomputation."""

import functools
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch
import torchsde

import torchsde_transform as tt
from common import machine, row, table
from models import Trainable

PATHS, TRUTH = 100_000, 0.6692


def ends(model, steps, **options):
    y0 = torch.full((PATHS, 1), 0.5, dtype=torch.float64)
    return tt.sdeint(model, y0, [0, 1], method="euler", dt=1 / steps, seed=0, **options)[-1]


def pathwise(steps, smoothing=None, **options):
    """Each path's own ∂X₁/∂b. By default the solve is torchsde's plain Euler."""
    model = Trainable(smoothing, b=np.zeros((PATHS, 1)))
    ends(model, steps, **options or {"jumps": []}).sum().backward()
    return model.b.grad


@torch.no_grad()
def differenced(steps, step):
    high, low = (ends(Trainable(b=b), steps, jumps=[]) for b in (step, -step))
    return (high - low) / (2 * step)


def estimators():
    rows = {x: functools.partial(pathwise, treatment=x) for x in ("transform", "smooth")}
    rows["plain torchsde"] = pathwise
    for width in (0.3, 0.1, 0.03, 0.01):
        rows[f"tanh(x/{width})"] = lambda n, width=width: pathwise(n, width)
    for step in (0.1, 0.01, 0.001):
        rows[f"central differences, ±{step}"] = lambda n, step=step: differenced(n, step)
    steps = (16, 64, 256)
    table("∂E X₁/∂threshold: bias (variance a path)", "estimator", *(f"{n} steps" for n in steps))
    for name, estimator in rows.items():
        samples = map(estimator, steps)
        row(name, *(f"{each.mean() - TRUTH:+.4f} ({each.var():.2g})" for each in samples))


_FRESH = """
import time, torch, torchsde_transform as tt
from models import Trainable
from common import peak_memory
def run(dt):
    y0 = torch.full((1024, 1), 0.5, dtype=torch.float64)
    tt.{solver}(Trainable(), y0, [0, 1], dt=dt, seed=0)[-1].mean().backward()
run(0.1)
before, start = peak_memory(), time.perf_counter()
run(1e-4)
print(peak_memory() - before, time.perf_counter() - start)
"""


def recomputation():
    table(
        "10,000 steps of 1,024 paths, forward and backward", "solver", "peak memory, MB", "time, s"
    )
    for solver in ("sdeint", "sdeint_adjoint"):
        command = [sys.executable, "-c", _FRESH.format(solver=solver)]
        output = subprocess.check_output(command, cwd=Path(__file__).parent, text=True)
        memory, seconds = map(float, output.split())
        row(solver, round(memory), seconds)


if __name__ == "__main__":
    machine()
    print("torchsde", torchsde.__version__)
    estimators()
    recomputation()
