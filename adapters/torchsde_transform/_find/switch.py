"""A recorded switch as a function of (t, y), evaluated by running the drift again."""

from __future__ import annotations

import contextlib
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sde_transform_plugin._survey.probes import Probes

from .._equation import Equation
from .recorder import Key, Recording


def record(
    equation: Equation, t: Any, y: Tensor, wanted: Key | None = None, method: str = "f"
) -> Recording:
    t, y = equation.time(t), y.clone()
    with contextlib.ExitStack() as stack:
        if "torch._dynamo" in sys.modules and hasattr(torch.compiler, "set_stance"):
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        return Recording(t, y, wanted).run(lambda: equation.raw(method, t, y))


@dataclass(frozen=True)
class Switch:
    """One operation's switching functions, as the columns of an array (rows, columns).

    Attributes:
        t: A time at which the drift performs the operation.
        row_axis: The axis of the operation's argument that runs over the batch.
    """

    equation: Equation
    key: Key
    t: float
    row_axis: int
    columns: int

    def __call__(self, t: Any, y: Tensor) -> Tensor:
        for time in (t, self.t):
            recording = record(self.equation, time, y, self.key)
            value = recording.switches.get(self.key, recording.kinks.get(self.key))
            if value is not None:
                value = value.movedim(self.row_axis, 0) if value.ndim else value
                return value.reshape(len(y), self.columns).to(y.dtype)
        raise LookupError("The drift does not perform this operation for these states.")

    def sample(self, t: float, points: np.ndarray, probes: Probes) -> np.ndarray:
        """Values (..., rows, columns) at points (..., d), each of which all rows take."""
        batches = np.repeat(points[..., None, :], len(probes.base), -2)
        return probes.sample(self, t, batches, self.columns)


def as_switch(equation: Equation, key: Key, t: float, value: Tensor, rows: int) -> Switch | None:
    """None if the recorded ``value`` is not laid out by batch row."""
    axes = [axis for axis, size in enumerate(value.shape) if size == rows]
    if not axes and rows > 1 and (value.ndim == 0 or len(value) % rows):
        return None
    return Switch(equation, key, t, axes[0] if axes else 0, value.numel() // rows)
