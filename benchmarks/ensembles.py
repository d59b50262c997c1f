"""The ensemble kernel against its peers: throughput, scaling and memory."""

import functools
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import sdeint

import sdeint_transform as st
import torchsde_transform as tt
from common import best_times, main, row, table
from models import SDEINT, TORCH
from peers import GENERATORS, diffrax_solve, numpy_euler, pyito_solve, scan
from sde_transform_plugin._kernel.kernel import Kernel, Tapes
from sde_transform_plugin._kernel.steps import Steps
from sde_transform_plugin._trace.graph import Graph
from sde_transform_plugin._trace.tape import Tape

STEPS, PATHS = 1000, 2**19
GRID = np.linspace(0, 1, STEPS + 1)


def per_step(run, paths, steps=STEPS, repeats=3):
    """Nanoseconds for one step of one path, once compiled."""
    run()
    return 1e9 * best_times(run, repeats=repeats)[0] / paths / steps


def fastest(solve, steps=200):
    """Of a JAX peer, over batch sizes and generators."""
    return min(
        per_step(functools.partial(solve, paths, steps, key), paths, steps, 2)
        for paths in (2**13, 2**16)
        for key in GENERATORS
    )


def fastest_diffrax(name, solver="Euler", steps=200):
    return fastest(functools.partial(diffrax_solve, name, solver), steps)


def throughput():
    table(
        "A peer's time ÷ ours, float64, two cores", "model", "ours, ns a step", "the torch model",
        "scan", "diffrax", "pyito", "NumPy loop", "sdeint loop", "gap to itoEuler",
    )  # fmt: skip
    for name, (f, G, y0) in SDEINT.items():
        model, options = TORCH[name], {"paths": PATHS, "seed": 0, "progress": False}
        mine = per_step(functools.partial(st.simulate, f, G, y0, GRID, **options), PATHS)
        torch = per_step(
            functools.partial(tt.simulate, model, model.y0(1), [0, 1], **options), PATHS
        )
        by_hand = min(
            per_step(functools.partial(numpy_euler, name, paths, 200), paths, 200)
            for paths in (2**12, 2**14)
        )
        loop = per_step(functools.partial(sdeint.itoEuler, f, G, y0, GRID), 1)
        dW = np.random.default_rng(0).normal(
            0, STEPS**-0.5, (STEPS, 8, np.atleast_2d(G(y0, 0)).shape[1])
        )
        host = [st.itoEuler(f, G, y0, GRID, dW=dW[:, n])[-1] for n in range(8)]
        gap = abs(st.simulate(f, G, y0, GRID, dW=dW).ys[-1] - host).max()
        peers = [fastest(functools.partial(scan, name)), fastest_diffrax(name), np.nan, by_hand]
        if np.ndim(y0) == 0:
            peers[2] = per_step(functools.partial(pyito_solve, name, 2**13, STEPS), 2**13)
        row(name, mine, torch, *(each / mine for each in peers), round(loop / mine), f"{gap:.0e}")


def noise_alone():
    """Nanoseconds on one core for a step that only draws its normal number."""
    kernel, state = (
        Kernel(Tapes(Tape.of([Graph().input(2)])), Tapes(Tape.of([])), 1, 1, 0),
        np.zeros((1, 1024)),
    )
    steps = Steps(np.arange(1024), range(STEPS))
    return per_step(lambda: kernel.run(state, steps, ()), 1024, repeats=50)


_FRESH = """
import time, numpy as np, sdeint_transform as st
from common import peak_memory
def run(paths):
    start = time.perf_counter()
    st.simulate(lambda y, t: -np.sign(y), lambda y, t: 1.0, 0.1, np.linspace(0, 1, 1001),
                paths=paths, seed=0, progress=False)
    return time.perf_counter() - start
imports = peak_memory()
print(min(run(10**6) for _ in range(3)), run({largest}), peak_memory() - imports)
"""


def limits():
    def fresh(threads, largest):
        done = subprocess.run(
            [sys.executable, "-c", _FRESH.format(largest=largest)],
            env=os.environ | {"NUMBA_NUM_THREADS": str(threads)},
            cwd=Path(__file__).parent, capture_output=True, text=True, check=True,
        )  # fmt: skip
        return map(float, done.stdout.split())

    (one, _, _), (two, large, memory) = fresh(1, 1), fresh(2, 10**7)
    table("Example 1, in a fresh process", "what", "value")
    row("two cores ÷ one", one / two)
    row("one core, ns a step", one)
    row("of which the normal numbers, ns", noise_alone())
    row("10⁷ paths × 1,000 steps, s", large)
    row("its peak memory above the imports, MB", memory)


if __name__ == "__main__":
    main(throughput, limits)
