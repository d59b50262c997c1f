"""Timing and printing for the benchmarks."""

import os
import platform
import sys
import time
from collections.abc import Callable


def best_times(*runs: Callable[[], object], repeats: int = 5) -> list[float]:
    """The least time of each run. They take turns, so that a busy moment harms all alike."""
    times = [float("inf")] * len(runs)
    for _ in range(repeats):
        for n, run in enumerate(runs):
            times[n] = min(times[n], timed(run))
    return times


def timed(run: Callable[[], object]) -> float:
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def peak_memory() -> float:
    """The most memory that this process has held, in MB. Linux only."""
    with open("/proc/self/status") as status:
        return int(next(line for line in status if "VmHWM" in line).split()[1]) / 1024


def table(title: str, *header: str) -> None:
    print(f"\n### {title}\n")
    row(*header)
    row(*["---"] * len(header))


def row(*cells: object) -> None:
    shown = [f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells]
    print("| " + " | ".join(shown) + " |", flush=True)


def machine() -> None:
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")


def main(*parts: Callable[[], None]) -> None:
    """Run the parts that the command line names, or else all."""
    machine()
    for part in parts:
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()


def afresh(function, *arguments):
    """A call of the sdeint adapter as a script's first one, when nothing is remembered."""
    from sdeint_transform import _prepare

    _prepare._cache.clear()
    return function(*arguments)
