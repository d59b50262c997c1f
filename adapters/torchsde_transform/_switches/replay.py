"""A recorded switch as a function of (t, y), evaluated by running the drift again."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sde_transform_plugin._find.probes import Probes
from sde_transform_plugin._types import Time

from .._compile import uncompiled
from .._model.equation import Equation
from .._model.graph import Arguments, Function, Keywords
from .forms import PERIODIC, form_of
from .mode import KeyedMode
from .operations import Key
from .reattach import Twins
from .trial import Layout


class _Found(BaseException):
    """Ends a call once the wanted switch has been seen. No handler in the model catches it."""


class _Replay(KeyedMode):
    def __init__(self, wanted: Key) -> None:
        super().__init__()
        self._wanted, self._twins, self._records = wanted, Twins(), torch.is_grad_enabled()

    def perform(
        self, name: str, writes: bool, func: Function, args: Arguments, kwargs: Keywords
    ) -> Any:
        if name == self._wanted.operation and self.key(name) == self._wanted:
            with torch.set_grad_enabled(self._records):
                form = form_of(name, func, self._twins.reattached(args), kwargs)
                raise _Found(form and form.switching_functions())
        return self._twins.call(name, writes, func, args, kwargs)


def replay(equation: Equation, t: Time, y: Tensor, wanted: Key) -> Tensor | None:
    """The switching functions of one operation, or None if this call does not come to it."""
    t, y = equation.time(t), equation.inside(y).clone()
    try:
        with uncompiled(), _Replay(wanted):
            equation.f(t, y)
    except _Found as found:
        return found.args[0]
    return None


@dataclass(frozen=True)
class Switch:
    """One operation's switching functions, as the columns of an array (rows, columns).

    Attributes:
        t: A time at which the drift performs the operation.
    """

    equation: Equation
    key: Key
    t: float
    layout: Layout
    columns: int

    @property
    def is_periodic(self) -> bool:
        """Whether it switches at each whole number, rather than at 0."""
        return self.key.operation in PERIODIC

    def __call__(self, t: Time, y: Tensor) -> Tensor:
        for time in (t, self.t):
            if (value := replay(self.equation, time, y, self.key)) is not None:
                return self.layout.by_row(value, len(y)).view(len(y), self.columns).to(y.dtype)
        raise LookupError("The drift does not perform this operation for these states.")

    def sample(self, t: float, points: np.ndarray, probes: Probes) -> np.ndarray:
        """Values (..., rows, columns) at points (..., d), each of which all rows take."""
        batches = np.repeat(points[..., None, :], len(probes.base), -2)
        return probes.sample(self, t, batches, self.columns)
