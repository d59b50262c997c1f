"""Supplies the gradient with respect to a time T at which the drift switches, as in ``t < T``.

T is *trained*: it is a tensor that requires a gradient. Autograd gives it none, because it appears
only in a comparison. But delaying the switch by δ adds δ·(μ before − μ after) to the state. So in
the step of length h that contains T, the term

    (T − T̄)·(μ(T⁻, x) − μ(T⁺, x))/h

is added to the drift, where T̄ is T detached from the graph. The term's value is 0, so the paths do
not change, and its derivative is the missing gradient.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._arrays import detach, like, namespace, on_host, to_device_of, to_numpy
from .._model import Field
from .._types import Array, Real, Time
from .bridge.groups import first_of
from .transform.lookup import Table

_GRID_OFFSET = 0.00382
"""The fraction of a step that is added to T to decide which step contains it. T often equals the
time at which a step or a Runge–Kutta stage begins, where rounding could add the term twice."""


class _Switch(NamedTuple):
    """One switch of the drift in time.

    Attributes:
        time: T, in the autograd graph.
        before, after: Times just before and just after T, at which the drift is called.
        due: The step that contains this time gets the term.
    """

    time: Array
    before: Array
    after: Array
    due: Array


@dataclass(frozen=True)
class SwitchTimes:
    """All the trained switch times of a drift.

    Attributes:
        layers: Lookup tables of :class:`_Switch`. A step looks up one switch in each table, so
            switches that could fall into the same step are in different tables.
        shortcuts: Whether a step that contains no switch may skip the two extra calls of the drift.
    """

    layers: tuple[Table, ...]
    shortcuts: bool = True

    @classmethod
    def of(cls, times: Array, margin: float, dt: float, span: tuple[float, float]) -> SwitchTimes:
        """Build the tables for increasing ``times`` (K,), in a solve over ``span`` with steps
        ``dt``.

        ``margin`` is the distance from a switch at which rounding cannot put a time on the wrong
        side. A switch in the first or the last step gets its term in the neighbouring step, because
        a Runge–Kutta stage could miss it at the ends of the span.
        """
        values = to_numpy(times)
        offset = _GRID_OFFSET * dt
        due = (values + offset).clip(span[0] + dt + offset, span[1] - dt - offset)
        due = np.maximum(due, span[0] + offset)
        # Use as many layers as the largest number of switches within two steps.
        layer_count = int((np.searchsorted(due, due + 2 * dt) - np.arange(len(due))).max())
        columns = times, *(like(x, times) for x in (values - margin, values + margin, due))
        layers = []
        for layer in range(layer_count):
            indices = to_device_of(np.arange(layer, len(due), layer_count), times)
            switches = _Switch(*(column[indices].reshape(-1, 1, 1) for column in columns))
            layers.append(Table.build(switches, switches.due))
        return cls(tuple(layers))

    def added_to(self, mu: Array, drift: Field, t: Time, h: Real, x: Array) -> Array:
        """Return ``mu``, the drift at ``x``, plus the terms for the step from t to t + h."""
        xp = namespace(x)
        for table in self.layers:
            switch: _Switch = table.nearest(xp.zeros_like(x[:1, :1]) + (t + h / 2))
            in_step = (switch.due > t) & (switch.due <= t + h)
            if self.shortcuts and on_host(x) and not in_step.any():
                continue
            # Adding 0 makes a copy, in case the drift writes into its argument.
            before = drift(first_of(switch.before), detach(x) + 0)
            after = drift(first_of(switch.after), detach(x) + 0)
            change = xp.where(in_step, detach(before - after), 0.0)
            mu = mu + (switch.time - detach(switch.time)) / h * change
        return mu
