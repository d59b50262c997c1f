"""Finding the jump nearest to each value, by search."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._arrays import beside, detach, is_tensor, like, namespace, take, to_numpy
from ..._types import Array


@dataclass(frozen=True)
class Buckets:
    """A grid so fine that a bucket holds one edge at most, which makes a search two look-ups.

    It serves tensors, whose ``searchsorted`` would cost more than all the rest of a step.

    Attributes:
        first: For each bucket, how many edges lie well below it.
        edges: With +∞ appended.
    """

    origin: Array
    density: Array
    first: Array
    edges: Array

    @classmethod
    def over(cls, edges: Array) -> Buckets | None:
        known = to_numpy(edges)
        size = np.diff(known).min() / 3 if len(known) > 1 else 1.0
        if not 0 <= np.ptp(known) < 2**18 * size:
            return None
        starts = known[0] + size * (np.arange(int(np.ptp(known) / size) + 2) - 0.5)
        first = beside(np.searchsorted(known, starts), edges)
        return cls(edges[0], like(1 / size, edges), first, like(np.append(known, np.inf), edges))

    def search(self, values: Array) -> Array:
        bucket = ((values - self.origin) * self.density).nan_to_num().clip(0, len(self.first) - 1)
        index = self.first.take(bucket.long())
        return index + (values > self.edges.take(index))


@dataclass(frozen=True)
class Table:
    """The parameters of K sorted jumps for each of (rows, d) cells.

    Attributes:
        columns: A named tuple of arrays (K, rows, d), flattened; or (rows, d) if K = 1.
        edges: The K − 1 borders between the jumps' territories: (K − 1,) if all cells share
            them, or else flattened like the columns, with +∞ for the last jump.
        cells: The offset of each cell in a flattened column, or None if there is one cell.
    """

    columns: Any
    count: int
    edges: Any = None
    shared: bool = True
    cells: Any = None
    buckets: Buckets | None = None

    @classmethod
    def build(cls, columns: Any, centres: Array) -> Table:
        """A table in which territories meet halfway between the ``centres``."""
        count, rows, d = centres.shape
        xp = namespace(centres)
        full = [xp.broadcast_to(column, centres.shape) for column in columns]
        if count == 1:
            return cls(type(columns)(*(column[0] for column in full)), 1)
        edges = detach(centres[1:] + centres[:-1]) / 2
        on_host = to_numpy(edges)
        shared = bool((on_host == on_host[:, :1, :1]).all())
        if shared:
            edges = edges[:, 0, 0] + 0
        else:
            edges = xp.concatenate([edges, edges[:1] + np.inf]).reshape(-1)
        cells = beside(np.arange(rows * d).reshape(rows, d), centres) if rows * d > 1 else None
        flat = type(columns)(*(column.reshape(-1) for column in full))
        buckets = Buckets.over(edges) if shared and is_tensor(edges) else None
        return cls(flat, count, edges, shared, cells, buckets)

    def nearest(self, values: Array) -> Any:
        """The parameters of the jump whose territory holds each of ``values`` (..., rows, d)."""
        if self.count == 1:
            return self.columns
        index = self._flat(self._search(detach(values)))
        return type(self.columns)(*[take(column, index) for column in self.columns])

    def _flat(self, index: Array) -> Array:
        if self.cells is None:
            return index
        return index * (len(self.columns[0]) // self.count) + self.cells

    def _search(self, values: Array) -> Array:
        xp = namespace(values)
        if self.buckets is not None:
            return self.buckets.search(values)
        if self.shared:
            return xp.searchsorted(self.edges, values.reshape(-1)).reshape(values.shape)
        # Neither library has a search with one sorted list a cell in this layout, so bisect.
        index = self.cells * 0
        for bit in reversed(range((self.count - 1).bit_length())):
            trial = (index + (1 << bit)).clip(None, self.count - 1)
            index = xp.where(values > take(self.edges, self._flat(trial - 1)), trial, index)
        return index
