"""Finding the roots of a nonlinear function of one coordinate.

A comparison such as sin(x) > 0.5 or x² < 2 can make a model jump wherever the difference of its two
sides is 0. Once those roots are known, they can be treated as ordinary thresholds. The argument
``probes`` supplies the initial state, the length scales and the precision.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .. import _tolerances as tolerances
from .brackets import Brackets, close_in
from .by_value.lines import graded_grid
from .by_value.recognise import find_period
from .probes import Probes

_CELLS = 32
"""The number of cells into which each round of the search cuts an interval."""
_MOST_ROOTS = 256
"""The search follows at most this many intervals, those nearest to the initial state."""

Function = Callable[[np.ndarray], np.ndarray]


class Roots(NamedTuple):
    """The roots of a function.

    Attributes:
        at: The roots, in increasing order.
        slopes: The function's slope at each root.
        cycle: If the roots repeat periodically, the pair (indices, count), and otherwise None.
            ``at[indices]`` are the roots of one period, and ``at[i + count]`` repeats ``at[i]``.
    """

    at: np.ndarray
    slopes: np.ndarray
    cycle: tuple[np.ndarray, int] | None


def roots_along(function: Function, axis: int, probes: Probes) -> Roots:
    """Return the values of coordinate ``axis`` at which ``function`` passes through 0.

    ``function`` acts elementwise on an array of values of that coordinate. The search grid is fine
    near the initial state, and grows coarser out to any distance that a path could reach.
    """
    start, length = probes.starts[0, axis], probes.length[axis]

    def slopes(x: np.ndarray) -> np.ndarray:
        """Return the slope at each x that is a root, and NaN at any other x, such as a jump."""
        step = (probes.eps * (length + abs(x))) ** (1 / 3) * length ** (2 / 3)
        values = function(x[:, None] + step[:, None] * np.array([-1, 1, -0.5, 0.5]))
        # Both differences estimate slope · step. At a jump, `close` is twice as large as `wide`.
        wide, close = (values[:, 1] - values[:, 0]) / 2, values[:, 3] - values[:, 2]
        is_root = (values[:, 2] * values[:, 3] < 0) & (abs(close) < 1.5 * abs(wide))
        # Richardson extrapolation of the two differences.
        return np.where(is_root, (4 * close - wide) / (3 * step), np.nan)

    with probes.model.probing():
        reach = 100 * probes.spread[axis] + np.ptp(probes.starts[:, axis])
        near = graded_grid(length, reach, reach, 0.02)
        far = np.geomspace(reach, max(2 * reach, tolerances.UNREACHABLE * length), 64)[1:]
        nodes = start + np.concatenate([-far[::-1], near, far])
        roots = _sign_changes(function, nodes, probes.eps * length / 64, probes.eps)
        root_slopes = slopes(roots) if len(roots) else roots
        roots, root_slopes = roots[np.isfinite(root_slopes)], root_slopes[np.isfinite(root_slopes)]
        cycle = find_period(
            roots, root_slopes > 0, start, probes.eps, lambda x: np.isfinite(slopes(x))
        )
    return Roots(roots, root_slopes, cycle)


def _sign_changes(function: Function, nodes: np.ndarray, floor: float, eps: float) -> np.ndarray:
    """Return the points, sorted, at which the function changes sign within the grid ``nodes``.

    Each point x is located to within eps·|x| + ``floor``.
    """
    centre = nodes[len(nodes) // 2]

    def promising_cells(grid: np.ndarray, include_dips: bool) -> Brackets:
        """Return the cells across which the sign changes, and optionally those around a dip.

        Each row of ``grid`` holds the nodes that cut one interval into cells.
        A dip is a local minimum of |function| with no change of sign, which may hide two roots.
        """
        values = function(grid)
        positive, size = values > 0, abs(values)
        finite = np.isfinite(values[:, 1:] + values[:, :-1])
        row, cell = np.nonzero((positive[:, 1:] != positive[:, :-1]) & finite)
        low, high = grid[row, cell], grid[row, cell + 1]
        if include_dips:
            dip = (size[:, 1:-1] < size[:, :-2]) & (size[:, 1:-1] <= size[:, 2:])
            dip &= (positive[:, :-2] == positive[:, 1:-1]) & (positive[:, 2:] == positive[:, 1:-1])
            row, cell = np.nonzero(dip)
            low, high = np.append(low, grid[row, cell]), np.append(high, grid[row, cell + 2])
        nearest = np.argsort(abs(low - centre))[:_MOST_ROOTS]
        return Brackets(np.zeros(len(nearest)), low[nearest], high[nearest])

    brackets = close_in(
        promising_cells(nodes[None], include_dips=True),
        _CELLS,
        lambda _, grid, depth: promising_cells(grid, include_dips=depth < 2),
        lambda x: eps * abs(x) + floor,
    )
    if len(brackets) == 0:
        return brackets.start
    # Take the end of each bracket at which the function is nearer to 0.
    at_start, at_end = abs(function(np.stack([brackets.start, brackets.end])))
    nearer = np.where(at_start < at_end, brackets.start, brackets.end)
    return np.unique(np.where(abs(nearer) <= floor, 0.0, nearer))
