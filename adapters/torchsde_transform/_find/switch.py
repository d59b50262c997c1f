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
from .recorder import Key, Recording, Replay


def record(equation: Equation, t: Any, y: Tensor, method: str = "f") -> Recording:
    t, y = equation.time(t), y.clone()
    with _uncompiled():
        return Recording(t, y).run(lambda: equation.raw(method, t, y))


def _replay(equation: Equation, t: Any, y: Tensor, wanted: Key) -> Tensor | None:
    t, y = equation.time(t), y.clone()
    with _uncompiled():
        return Replay(wanted).run(lambda: equation.raw("f", t, y))


def _uncompiled() -> contextlib.AbstractContextManager[Any]:
    """A model that compiles parts of itself must show its operations, not try to compile ours."""
    if "torch._dynamo" in sys.modules and hasattr(torch.compiler, "set_stance"):
        return torch.compiler.set_stance("force_eager")
    return contextlib.nullcontext()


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
            value = _replay(self.equation, time, y, self.key)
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
