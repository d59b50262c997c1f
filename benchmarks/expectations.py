"""The time to a tolerance, against single-level Euler in NumPy, and on a Dask cluster."""

import functools
import math

import numpy as np
from distributed import Client, LocalCluster

import sdeint_transform as st
from common import best_times, machine, row, table, timed
from models import SDEINT, B
from peers import numpy_euler

SQUARE = 0.33336906
f, G, _ = SDEINT["Example 1"]


def square(tol, **options):
    return st.expectation(
        f, G, 0.0, (0, 1), terminal=np.square, tol=tol, seed=0, progress=False, **options
    )


def dividends():
    return st.expectation(
        *SDEINT["Example 3"], (0, 30), running=lambda y, t: 1.8 * np.exp(-0.5 * t) * (y >= B),
        stop=0.0, tol=1e-3, seed=0, progress=False,
    )  # fmt: skip


def single_level_seconds(tol):
    """Scaled up from a small run, at the cheapest split of tol² between bias and variance."""
    ends = st.simulate(f, G, 0.0, np.linspace(0, 1, 65), paths=10**7, seed=0, jumps=[]).ys ** 2
    steps = 64 * abs(ends.mean() - SQUARE) / (tol / math.sqrt(3))
    samples = ends.var() / (2 / 3 * tol**2)
    (seconds,) = best_times(functools.partial(numpy_euler, "Example 1", 2**14, 256))
    return seconds / 2**14 / 256 * steps * samples


def on_clusters():
    options = {"threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    times = {1: [], 2: []}
    for workers in (1, 2, 1, 2):
        with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster) as client:
            square(5e-4, executor=client)  # each worker compiles
            times[workers].append(timed(functools.partial(square, 7e-5, executor=client)))
    return min(times[1]), min(times[2])


if __name__ == "__main__":
    machine()
    table("Expectations", "what", "value")
    row("V(1) at tol = 10⁻³ and T = 30, less 1.621166", dividends().value - 1.621166)
    row("its time once compiled, s", *best_times(dividends, repeats=2))
    tols = [1e-3, 5e-4, 2e-4, 1e-4]
    slope = np.polyfit(np.log(tols), np.log([square(tol).cost for tol in tols]), 1)[0]
    row("E X₁² from 0: the power of tol in the cost", float(slope))
    (seconds,) = best_times(lambda: square(2e-4), repeats=2)
    row("its time at tol = 2·10⁻⁴, s", seconds)
    row("single-level Euler in NumPy ÷ that", round(single_level_seconds(2e-4) / seconds))
    one, two = on_clusters()
    row("at tol = 7·10⁻⁵ on one Dask worker, s", one)
    row("one worker ÷ two", one / two)
