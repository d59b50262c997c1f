"""Giving each effect its columns, in a step's random numbers and in a path's state."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ... import _tolerances as tolerances
from ..._arrays import namespace, quietly, to_numpy
from ..._find.probes import Probes
from ..._types import Array
from .step import Columns, Draws, Effect, Memory


@dataclass(frozen=True)
class Layout:
    """What the columns mean.

    Attributes:
        axes: The coordinates along which the first extremes lie.
        axis_picks: As in :class:`Step`.
        extremes, waits, normals: How many of each a step takes, beside its increment.
        memory: The name and the width of each part of a path's memory.
    """

    d: int
    axes: tuple[int, ...]
    axis_picks: Array | None
    extremes: int
    waits: int
    normals: int
    memory: tuple[tuple[str, int], ...]

    @property
    def exponentials(self) -> int:
        return self.extremes + self.waits

    @property
    def width(self) -> int:
        """The columns of a state."""
        return self.d + sum(width for _, width in self.memory)

    def draws(self, dW: Array, normals: Array, exponentials: Array) -> Draws:
        """From a step's increment, and its standard normal and exponential numbers."""
        return Draws(
            dW, exponentials[:, : self.extremes], ((exponentials[:, self.extremes :], normals),)
        )

    def columns_of(self, name: str) -> slice | None:
        """Where a part of the memory lies in a state; None if there is no such part."""
        first = self.d
        for own, width in self.memory:
            if own == name:
                return slice(first, first + width)
            first += width
        return None

    def split(self, state: Array) -> tuple[Array, Memory]:
        if not self.memory:
            return state, {}
        memory = {name: state[..., self.columns_of(name)] for name, _ in self.memory}
        return state[..., : self.d], memory

    def joined(self, z: Array, memory: Memory) -> Array:
        if not self.memory:
            return z
        return namespace(z).concatenate([z, *(memory[name] for name, _ in self.memory)], -1)


def summary_of(states: Array) -> np.ndarray:
    """The sums and the largest values of the columns of some paths' states, (2, columns)."""
    with quietly():
        values = to_numpy(states)
        return np.stack([values.sum(0), values.max(0)])


def laid_out(effects: Sequence[Effect], probes: Probes) -> tuple[tuple[Effect, ...], Layout]:
    """The effects with their columns filled in, and the layout."""
    d, needs = probes.starts.shape[1], [effect.needs() for effect in effects]
    required = [x for own in needs if not own.optional for x in own.directions]
    along_axes = (np.flatnonzero(x) for x in required if x is not None)
    axes = sorted(
        {axis for own in needs for axis in own.axes}
        | {int(x[0]) for x in along_axes if len(x) == 1}
    )
    directions: list[np.ndarray | None] = list(np.eye(d)[axes])
    columns = [
        None if own.optional else tuple(_column_of(x, directions, True) for x in own.directions)
        for own in needs
    ]
    placed, waits, normals = [], 0, 0
    for effect, own, extremes in zip(effects, needs, columns, strict=True):
        if extremes is None:
            extremes = tuple(_column_of(x, directions, False) for x in own.directions)
        placed.append(replace(effect, columns=Columns(extremes, waits, normals)))
        waits, normals = waits + own.waits, normals + own.normals

    memory: Memory = {}
    with probes.model.probing():
        for effect in effects:
            memory |= effect.start(probes.times[0], probes.model.start)
    picks = None
    if 0 < len(axes) < d:
        picks = probes.native(np.pad(np.eye(d)[axes], [(0, len(directions) - len(axes)), (0, 0)]))
    widths = tuple((name, part.shape[-1]) for name, part in memory.items())
    return tuple(placed), Layout(d, tuple(axes), picks, len(directions), waits, normals, widths)


def _column_of(
    direction: np.ndarray | None, known: list[np.ndarray | None], adds: bool
) -> int | None:
    """That of a ``known`` direction that is parallel to this one. Otherwise it ``adds`` one."""
    for column, other in enumerate(known):
        if direction is not None and other is not None:
            alike = (direction @ other) ** 2 / (direction @ direction) / (other @ other)
            if alike > 1 - tolerances.PARALLEL:
                return column
    if not adds:
        return None
    known.append(direction)
    return len(known) - 1
