"""The time grid of a fixed-step solve, and checks of the ``simulate`` arguments that refer to it.

Those arguments are ``paths``, ``save_at`` and the Brownian increments ``dW``. In array shapes, m is
the number of channels of the Brownian motion.
"""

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
    """Steps of length ``dt`` from ``t0``. The last step ends at ``t1``, and may be shorter.

    A *position* is a time counted in steps, so 2.5 lies halfway through the third step. A step
    number ``n`` may be a float, or a symbol when the step is being traced for compilation.

    Attributes:
        times: The exact step boundaries, (steps + 1,), when a solve of torchsde or sdeint is being
            reproduced; otherwise None. They include the library's rounding errors, which decide on
            which side of a condition such as ``t > 1`` a step falls.
        lengths: The step lengths, (steps,), that go with ``times``; None if all are ``dt``.
    """

    t0: float
    t1: float
    dt: float
    times: np.ndarray | None = None
    lengths: np.ndarray | None = None

    @classmethod
    def through(cls, times: np.ndarray, dt: float, lengths: np.ndarray | None = None) -> Grid:
        """Return the grid with these step boundaries, storing them only if they are irregular."""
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
        """Return the time at which step ``n`` begins."""
        if self.times is not None:
            return _entry(self.times, n)
        return _minimum(self.t0 + n * self.dt, self.t1)

    def elapsed(self, n: Real) -> Real:
        """Return the time from ``t0`` to the beginning of step ``n``."""
        return n * self.dt if self.times is None else self.time(n) - self.t0

    def length(self, n: Real) -> Real:
        """Return the length of step ``n``."""
        if self.times is not None:
            return self.dt if self.lengths is None else _entry(self.lengths, n)
        count = (self.t1 - self.t0) / self.dt
        divides = count > tolerances.ON_GRID and abs(count - round(count)) < tolerances.ON_GRID
        return self.dt if divides else _minimum(self.t1 - self.t0 - n * self.dt, self.dt)

    def positions(self, times: np.ndarray) -> np.ndarray:
        """Convert increasing ``times`` to positions, and round those very close to a step's end."""
        last = self.steps
        if self.times is not None:
            positions = np.interp(times, self.times, np.arange(last + 1.0))
        else:
            positions = times - self.t0
            positions /= self.dt
            # The last step may be shorter than dt, so rescale the positions within it.
            in_last_step = positions[positions.searchsorted(last - 1) :]
            in_last_step += (in_last_step - (last - 1)) * (self.dt / self.length(last - 1.0) - 1)
        # Work in place, because on a long path each allocation costs as much as many steps.
        snapped = np.rint(positions)
        fractions = np.subtract(positions, snapped, out=positions)
        if max(fractions.max(), -fractions.min()) >= tolerances.ON_GRID:
            snapped += np.where(abs(fractions) < tolerances.ON_GRID, 0.0, fractions)
        return snapped.clip(0, last, out=snapped)


def lie_between_steps(positions: np.ndarray) -> bool:
    """Return whether any position lies strictly inside a step."""
    return not np.array_equal(positions, np.rint(positions))


def _entry(table: np.ndarray, n: Real) -> Real:
    return float(table[int(n)]) if isinstance(n, float) else take(table, n)


def _minimum(a: Real, b: float) -> Real:
    return min(a, b) if isinstance(a, float) else a.clip(None, b)


def read_paths(paths: int | None, dW: ArrayLike | None) -> int:
    """Return the number of paths, from the argument ``paths`` or else from the shape of ``dW``."""
    if paths is None and dW is not None and np.ndim(dW) == 3:
        return np.shape(dW)[1]
    if paths is None:
        given = "" if dW is None else f" dW has shape {tuple(np.shape(dW))}."
        raise ValueError(
            f"Say how many paths to simulate: pass paths=, or dW of shape (steps, paths, m).{given}"
        )
    return whole_number("paths", paths)


def read_save_at(save_at: ArrayLike | None, grid: Grid) -> np.ndarray:
    """Check and return the times to save. The default is the final time alone."""
    if save_at is None:
        return np.array([grid.t1])
    flat = save_at.reshape(-1) if is_tensor(save_at) else np.atleast_1d(save_at)
    times = read_times("save_at", flat, grid.dt)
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
    """Check the user's Brownian increments, and return them as an array or a detached tensor."""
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
    """Convert increments (steps·k, paths, m) to standard normal draws (steps, paths, m).

    Each k consecutive increments are summed into one step of the grid.
    """
    dW = dW if is_tensor(dW) else to_numpy(dW)
    if len(dW) > grid.steps:
        dW = dW.reshape(grid.steps, -1, *dW.shape[1:]).sum(1)
    return dW / like(np.sqrt(grid.length(np.arange(grid.steps))), dW).reshape(-1, 1, 1)
