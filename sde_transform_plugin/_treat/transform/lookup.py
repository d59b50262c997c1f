"""A lookup table that finds the nearest jump for each coordinate of each state.

A coordinate can have many thresholds, but a step needs only the parameters of the nearest one.
Searching for it keeps the cost of a step almost independent of their number. The search uses
*edges*, the midpoints between neighbouring jumps. A *cell* is one coordinate of one batch row, and
each cell may have its own jumps.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._arrays import detach, is_tensor, like, namespace, take, to_device_of, to_numpy
from ..._types import Array


@dataclass(frozen=True)
class Buckets:
    """A uniform grid that replaces a binary search among the edges by two array lookups.

    The grid is so fine that each bucket holds at most one edge. It is used only for tensors,
    because torch's ``searchsorted`` would cost more than the rest of a step.

    Attributes:
        origin: The position of the first edge.
        density: The number of buckets per unit of length.
        first: For each bucket, the number of edges that lie at least half a bucket below it.
        edges: The sorted edges, followed by +∞.
    """

    origin: Array
    density: Array
    first: Array
    edges: Array

    @classmethod
    def over(cls, edges: Array) -> Buckets | None:
        """Return a grid over the sorted ``edges``, or None if it would need too many buckets."""
        positions = to_numpy(edges)
        bucket_width = np.diff(positions).min() / 3 if len(positions) > 1 else 1.0
        if not 0 <= np.ptp(positions) < 2**18 * bucket_width:
            return None
        starts = positions[0] + bucket_width * (
            np.arange(int(np.ptp(positions) / bucket_width) + 2) - 0.5
        )
        first = to_device_of(np.searchsorted(positions, starts), edges)
        return cls(
            edges[0],
            like(1 / bucket_width, edges),
            first,
            like(np.append(positions, np.inf), edges),
        )

    def search(self, values: Array) -> Array:
        """Return the number of edges below each value."""
        bucket = ((values - self.origin) * self.density).nan_to_num().clip(0, len(self.first) - 1)
        index = self.first.take(bucket.long())
        return index + (values > self.edges.take(index))


@dataclass(frozen=True)
class Table:
    """The parameters of K sorted jumps for each of the rows × d cells.

    Attributes:
        columns: A named tuple with one array for each parameter. The arrays are (K, rows, d),
            flattened. If K = 1, they are (rows, d).
        count: K.
        edges: (K − 1,) if the edges are shared. Otherwise they are flattened like the columns, with
            +∞ as the upper edge of the last jump.
        shared: Whether all cells have the same edges.
        cells: The offset of each cell in a flattened column, (rows, d), or None for a single cell.
        buckets: A faster search among shared edges, if one is available.
    """

    columns: Any
    count: int
    edges: Any = None
    shared: bool = True
    cells: Any = None
    buckets: Buckets | None = None

    @classmethod
    def build(cls, columns: Any, centres: Array) -> Table:
        """Return the table for jumps at ``centres`` (K, rows, d), sorted along the first axis.

        ``columns`` is a named tuple of arrays that broadcast to the same shape.
        """
        count, rows, d = centres.shape
        xp = namespace(centres)
        full = [xp.broadcast_to(column, centres.shape) for column in columns]
        if count == 1:
            return cls(type(columns)(*(column[0] for column in full)), 1)
        edges = detach(centres[1:] + centres[:-1]) / 2
        numpy_edges = to_numpy(edges)
        shared = bool((numpy_edges == numpy_edges[:, :1, :1]).all())
        if shared:
            edges = edges[:, 0, 0] + 0  # Adding 0 makes a contiguous copy of an array or tensor.
        else:
            edges = xp.concatenate([edges, edges[:1] + np.inf]).reshape(-1)
        cells = (
            to_device_of(np.arange(rows * d).reshape(rows, d), centres) if rows * d > 1 else None
        )
        flat = type(columns)(*(column.reshape(-1) for column in full))
        buckets = Buckets.over(edges) if shared and is_tensor(edges) else None
        return cls(flat, count, edges, shared, cells, buckets)

    def nearest(self, values: Array) -> Any:
        """Return the parameters of the jump nearest to each of the ``values`` (..., rows, d)."""
        if self.count == 1:
            return self.columns
        index = self._flat(self._search(detach(values)))
        return type(self.columns)(*[take(column, index) for column in self.columns])

    def _flat(self, index: Array) -> Array:
        """Convert the index of a jump in each cell to an index into the flattened columns."""
        if self.cells is None:
            return index
        return index * (len(self.columns[0]) // self.count) + self.cells

    def _search(self, values: Array) -> Array:
        """Return the index of the jump nearest to each value."""
        xp = namespace(values)
        if self.buckets is not None:
            return self.buckets.search(values)
        if self.shared:
            return xp.searchsorted(self.edges, values.reshape(-1)).reshape(values.shape)
        # Each cell has its own edges. Neither NumPy nor torch can search them in this layout, so do
        # the binary search here.
        index = self.cells * 0
        for bit in reversed(range((self.count - 1).bit_length())):
            trial = (index + (1 << bit)).clip(None, self.count - 1)
            index = xp.where(values > take(self.edges, self._flat(trial - 1)), trial, index)
        return index
