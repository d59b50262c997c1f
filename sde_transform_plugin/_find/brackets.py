"""The one bracketing search: cut segments into cells, and close in on those that a rule picks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

_MOST_ROUNDS = 40


@dataclass(frozen=True)
class Brackets:
    """Segments from ``start`` to ``end``, (n, ..., d), each with the time of its values."""

    t: np.ndarray
    start: np.ndarray
    end: np.ndarray

    @classmethod
    def along(cls, t: float, edges: np.ndarray) -> Brackets:
        """The segments between successive points."""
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
    """The brackets that are still picked when they are as short as the ``resolution`` there.

    ``pick(brackets, nodes, depth)`` gets the nodes (n, cells + 1, ..., d), and returns the cells
    to go on with.
    """
    done = [brackets[:0]]
    cuts = np.linspace(0.0, 1.0, cells + 1).reshape(-1, *(1,) * (brackets.start.ndim - 1))
    for depth in range(_MOST_ROUNDS):
        if len(brackets) == 0:
            break
        nodes = brackets.start[:, None] + cuts * (brackets.end - brackets.start)[:, None]
        nodes[:, -1] = brackets.end
        brackets = pick(brackets, nodes, depth)
        short = abs(brackets.end - brackets.start) <= resolution(brackets.start)
        if (tight := short.all(tuple(range(1, short.ndim)))).any():
            done.append(brackets[tight])
            brackets = brackets[~tight]
    parts = zip(*((each.t, each.start, each.end) for each in done), strict=True)
    return Brackets(*map(np.concatenate, parts))
