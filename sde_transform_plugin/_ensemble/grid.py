"""The times of an ensemble, and the arguments that are given on them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .. import _tolerances as tolerances
from .._arguments import read_times, whole_number
from .._arrays import is_tensor, like, take, to_numpy
from .._types import Array, Real


@dataclass(frozen=True)
class Grid:
    """Steps of ``dt`` from ``t0``. The last one ends at ``t1``, and may be shorter.

    A *position* is a time counted in steps, so 2.5 lies halfway through the third step.

    Attributes:
        times, lengths: To repeat a library's own solve, the times (steps + 1,) at which that begins
            and ends its steps; and their lengths (steps,), unless all are ``dt``. Those times carry
            the library's rounding, which decides on which side of a switch in time they fall.
    """

    t0: float
    t1: float
    dt: float
    times: np.ndarray | None = None
    lengths: np.ndarray | None = None

    @classmethod
    def through(cls, times: np.ndarray, dt: float, lengths: np.ndarray | None = None) -> Grid:
        if lengths is not None and abs(lengths / dt - 1).max() < tolerances.SAME_STEP:
            lengths = None
        grid = cls(float(times[0]), float(times[-1]), dt)
        if lengths is None and np.array_equal(times[:-1], grid.t0 + dt * np.arange(len(times) - 1)):
            return grid
        return cls(grid.t0, grid.t1, dt, times.astype(float), lengths)

    @property
    def steps(self) -> int:
        if self.times is not None:
            return len(self.times) - 1
        return max(1, math.ceil((self.t1 - self.t0) / self.dt - tolerances.ON_GRID))

    def time(self, n: Real) -> Real:
        """The time at which step ``n`` begins. Here and below, ``n`` may be a symbol."""
        if self.times is not None:
            return _entry(self.times, n)
        return _least(self.t0 + n * self.dt, self.t1)

    def elapsed(self, n: Real) -> Real:
        """The same, counted from ``t0``."""
        return n * self.dt if self.times is None else self.time(n) - self.t0

    def length(self, n: Real) -> Real:
        """That of step ``n``."""
        if self.times is not None:
            return self.dt if self.lengths is None else _entry(self.lengths, n)
        count = (self.t1 - self.t0) / self.dt
        is_even = abs(count - round(count)) < tolerances.ON_GRID < count
        return self.dt if is_even else _least(self.t1 - self.t0 - n * self.dt, self.dt)

    def positions(self, times: np.ndarray) -> np.ndarray:
        """Those of some increasing ``times``. A time very close to a step's end counts as that."""
        last = self.steps
        if self.times is not None:
            positions = np.interp(times, self.times, np.arange(last + 1.0))
        else:
            positions = times - self.t0
            positions /= self.dt
            in_last_step = positions[positions.searchsorted(last - 1) :]
            in_last_step += (in_last_step - (last - 1)) * (self.dt / self.length(last - 1.0) - 1)
        # This works in place, as for a long path each new array takes as long as many steps.
        whole = np.rint(positions)
        fractions = np.subtract(positions, whole, out=positions)
        if max(fractions.max(), -fractions.min()) >= tolerances.ON_GRID:
            whole += np.where(abs(fractions) < tolerances.ON_GRID, 0.0, fractions)
        return whole.clip(0, last, out=whole)


def lie_between_steps(positions: np.ndarray) -> bool:
    """Whether any of the positions does."""
    return not np.array_equal(positions, np.rint(positions))


def _entry(table: np.ndarray, n: Real) -> Real:
    return float(table[int(n)]) if isinstance(n, float) else take(table, n)


def _least(a: Real, b: float) -> Real:
    return min(a, b) if isinstance(a, float) else a.clip(None, b)


def read_paths(paths: int | None, dW: ArrayLike | None) -> int:
    if paths is None and dW is not None and np.ndim(dW) == 3:
        return np.shape(dW)[1]
    if paths is None:
        given = "" if dW is None else f" dW has shape {tuple(np.shape(dW))}."
        raise ValueError(
            f"Say how many paths to simulate: pass paths=, or dW of shape (steps, paths, m).{given}"
        )
    return whole_number("paths", paths)


def read_save_at(save_at: ArrayLike | None, grid: Grid) -> np.ndarray:
    if save_at is None:
        return np.array([grid.t1])
    given = save_at.reshape(-1) if is_tensor(save_at) else np.atleast_1d(save_at)
    times = read_times("save_at", given, grid.dt)
    if (
        times[0] < grid.t0 - tolerances.ON_GRID * grid.dt
        or times[-1] > grid.t1 + tolerances.ON_GRID * grid.dt
    ):
        raise ValueError(
            f"save_at runs from {times[0]:g} to {times[-1]:g}, but the solve from {grid.t0:g} to "
            f"{grid.t1:g}. Give times within it."
        )
    return times.clip(grid.t0, grid.t1, out=times)


def read_increments(dW: ArrayLike, grid: Grid, paths: int, channels: int) -> Array:
    dW = dW.detach() if is_tensor(dW) else np.asarray(dW)
    if (
        dW.ndim != 3
        or tuple(dW.shape[1:]) != (paths, channels)
        or len(dW) % grid.steps
        or not len(dW)
    ):
        raise ValueError(
            f"dW has shape {tuple(dW.shape)}, but must have (steps, paths, m) = ({grid.steps}, "
            f"{paths}, {channels}), or a whole multiple of the steps."
        )
    if not math.isfinite(dW.sum()):
        raise ValueError("dW must be finite, but holds NaN or infinity.")
    return dW


def as_normals(dW: Array, grid: Grid) -> Array:
    """Increments (steps·k, paths, m) as standard normal numbers (steps, paths, m)."""
    dW = dW if is_tensor(dW) else to_numpy(dW)
    if len(dW) > grid.steps:
        dW = dW.reshape(grid.steps, -1, *dW.shape[1:]).sum(1)
    return dW / like(np.sqrt(grid.length(np.arange(grid.steps))), dW).reshape(-1, 1, 1)
