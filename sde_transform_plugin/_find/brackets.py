"""A bracketing search that works on many line segments at once.

It generalises bisection. Each round cuts every segment into equal cells, and a rule chooses the
cells that go on to the next round. The searches for jumps and for roots both use it, with different
rules.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

_MOST_ROUNDS = 40


@dataclass(frozen=True)
class Brackets:
    """A set of n line segments in state space.

    Attributes:
        t: The time at which each segment is examined, (n,).
        start, end: The end points of the segments, each (n, ..., d). An end point may be a whole
            batch of states, which the middle axes then index.
    """

    t: np.ndarray
    start: np.ndarray
    end: np.ndarray

    @classmethod
    def along(cls, t: float, edges: np.ndarray) -> Brackets:
        """Return the segments between successive points of ``edges``, all at time ``t``."""
        return cls(np.full(len(edges) - 1, t), edges[:-1], edges[1:])

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, which: np.ndarray | slice) -> Brackets:
        return Brackets(self.t[which], self.start[which], self.end[which])

    @property
    def middle(self) -> np.ndarray:
        return (self.start + self.end) / 2


def close_in(
    brackets: Brackets,
    cells: int,
    pick: Callable[[Brackets, np.ndarray, int], Brackets],
    resolution: Callable[[np.ndarray], np.ndarray],
) -> Brackets:
    """Subdivide the brackets repeatedly, and return those that reach the required resolution.

    Args:
        cells: The number of cells into which a round cuts each bracket.
        pick: ``pick(brackets, nodes, depth)`` returns the cells to keep, as new brackets. ``nodes``
            holds the ends of the cells, (n, cells + 1, ..., d), and ``depth`` counts the rounds
            from 0.
        resolution: ``resolution(points)`` returns the length, for each coordinate, at which a
            bracket near those points is short enough.
    """
    done = [brackets[:0]]
    fractions = np.linspace(0.0, 1.0, cells + 1).reshape(-1, *(1,) * (brackets.start.ndim - 1))
    for depth in range(_MOST_ROUNDS):
        if len(brackets) == 0:
            break
        nodes = brackets.start[:, None] + fractions * (brackets.end - brackets.start)[:, None]
        nodes[:, -1] = brackets.end
        brackets = pick(brackets, nodes, depth)
        short = abs(brackets.end - brackets.start) <= resolution(brackets.start)
        if (finished := short.all(tuple(range(1, short.ndim)))).any():
            done.append(brackets[finished])
            brackets = brackets[~finished]
    fields = zip(*((part.t, part.start, part.end) for part in done), strict=True)
    return Brackets(*map(np.concatenate, fields))
