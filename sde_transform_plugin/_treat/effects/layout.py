"""Assigns each effect its columns, in a step's random numbers and in a path's state.

An *effect* is something that acts within a step, such as a wall or an event. It may need random
numbers, and *memory*: values that each path carries from step to step. The memory is stored as
extra columns after the d coordinates of the state, so that a solver handles a single array.

An *extreme* is a standard exponential draw that decides how far a path strays in some direction
within a step. Effects that act along the same direction share one extreme.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ... import _tolerances as tolerances
from ..._arrays import namespace, quietly, to_numpy
from ..._find.probes import Probes
from ..._types import Array
from .step import Columns, Draws, Effect, Memory, Needs


@dataclass(frozen=True)
class Layout:
    """The meaning of the columns of a state and of a step's random numbers.

    Attributes:
        d: The number of coordinates.
        axes: The coordinates that have an extreme. Extreme i lies along ``axes[i]``, and the
            extremes for other directions come after these.
        axis_picks: A matrix (extremes, d) of 0 and 1 that selects each coordinate's extreme. It is
            None if all coordinates or none have an extreme.
        extremes, other_exponentials, normals: The numbers of extremes, of further exponential draws
            and of normal draws in a step, besides its Brownian increment.
        memory: The name and the number of columns of each part of the memory.
    """

    d: int
    axes: tuple[int, ...]
    axis_picks: Array | None
    extremes: int
    other_exponentials: int
    normals: int
    memory: tuple[tuple[str, int], ...]

    @property
    def exponentials(self) -> int:
        """The total number of exponential draws in a step."""
        return self.extremes + self.other_exponentials

    @property
    def width(self) -> int:
        """The number of columns of a state, including its memory."""
        return self.d + sum(width for _, width in self.memory)

    def draws(self, dW: Array, normals: Array, exponentials: Array) -> Draws:
        """Return a step's draws, from its increment and its normal and exponential numbers."""
        return Draws(
            dW, exponentials[:, : self.extremes], ((exponentials[:, self.extremes :], normals),)
        )

    def columns_of(self, name: str) -> slice | None:
        """Return the state's columns for a part of the memory, or None if that part is absent."""
        first = self.d
        for part_name, width in self.memory:
            if part_name == name:
                return slice(first, first + width)
            first += width
        return None

    def split(self, state: Array) -> tuple[Array, Memory]:
        """Return the coordinates and the memory of a state."""
        if not self.memory:
            return state, {}
        memory = {name: state[..., self.columns_of(name)] for name, _ in self.memory}
        return state[..., : self.d], memory

    def joined(self, z: Array, memory: Memory) -> Array:
        """Return the state with these coordinates and this memory."""
        if not self.memory:
            return z
        return namespace(z).concatenate([z, *(memory[name] for name, _ in self.memory)], -1)


def summary_of(states: Array) -> np.ndarray:
    """Return the sums and the maxima of ``states`` (paths, columns) over paths, (2, columns)."""
    with quietly():
        values = to_numpy(states)
        return np.stack([values.sum(0), values.max(0)])


def laid_out(effects: Sequence[Effect], probes: Probes) -> tuple[tuple[Effect, ...], Layout]:
    """Return the effects with their columns filled in, and the layout of all columns."""
    d = probes.starts.shape[1]
    all_needs = [effect.needs() for effect in effects]
    axes = _axes_with_extremes(all_needs)

    # ``directions`` has one entry for each extreme, which is None if the extreme is not shared. An
    # effect with optional needs only shares the extremes of others, so those are added first.
    directions: list[np.ndarray | None] = list(np.eye(d)[axes])

    def extreme_columns(needs: Needs) -> tuple[int | None, ...]:
        return tuple(
            _column_of(direction, directions, add=not needs.optional)
            for direction in needs.directions
        )

    required = [None if needs.optional else extreme_columns(needs) for needs in all_needs]
    placed = []
    exponentials = normals = 0
    for effect, needs, extremes in zip(effects, all_needs, required, strict=True):
        if extremes is None:
            extremes = extreme_columns(needs)
        placed.append(replace(effect, columns=Columns(extremes, exponentials, normals)))
        exponentials += needs.exponentials
        normals += needs.normals

    memory: Memory = {}
    with probes.model.probing():
        for effect in effects:
            memory |= effect.start(probes.times[0], probes.model.start)
    picks = None
    if 0 < len(axes) < d:
        picks = probes.native(np.pad(np.eye(d)[axes], [(0, len(directions) - len(axes)), (0, 0)]))
    widths = tuple((name, part.shape[-1]) for name, part in memory.items())
    layout = Layout(d, tuple(axes), picks, len(directions), exponentials, normals, widths)
    return tuple(placed), layout


def _axes_with_extremes(all_needs: Sequence[Needs]) -> list[int]:
    """Return the coordinates along which some effect requires an extreme, in increasing order."""
    axes: set[int] = set()
    for needs in all_needs:
        axes.update(needs.axes)
        if needs.optional:
            continue
        for direction in needs.directions:
            if direction is not None and np.count_nonzero(direction) == 1:
                axes.add(int(np.flatnonzero(direction)[0]))
    return sorted(axes)


def _column_of(
    direction: np.ndarray | None, known: list[np.ndarray | None], add: bool
) -> int | None:
    """Return the index of a ``known`` direction that is parallel to ``direction``.

    If there is none, append the direction to ``known`` if ``add`` is true, and else return None.
    """
    for column, other in enumerate(known):
        if direction is not None and other is not None:
            squared_cosine = (direction @ other) ** 2 / (direction @ direction) / (other @ other)
            if squared_cosine > 1 - tolerances.PARALLEL:
                return column
    if not add:
        return None
    known.append(direction)
    return len(known) - 1
