"""Evaluates the barriers and functions of events at trial states, before a solve.

*Trial states* are states that the solution might visit, which ``Probes`` supplies. A *barrier* is
the place where an event fires or a path stops, and is given by a switching function s that is 0
there. The results are used to check the user's functions, to choose a step size, and to find out
whether gradients can be trusted.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ..._arrays import is_tensor, to_numpy
from ..._find.geometry import evaluate, project
from ..._find.probes import Probes
from ..._switching import SwitchingFunction
from ..._types import Array

_ROWS = 16
"""The number of distinct trial states from which the batches are filled."""


class EventTrials:
    """Trial states for events. Arguments and results are NumPy arrays, with states as (rows, d).

    Attributes:
        batches: Pairs of a time and a batch of states. In torch, a batch has as many rows as the
            solve, because an event's functions may have parameters for each row.
    """

    def __init__(self, probes: Probes) -> None:
        self.probes = probes = replace(probes, rng=np.random.default_rng(0))
        if probes.model.fixed_rows:
            batches = probes.scatter(4)
        else:
            rows = len(probes.starts) if is_tensor(probes.model.start) else _ROWS // 2
            count = max(2, min(4, _ROWS // rows))
            points = probes.scatter(_ROWS)[:, 0]
            batches = np.resize(points, (count, rows, points.shape[-1]))
            # Large batches repeat the same points, so shift one batch to make the two differ.
            if rows >= _ROWS:
                batches[1] = np.roll(batches[1], 1, 0)
        self.batches: list[tuple[float, np.ndarray]] = list(
            zip(probes.times.tolist(), batches, strict=False)
        )

    def values(self, field: Callable[..., Array], t: float, *arrays: np.ndarray) -> np.ndarray:
        """Return ``field(t, *arrays)``, or NaN if the function is undefined for these arguments."""
        probes = self.probes
        with probes.model.probing():
            try:
                return to_numpy(field(t, *(probes.native(array.copy()) for array in arrays)))
            except (ArithmeticError, ValueError, IndexError):
                return np.full(arrays[0].shape, np.nan)

    def distances(self, switch: SwitchingFunction, t: float, points: np.ndarray) -> np.ndarray:
        """Return the values of a switching function, (rows,)."""
        with self.probes.model.probing():
            return evaluate(switch, t, points[None], self.probes)[0][0]

    def on_barrier(self, switch: SwitchingFunction) -> Iterator[tuple[float, np.ndarray]]:
        """Yield the batches, with each state projected onto the barrier if that succeeds."""
        for t, points in self.batches:
            with self.probes.model.probing():
                moved = project(switch, t, points[None], self.probes)[0][0]
            yield t, np.where(np.isfinite(moved), moved, points)

    def across(
        self, switch: SwitchingFunction, t: float, points: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return μ·∇s, and the variance of s per unit of time, each (rows,)."""
        probes = self.probes
        d = points.shape[-1]
        with probes.model.probing():
            normal = evaluate(switch, t, points[None], probes)[1]
            moments = probes.moments(t, points[None], normal)[0]
        return (moments[:, :d] * normal[0]).sum(-1), moments[:, -1]

    def reads_time(self, field: Callable[..., Array], *extra_arguments: np.ndarray) -> bool:
        """Return whether ``field(t, states, *extra_arguments)`` differs between trial times."""
        points = self.batches[0][1]
        first, *others = (
            self.values(field, t, points, *extra_arguments) for t in self.probes.times[:6]
        )
        return any((abs(other - first) > 0).any() for other in others)
