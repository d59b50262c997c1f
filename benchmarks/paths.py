"""Solves that keep every step, against their peers and against the least that they could take."""

import functools
import subprocess
import sys
from pathlib import Path

import numpy as np
import sdeint
import torch
import torchsde

import sdeint_transform as st
import torchsde_transform as tt
from common import best_times, main, row, table, timed
from ensembles import noise_alone
from models import SDEINT, Trained
from peers import GENERATORS, scan_paths

# name: the model in the other tables, and its lower wall
MODELS = {
    "Example 1": ("Example 1", None),
    "total variation": ("total variation", None),
    "Example 1 with a wall": ("Example 1", -0.5),
}


def walls(low):
    return {} if low is None else {"reflect": (low, None)}


def first_and_best(run, repeats):
    """What the first call takes beyond a later one, which is mostly compiling; and a later one."""
    first = timed(run)
    (best,) = best_times(run, repeats=repeats)
    return first - best, best


def simulate():
    table(
        "simulate, every step kept", "model", "paths", "steps", "scan, ms", "ours, ms", "÷ scan",
        "÷ noise and writing", "our first call adds, s", "the scan's, s",
    )  # fmt: skip
    for name, (model, low) in MODELS.items():
        f, G, y0 = SDEINT[model]
        for paths, steps in ((10_000, 1000), (1, 100_000)):
            times = np.linspace(0, 1, steps + 1)
            options = {"paths": paths, "seed": 0, "save_at": times, **walls(low)}
            compiling, mine = first_and_best(
                functools.partial(st.simulate, f, G, y0, times, **options), 9
            )
            peer_compiling, peer = min(
                (
                    first_and_best(functools.partial(scan_paths, model, low, paths, steps, key), 5)
                    for key in GENERATORS
                ),
                key=lambda pair: pair[1],
            )
            values, cores = paths * steps * np.size(y0), min(paths, 2)
            (writing,) = best_times(functools.partial(np.ones, values))
            least = (1e-9 * noise_alone() * values + writing) / cores
            row(
                name, f"{paths:,}", f"{steps:,}", 1e3 * peer, 1e3 * mine, mine / peer, mine / least,
                compiling, peer_compiling,
            )  # fmt: skip


def ito_euler():
    table(
        "itoEuler(compile=True), 200,000 steps", "model", "sdeint, ms", "ours, ms", "÷ sdeint",
        "÷ noise and writing", "the first call adds, s",
    )  # fmt: skip
    times = np.linspace(0, 200, 200_001)
    for name, (model, low) in MODELS.items():
        f, G, y0 = SDEINT[model]
        run = functools.partial(st.itoEuler, f, G, y0, times, compile=True, **walls(low))
        compiling, mine = first_and_best(run, 9)
        peer, least = best_times(
            functools.partial(sdeint.itoEuler, f, G, y0, times),
            functools.partial(sdeint.deltaW, len(times), np.size(y0), 1e-3),
            repeats=3,
        )
        row(name, 1e3 * peer, 1e3 * mine, mine / peer, mine / least, compiling)


STEPS = 256


def training_step(solve, model, paths):
    """With a squared loss over all times. The parameters change between calls, as in training."""
    ts, y0 = torch.linspace(0, 1, STEPS + 1, dtype=torch.float64), model.y0(paths)

    def run():
        for parameter in model.parameters():
            parameter.data += 1e-6
        solve(model, y0, ts).square().mean().backward()

    return run


def by_torchsde(model, y0, ts):
    bm = torchsde.BrownianInterval(0.0, 1.0, y0.shape, y0.dtype, dt=1 / STEPS)
    return torchsde.sdeint(model, y0, ts, bm, "euler", 1 / STEPS)


def noise_as_paths(model, y0, ts):
    """What is left with no solve at all: drawing the noise, and the loss with its gradient."""
    noise = np.random.Generator(np.random.SFC64()).standard_normal((len(ts), *y0.shape))
    return torch.from_numpy(noise).requires_grad_()


def training():
    table(
        "A training step with a loss over 256 times", "model", "paths", "torchsde, ms",
        "sdeint(compile=True), ms", "÷ torchsde", "÷ noise and loss", "simulate ÷ torchsde",
        "the first call adds, s",
    )  # fmt: skip
    for name, (own, low) in MODELS.items():
        model, options = Trained(own), {"dt": 1 / STEPS, **walls(low)}

        def simulated(model, y0, ts, options=options):
            return tt.simulate(model, y0, ts, save_at=ts, grad=True, **options).ys

        solves = functools.partial(tt.sdeint, compile=True, **options), simulated
        for paths in (1024, 16_384):
            runs = [training_step(x, model, paths) for x in (*solves, noise_as_paths, by_torchsde)]
            first = timed(runs[0])
            mine, simulating, least, peer = best_times(*runs, repeats=15 if paths < 2000 else 5)
            row(
                name, f"{paths:,}", 1e3 * peer, 1e3 * mine, mine / peer, mine / least,
                simulating / peer, first - mine,
            )  # fmt: skip


_FRESH = """
import numpy as np, sdeint_transform as st, torchsde_transform as tt
from common import peak_memory
from models import SDEINT, TORCH
times, model, options = np.linspace(0, 1, 1001), TORCH[{model!r}], {options}
def keeping(paths):
    return dict(paths=paths, save_at=times, **options)
def run(paths):
    return {call}
run(256)
before = peak_memory()
ys = run(100_000 // len(model.start))
print((peak_memory() - before) * 2**20 / ys.nbytes)
"""
_CALLS = {
    "st.simulate": "st.simulate(*SDEINT[{model!r}], times, **keeping(paths)).ys",
    "tt.simulate": "tt.simulate(model, model.y0(1), times, **keeping(paths)).ys",
    "tt.sdeint(compile=True)": "tt.sdeint(model, model.y0(paths), times, compile=True, **options)",
}


def memory():
    table("Peak memory of a forward run ÷ its result of 800 MB", "model", *_CALLS)
    for name, (model, low) in MODELS.items():
        scripts = (
            _FRESH.replace("{call}", call).format(model=model, options=walls(low))
            for call in _CALLS.values()
        )
        folder = Path(__file__).parent
        outputs = (subprocess.check_output([sys.executable, "-c", x], cwd=folder) for x in scripts)
        row(name, *map(float, outputs))


if __name__ == "__main__":
    main(simulate, ito_euler, training, memory)
