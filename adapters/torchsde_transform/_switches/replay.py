"""Evaluate the switching functions of one recorded operation at any time and states.

A *site* is a comparison, sign or similar operation in the drift's code, and its *switching
functions* are the values at whose zeros it switches, such as a − b for ``a > b``. They exist only
as intermediate results of the model. To evaluate them, the drift is *replayed*: it is called again,
and stopped as soon as it reaches the site.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sde_transform_plugin._interface import Probes, Time

from .._compile import uncompiled
from .._model.equation import Equation
from .._model.graph import Arguments, Function, Keywords
from .forms import PERIODIC, form_of
from .mode import KeyedMode
from .reattach import Twins
from .record import Site
from .trial import Layout, Trials


class _SiteReached(BaseException):
    """Stops the drift at the site, and carries the switching functions as its argument.

    It is not an ``Exception``, so that an ``except Exception`` in the model does not catch it.
    """


class _Replay(KeyedMode):
    """Runs the drift up to a site, forcing the Python branches that lead there."""

    def __init__(self, site: Site) -> None:
        super().__init__(site.answers)
        self._wanted = site.key
        self._twins = Twins()  # Restores gradients that the model cuts before the site.
        self._grad_was_enabled = torch.is_grad_enabled()

    def perform(
        self, name: str, writes: bool, func: Function, args: Arguments, kwargs: Keywords
    ) -> Any:
        if name == self._wanted.operation and self.key(name) == self._wanted:
            with torch.set_grad_enabled(self._grad_was_enabled):
                form = form_of(name, func, self._twins.reattached(args), kwargs)
                raise _SiteReached(None if form is None else form.switching_functions())
        return self._twins.call(name, writes, func, args, kwargs)


def replay(equation: Equation, t: Time, y: Tensor, site: Site) -> Tensor | None:
    """Return the site's switching functions at ``y`` (rows, d), or None if it is not reached."""
    t, y = equation.time(t), equation.inside(y).clone()
    try:
        with uncompiled(), _Replay(site):
            equation.f(t, y)
    except _SiteReached as reached:
        return reached.args[0]
    return None


@dataclass(frozen=True)
class Switch:
    """A site's switching functions, as a function from (t, y) to a tensor (rows, columns).

    Attributes:
        layout: Says which axis of the operation runs over the batch rows. It is None if the drift
            handles one row at a time, in a Python loop.
        columns: The number of switching functions per batch row.
    """

    equation: Equation
    site: Site
    layout: Layout | None
    columns: int

    @classmethod
    def of(cls, equation: Equation, site: Site, trials: Trials) -> Switch | None:
        """Return the site's ``Switch``, or None if its entries cannot be assigned to batch rows."""
        probes = trials.probes
        y = probes.native(trials.starts)
        probes.pay(len(y))
        # `mapped` means that the drift uses torch.func, so the site may run inside vmap.
        value = None if trials.record.switches.mapped else replay(equation, site.t, y, site)
        if value is not None and (layout := Layout.of(value, len(y))) is not None:
            return cls(equation, site, layout, value.numel() // len(y))
        if value is None or probes.model.fixed_rows or not site.branch:
            return None
        # The site decides a Python branch, which may be inside a loop over the rows.
        value = replay(equation, site.t, y[:1], site)
        return None if value is None else cls(equation, site, None, value.numel())

    @property
    def t(self) -> float:
        """A time at which the drift performs the operation."""
        return self.site.t

    @property
    def is_periodic(self) -> bool:
        """Whether the operation switches at every integer, and not only at 0."""
        return self.site.key.operation in PERIODIC

    def __call__(self, t: Time, y: Tensor) -> Tensor:
        if self.layout is None and len(y) > 1:
            return torch.cat([self(t, row[None]) for row in y])
        # If the drift skips the site at time t, use the time at which the site was recorded.
        for time in (t, self.t):
            if (value := replay(self.equation, time, y, self.site)) is not None:
                by_row = (self.layout or Layout(0)).by_row(value, len(y))
                return by_row.view(len(y), self.columns).to(y.dtype)
        raise LookupError("The drift does not perform this operation for these states.")

    def sample(self, t: float, points: np.ndarray, probes: Probes) -> np.ndarray:
        """Return the values (..., rows, columns) at ``points`` (..., d), as a NumPy array.

        Each point is repeated in all rows, because the rows of a model may have different
        parameters.
        """
        batches = np.repeat(points[..., None, :], len(probes.base), -2)
        return probes.sample(self, t, batches, self.columns)
