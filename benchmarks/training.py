"""Gradients in the kernel against JAX and torchsde, and the wait for a first result."""

import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
import torchsde

import torchsde_transform as tt
from common import best_times, main, peak_memory, row, table, timed
from ensembles import noise_alone
from models import TRAINED, B, Given, Trained
from peers import GENERATORS, scan, scan_gradient

STEPS = 256


def ours(model, paths, grad, moves):
    """With ``moves``, the parameters change between calls, as in training."""

    def run():
        for parameter in model.parameters() if moves else ():
            parameter.data += 1e-6
        ys = tt.simulate(model, model.y0(1), [0, 1], dt=1 / STEPS, paths=paths, grad=grad).ys
        if grad:
            ys.square().mean().backward()

    return run


def by_torchsde(model, paths):
    def run():
        y0 = model.y0(paths)
        bm = torchsde.BrownianInterval(0.0, 1.0, y0.shape, y0.dtype, dt=1 / STEPS)
        torchsde.sdeint(model, y0, [0, 1], bm, "euler", 1 / STEPS)[-1].square().mean().backward()

    return run


def gap_to_sdeint(model):
    y0, tensors = model.y0(64), list(model.parameters())
    dW = np.random.default_rng(0).normal(0, STEPS**-0.5, (STEPS, *y0.shape))
    ends = (
        tt.simulate(model, y0, [0, 1], dt=1 / STEPS, dW=dW, grad=True).ys[-1],
        tt.sdeint(model, y0, [0, 1], Given(dW, dW), dt=1 / STEPS)[-1],
    )
    mine, theirs = (torch.stack(torch.autograd.grad(x.square().mean(), tensors)) for x in ends)
    return float((mine - theirs).abs().max())


def against_jax():
    table(
        "256 steps; same parameters / moving parameters", "model", "paths", "scan, ns",
        "forward ÷ scan", "÷ noise alone", "jax.grad, ns", "both ways ÷ jax.grad", "÷ torchsde",
        "÷ noise alone", "gap to sdeint's gradient",
    )  # fmt: skip
    noise = noise_alone() / 2  # on two cores
    for name in TRAINED:
        model = Trained(name)
        for paths in (1024, 65_536):
            mine = [ours(model, paths, grad, moves) for grad in (0, 1) for moves in (0, 1)]
            peers = [
                functools.partial(solve, name, paths, STEPS, generator)
                for solve in (scan, scan_gradient)
                for generator in GENERATORS
            ]
            for run in mine * 3 + peers:
                run()
            # Runs of one kind stay together, as in a loop: JAX's idle threads spin for a while.
            repeats = 15 if paths < 2000 else 3
            rounds = [[best_times(x, repeats=repeats)[0] for x in mine + peers] for _ in range(2)]
            times = np.min(rounds, 0).tolist()
            (host,) = best_times(by_torchsde(model, paths), repeats=3 if paths < 2000 else 1)
            forward, both, count = times[:2], times[2:4], paths * STEPS * 1e-9
            plain, backward = min(times[4:6]), min(times[6:])

            def shown(pair, unit):
                return " / ".join(f"{each / unit:.2g}" for each in pair)

            least = noise * count * len(model.start)
            row(
                name, f"{paths:,}", plain / count, shown(forward, plain), shown(forward[:1], least),
                backward / count, shown(both, backward), shown(both, host), shown(both[:1], least),
                f"{gap_to_sdeint(model):.0e}",
            )  # fmt: skip


_FIRST = {
    "import numba": ("", "import numba"),
    "st.simulate": (
        "import numpy as np, sdeint_transform as st",
        "st.simulate(lambda y, t: -np.sign(y), lambda y, t: 1.0, 0.1, np.linspace(0, 1, 257), "
        "paths=1024)",
    ),
    "tt.simulate, with its backward pass": (
        "import torchsde_transform as tt, models; model = models.Trained('Example 1')",
        "tt.simulate(model, model.y0(1), [0, 1], dt=1 / 256, paths=1024, grad=True).ys.sum()"
        ".backward()",
    ),
    "lasso, d = 50": ("import dense", "dense.ours('lasso', 1024)()"),
    "network, d = 100": ("import dense", "dense.ours('network', 1024)()"),
}


def starting():
    table(
        "The first call in a new process, s", "what", "empty cache", "warm cache", "÷ import numba"
    )
    numba = None
    for name, (imports, call) in _FIRST.items():
        code = f"import time, numpy\n{imports}\nt = time.perf_counter()\n{call}\n"
        command = [sys.executable, "-c", code + "print(time.perf_counter() - t)"]
        with tempfile.TemporaryDirectory() as folder:
            options = {
                "env": os.environ | {"SDE_TRANSFORM_CACHE": folder},
                "cwd": Path(__file__).parent,
            }
            cold, *warm = (float(subprocess.check_output(command, **options)) for _ in range(3))
        numba = numba or min(warm)
        row(name, cold, min(warm), min(warm) / numba)


class Insurer(torch.nn.Module):
    noise_type, sde_type = "diagonal", "ito"

    def __init__(self):
        super().__init__()
        self.b = torch.nn.Parameter(torch.tensor(1.5, dtype=torch.float64))

    def f(self, t, y):
        return 1 - 1.8 * (y >= self.b).to(y.dtype)

    def g(self, t, y):
        return torch.ones_like(y)

    def paid(self, t, y):
        return 1.8 * torch.exp(-0.5 * t) * (y >= self.b)


def dividends():
    table(
        "The best dividend threshold from 1.5, in ten steps",
        "treatment",
        "seed",
        "error",
        "seconds",
    )
    for treatment, seed in (("auto", 0), ("auto", 1), ("auto", 2), ("transform", 0)):
        torch.manual_seed(seed)
        model = Insurer()
        seconds = timed(functools.partial(ascend, model, treatment))
        row(treatment, seed, f"{model.b.item() - B:+.4f}", seconds)


def ascend(model, treatment):
    options = {"running": model.paid, "stop": 0.0, "tol": 6e-3, "treatment": treatment}
    for n in range(10):
        found = tt.expectation(model, [1.0], (0, 12), grad=True, **options)
        model.b.data += 0.6 / max(1, n - 2) * found.gradients["b"]


def memory():
    table("Peak memory of forward and backward, 16,384 paths", "steps", "MB above the first call")
    model = Trained("Example 1")
    ours(model, 16_384, True, False)()
    before = peak_memory()
    for steps in (1000, 30_000):
        run = tt.simulate(model, model.y0(1), [0, 1], dt=1 / steps, paths=16_384, grad=True)
        run.ys.mean().backward()
        row(f"{steps:,}", round(peak_memory() - before))


if __name__ == "__main__":
    main(memory, against_jax, starting, dividends)
