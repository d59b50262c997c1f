"""Find the times at which a drift switches, if those times depend on trainable parameters.

In a drift such as ``where(t > self.onset, a, b)``, autograd gives ``onset`` no gradient, because a
comparison has none. The core package can supply that gradient, given each switch time as a tensor
in the autograd graph. This module computes those tensors, as the roots in time of the comparison's
*switching function*, here t − onset. Such a comparison or similar operation is called a *site*.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sde_transform_plugin._interface import SwitchTimes, to_numpy, tolerances

from .._model.graph import have_same_gradients, leaves_of
from .examine import Examination
from .forms import PERIODIC
from .record import Site
from .replay import replay

_MOST_SCANNED = 4096
"""A switching function that is not linear in time is evaluated once per solver step, but at no more
than about this many times."""
_MOST_SWITCHES = 1024
"""A site that switches more often than this gets no gradient, and is reported instead."""


class _Root(NamedTuple):
    """One time at which a site switches.

    Attributes:
        time: The time as a number.
        tied: The same time as a tensor, whose gradient says how the parameters move it.
        place: The site's operation and source line, for messages.
    """

    time: float
    tied: Tensor
    place: str


def trained_switch_times(examination: Examination) -> tuple[SwitchTimes | None, list[str]]:
    """Return the drift's trainable switch times, or None if there are none.

    The second result describes the sites whose gradient is not covered by those times.
    """
    probes, equation = examination.probes, examination.equation
    sites = examination.record.time.trained
    if not (sites and torch.is_grad_enabled()):
        return None, []
    start, end = probes.span[0], max(probes.span[1], probes.times.max())
    eps = max(probes.eps, torch.finfo(equation.time(start).dtype).eps)
    # The two sides of a switch are evaluated this long before and after it.
    margin = probes.dt / 4096 + 8 * eps * max(abs(start), abs(end))

    roots: list[_Root] = []
    missed: list[str] = []
    for site in sites.values():
        function = _SwitchingFunction(examination, site, eps)
        site_roots = list(function.roots(start, end))
        if function.was_reached and len(site_roots) <= _MOST_SWITCHES:
            roots += site_roots
        else:
            missed.append(site.place)

    kept: list[_Root] = []
    for root in sorted(roots, key=lambda root: root.time):
        if kept and root.time - kept[-1].time < 2 * margin:
            # Coinciding times count once, which is right only if they have the same gradient.
            if not have_same_gradients(root.tied, kept[-1].tied):
                missed.append(root.place)
            continue
        kept.append(root)
        # The gradient covers only the drift's jump, so report a time at which σ jumps too.
        with probes.model.probing():
            y = probes.native(probes.folded(probes.starts + probes.length))
            before, after = (
                probes.model.diffusion(root.time + offset, y) for offset in (-margin, margin)
            )
        if (abs(before - after) > 0.01 * (abs(before) + abs(after))).any():
            missed.append(root.place)
    if not kept:
        return None, missed
    times = torch.stack([root.tied.to(probes.model.start) for root in kept])
    return SwitchTimes.of(times, margin, probes.dt, (start, end)), list(dict.fromkeys(missed))


class _SwitchingFunction:
    """The switching functions of one site, as functions of time at the initial states.

    There is one function for each *entry* of the operation's result. It switches at 0 or, for a
    periodic operation such as ``floor``, at every integer.

    Attributes:
        was_reached: Whether the drift reached the site when it was called again.
    """

    def __init__(self, examination: Examination, site: Site, eps: float) -> None:
        self._time_eps = eps
        self._equation = examination.equation
        self._probes = examination.probes
        self._site = site
        self._y = self._probes.native(examination.trials.starts)
        first = self._tensor_at(site.t)
        self.was_reached = first is not None
        self._size = 0 if first is None else len(first)
        self._has_several_parameters = sum(leaf.numel() for leaf in leaves_of([first])) > 1

    def roots(self, start: float, end: float) -> Iterator[_Root]:
        """Yield the switch times between ``start`` and ``end``."""
        dt = self._probes.dt
        times = np.linspace(start - dt / 1024, end + dt / 1024, 2)
        if not self._is_linear(times):
            times = np.linspace(
                times[0], times[1], min(math.ceil((end - start) / dt), _MOST_SCANNED) + 2
            )
        values = np.stack([self._array_at(t) for t in times])
        periodic = self._site.key.operation in PERIODIC
        # `cells` (times, entries) says on which side of 0, or between which integers, each value
        # lies. Where it changes from one time to the next, there is a root in between.
        cells = np.floor(values) if periodic else np.where(np.isnan(values), np.nan, values >= 0)
        handled = set()
        for n, entry in np.argwhere(abs(np.diff(cells, axis=0)) > 0).tolist():
            low, high = sorted(cells[n : n + 2, entry].astype(int).tolist())
            ends = tuple(values[n : n + 2, entry].tolist())
            levels = range(low + 1, high + 1)[: _MOST_SWITCHES + 1] if periodic else [0]
            for level in levels:
                # A single parameter that is broadcast over the batch gives many identical entries,
                # of which only the first is needed.
                key = (n, level, ends, entry if self._has_several_parameters else 0)
                if key not in handled:
                    handled.add(key)
                    yield from self._root(times[n], times[n + 1], entry, level)

    def _root(self, low: float, high: float, entry: int, level: int) -> Iterator[_Root]:
        """Yield the time in [low, high] at which ``entry`` equals ``level``, if it has a
        gradient."""
        from scipy.optimize import brentq

        def residual(t: float) -> float:
            return float(np.nan_to_num(self._array_at(t)[entry] - level))

        dt = self._probes.dt
        time = brentq(residual, low, high, xtol=dt * 1e-6, disp=False)
        step = max(dt / 8, 4 * self._time_eps * abs(time))
        # Use the times as the model receives them, after rounding to its dtype.
        times = [float(self._equation.time(time + n * step)) for n in (-1, 0, 1)]
        slope_before, slope_after = np.diff([residual(t) for t in times]) / np.diff(times)
        s = self._tensor_at(time)
        # A sawtooth also changes sign where it wraps around, but that switch belongs to another
        # site. It is recognised by its unequal slopes on the two sides.
        is_smooth = slope_before * slope_after > (slope_before - slope_after) ** 2
        if s is not None and s.requires_grad and is_smooth:
            slope = float(slope_before + slope_after) / 2
            # This Newton step has length zero, but gives the time its gradient.
            yield _Root(time, time - (s[entry] - s[entry].detach()) / slope, self._site.place)

    def _is_linear(self, ends: np.ndarray) -> bool:
        """Return whether every entry is linear in time, and not constant, between the two
        ``ends``."""
        fractions = np.array([0.0, 1.0, 0.137, 0.382, 0.709, 0.911])
        first, last, *inner = (self._array_at(t) for t in ends[0] + np.ptp(ends) * fractions)
        slack = tolerances.EVALUATION * self._probes.eps * (abs(first) + abs(last))
        line = first + np.outer(fractions[2:], last - first)
        return bool((abs(np.array(inner) - line) <= slack).all() and (first != last).all())

    def _tensor_at(self, t: float) -> Tensor | None:
        """Return the values (entries,) with their autograd graph, or None if they are
        unavailable."""
        try:
            s = replay(self._equation, t, self._y, self._site)
        except Exception:  # The model's data may not extend to this time.
            return None
        return None if s is None else s.reshape(-1)

    def _array_at(self, t: float) -> np.ndarray:
        """Return the values (entries,) as a NumPy array, filled with NaN if they are
        unavailable."""
        with self._probes.model.probing():
            s = self._tensor_at(t)
        return np.full(self._size, np.nan) if s is None or len(s) != self._size else to_numpy(s)
