"""Choose the width over which each jump of a drift is smoothed.

A *site* is a comparison, sign or similar operation in the drift's code. Each *entry* of its result
switches where its switching function s passes through 0, and smoothing *blends* the two sides over
a width w in s. That width should be about the change of s in one solver step. The change is
measured here by taking single Euler steps from the states of a *pilot solve*, which is a short
trial solve over the whole time span. The core package's ``_treat/smooth`` has the formula for w.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from sde_transform_plugin._interface import OPENING, kick, squared_width, tolerances, width

from .._switches.crossing import Crossing, Evidence, entries_of
from .._switches.operations import Key
from .._switches.trial import SwitchValues, Trials

STATIONS = 16
"""The number of the pilot solve's times from which a step is taken."""
_PRIOR_WEIGHT = 4.0
"""The estimate of w² favours steps that start near a switch. The mean over all steps is mixed in
with the weight of this many nearby steps."""


@dataclass(frozen=True)
class Width:
    """The smoothing widths w of one site, with the measurements behind them.

    Attributes:
        table: 1/w, of shape (time intervals, *shape of s). An axis has length 1 if its entries
            share one width, as the batch rows usually do. An entry whose s never changes has 0.
        times: The boundaries between the time intervals, or None if there is only one interval.
        typical: The median of w.
        irregular: Whether some entries cannot be blended, because their s never changes or is NaN.
        undefined: Whether s was NaN in some step.
        crowd: The mean number of entries per batch row that are close enough to a switch to be
            blended.
        noise: The noise of s: the root mean square of its random change in a step, divided by √dt.
        least: The change of s that half the jump causes in one step. With a smaller width, steps
            would overshoot the switch.
        repels: Whether the jump drives paths away from the switch.
        distance: The smallest |s| at the starts of the steps.
    """

    table: Tensor
    times: Tensor | None
    typical: float
    irregular: bool
    undefined: bool
    crowd: float
    noise: float
    least: float
    repels: bool
    distance: float

    def contents(self) -> list[object]:
        """Return the values that affect the smoothed drift, for the fingerprint that caches use."""
        return [self.table, self.times, self.irregular, self.undefined]

    def inverse(self, t: Tensor, s: Tensor) -> Tensor:
        """Return 1/w at time ``t``, in a shape that broadcasts against ``s``."""
        shape = self.table.shape[1:]
        fits = len(shape) == s.ndim and all(
            n in (1, m) for n, m in zip(shape, s.shape, strict=True)
        )
        if not fits:  # The shape of s has changed, so use the mean of the nonzero entries.
            return (self.table.sum() / (self.table > 0).sum()).to(s.dtype)
        if self.times is None:
            return self.table[0].to(s.dtype)
        index = torch.bucketize(t.to(self.times).reshape(1), self.times)
        return self.table.index_select(0, index)[0].to(s.dtype)

    def narrowed(self, factor: float) -> Width:
        """Return these widths times ``factor``, but keep the typical width from falling below
        ``least``."""
        return self.scaled(min(1.0, max(factor, self.least / self.typical)))

    def scaled(self, factor: float) -> Width:
        return replace(self, table=self.table / factor, typical=self.typical * factor)


@dataclass
class _StepStatistics:
    """Collects how one site's switching functions change in single steps.

    The lists have one item for each time from which a batch of steps was taken.

    Attributes:
        sums: Four sums over the entries that share a width, (4, *shape of the widths): the
            estimates of w², their count, the estimates times their weights, and the weights. An
            entry's weight is 1 on its switch, and falls with the distance from it.
        by_row: Each batch row's estimate of w² relative to the mean, if rows may have their own
            widths.
        noises: The mean square of the random change of s.
        crowds: The number of entries per batch row that were close to their switch.
        mapped: The number of leading axes of s that belong to vmap.
        undefined, distance: As in :class:`Width`.
    """

    sums: list[Tensor] = field(default_factory=list)
    times: list[float] = field(default_factory=list)
    by_row: list[Tensor] = field(default_factory=list)
    noises: list[float] = field(default_factory=list)
    crowds: list[float] = field(default_factory=list)
    mapped: int = 0
    undefined: bool = False
    distance: float = math.inf

    def add(
        self,
        t: float,
        start: SwitchValues,
        drifted: SwitchValues,
        end: SwitchValues,
        rows: int,
        rows_may_differ: bool,
    ) -> None:
        """Add a batch of steps, given the site's values at their start, after the drift's move, and
        at their end after the noise's move as well."""
        s = start.s
        self.mapped = start.mapped
        if not s.shape == drifted.s.shape == end.s.shape or not s.numel():
            return
        batch_axes = [axis for axis, size in enumerate(s.shape) if size == rows > 1]
        shared_axes = _axes_with_one_width(start, batch_axes, rows)

        def pooled(values: Tensor) -> Tensor:
            return values.sum(shared_axes, keepdim=True) if shared_axes else values

        square = squared_width(drifted.s - s, end.s - drifted.s)
        # An s of about ABSENT stands for a switch that does not exist.
        valid = square.isfinite() & (s.abs() < tolerances.ABSENT / 10)
        self.undefined |= bool(s.isnan().any())
        self.distance = min(
            self.distance, float(s.abs().where(valid & (square > 0), math.inf).min())
        )
        square = torch.where(valid, square, 0)
        count = valid.to(s.dtype)
        mean_square = pooled(square) / pooled(count).clamp(min=1)
        squared_distance = (s * s / mean_square).nan_to_num(math.inf, math.inf)  # This is (s/w)².
        nearness = count / (1 + squared_distance / 16) ** 2
        terms = (square, count, nearness * square, nearness)
        self.sums.append(torch.stack([pooled(term) for term in terms]))
        self.times.append(t)
        self.noises.append(float((end.s - drifted.s)[square > 0].square().mean()))
        self.crowds.append(float((squared_distance < 2).sum()) / rows)
        if rows_may_differ and batch_axes and not start.mapped:
            other_axes = [axis for axis in range(s.ndim) if axis != batch_axes[0]]
            relative = (square / mean_square).nan_to_num(torch.nan, torch.nan)
            self.by_row.append(
                relative.nanmean(other_axes, keepdim=True) if other_axes else relative
            )

    def width(self, half_jump: float, may_vary_in_time: bool, dt: float) -> Width | None:
        """Return the site's widths, or None if no switching function ever changed.

        ``half_jump`` is the change of s that half the jump causes in one step. It is positive if
        the jump repels paths.
        """
        if len({sums.shape for sums in self.sums}) > 1:
            # The shape of s changed between steps, so all entries have to share one width.
            shape = (4,) + (1,) * (self.sums[0].ndim - 1)
            self.sums = [sums.reshape(4, -1).sum(1).reshape(shape) for sums in self.sums]
            self.by_row = []
        square, count, near_square, nearness = torch.stack(self.sums, 1)
        overall = square.sum(0) / count.sum(0).clamp(min=1)
        if not (overall > 0).any():
            return None

        # `level` is w² at each time relative to the overall mean. The widths follow it only if it
        # varies by much more than sampling error.
        level = (square / count / overall).reshape(len(square), -1).nanmean(1).nan_to_num(1.0)
        level = level.clamp(min=1e-6)
        varies_in_time = may_vary_in_time and bool(
            level.max() > (4 + 100 / count[0].sum()) * level.min()
        )
        level = (level if varies_in_time else torch.ones_like(level)).reshape(
            -1, *(1,) * overall.ndim
        )
        mean_square = ((near_square / level).sum(0) + _PRIOR_WEIGHT * overall) / (
            nearness.sum(0) + _PRIOR_WEIGHT
        )
        mean_square = mean_square * (level if varies_in_time else level[:1])
        if len({ratios.shape for ratios in self.by_row}) == 1:
            # A batch row gets its own width only if its w² is off the mean by a factor above 3.
            ratios = torch.stack(self.by_row).nanmean(0).nan_to_num(1.0)
            mean_square = mean_square * torch.where((ratios > 3) | (ratios < 1 / 3), ratios, 1)

        w = width(mean_square, abs(half_jump)) * (overall > 0)
        w = w.reshape(len(w), *w.shape[1 + self.mapped :])  # The model does not see vmap's axes.
        boundaries = np.convolve(self.times, [0.5, 0.5], "valid").tolist() if varies_in_time else []
        irregular = self.undefined or not bool((w > 0).all())
        typical = float(w[w > 0].median())
        crowd = float(np.mean(self.crowds))
        if self.crowds[0] > 1.5 * crowd:
            # Unusually many entries are near their switch at the first time. So the paths start on
            # the switch, and their first step needs a wider blend.
            w = torch.cat([OPENING * w[:1], w])
            boundaries = [self.times[0] + dt / 4, *boundaries]
        return Width(
            table=torch.where(w > 0, 1 / w, 0),
            times=w.new_tensor(boundaries) if boundaries else None,
            typical=typical,
            irregular=irregular,
            undefined=self.undefined,
            crowd=crowd,
            noise=math.sqrt(np.nan_to_num(self.noises).mean() / dt),
            least=abs(half_jump),
            repels=half_jump > 0,
            distance=self.distance,
        )


def _axes_with_one_width(values: SwitchValues, batch_axes: list[int], rows: int) -> list[int]:
    """Return the axes of s along which entries share a width.

    These are the batch axes, the axes of vmap and, if the site is a sort, the axis that it sorts.
    """
    ndim = values.s.ndim
    axes = {*range(values.mapped), *batch_axes}
    if not batch_axes and rows > 1 and ndim > 0:
        axes.add(0)  # The batch is taken to be flattened into the first axis.
    if values.shared is not None:
        axes.add(values.shared % (ndim - values.mapped) + values.mapped)
    return sorted(axes)


def measure_widths(
    trials: Trials, keys: Sequence[Key], evidence: Mapping[Key, Evidence]
) -> dict[Key, Width | None]:
    """Return the widths of the sites ``keys``.

    A site maps to None if its switching functions never change. It is left out if no step from the
    pilot solve's states could be evaluated at it.
    """
    probes, sites = trials.probes, trials.record.sites
    statistics = {key: _StepStatistics() for key in keys}
    # A site's `answers` are the outcomes of Python branches that lead to it. Sites with the same
    # answers are on the same route through the code, and are measured together.
    one_site_per_route = {tuple(sites[key].answers.items()): key for key in keys}
    for representative in one_site_per_route.values():
        route_trials = trials.leading_to(representative)
        group = {key: statistics[key] for key in keys if sites[key].answers == route_trials.answers}
        _take_steps(route_trials, group)
        for key in group:
            if not group[key].sums:
                # The drift reaches this site only at certain times, which the steps have missed.
                # Step from the same states again, at the time at which the site was recorded.
                visits = probes.visited._replace(
                    times=np.full_like(probes.visited.times, sites[key].t)
                )
                at_recorded_time = replace(route_trials, probes=replace(probes, visited=visits))
                _take_steps(at_recorded_time, {key: group[key]}, advances=False)

    half_jumps = {
        key: move_of_switch(
            trials.leading_to(key), key, evidence[key], lambda crossing: crossing.size / 2
        )
        for key in keys
    }
    widths: dict[Key, Width | None] = {}
    for key in keys:
        if not statistics[key].sums:
            continue
        half_jump = half_jumps[key] if sites[key].in_drift else max(half_jumps.values(), key=abs)
        site_width = statistics[key].width(half_jump, not probes.model.autonomous, probes.dt)
        if site_width and not sites[key].in_drift:
            # This site only decides a shortcut such as `if mask.any()`. It gets a wider blend, so
            # that the shortcut does not cut off the blends of the sites inside the branch.
            site_width = site_width.scaled(2.0)
        widths[key] = site_width
    return widths


def _take_steps(
    trials: Trials, statistics: Mapping[Key, _StepStatistics], advances: bool = True
) -> None:
    """Take one unsmoothed Euler step from each of several pilot times, and add it to
    ``statistics``.

    The steps have the solve's own length. Unless ``advances`` is set, they change only the state
    and not the time.
    """
    probes, rows = trials.probes, trials.rows
    times, states = probes.visited  # Their shapes are (times,) and (times, paths, d).
    stations = np.unique(np.linspace(0, len(times) - 1, STATIONS).round().astype(int)).tolist()
    if len(stations) == 1:
        stations *= 2  # Take at least two batches of steps.
    rng = np.random.default_rng(1)
    rows_may_differ = probes.model.fixed_rows and not trials.coupled
    for n in stations:
        t = float(times[n])
        y = probes.native(states[n, np.arange(rows) * states.shape[1] // rows])
        try:
            at_start = trials.call(t, y)[1]
            mu, sigma = (
                cast(Tensor, coefficient).detach()
                for coefficient in probes.model.coefficients(t, y.clone())
            )
            dW = rng.standard_normal((rows, sigma.shape[-1])) * probes.dt**0.5
            drifted = y + mu * probes.dt
            end_time = t + probes.dt if advances and t + 1.5 * probes.dt < probes.span[1] else t
            # Hold all switches on their starting sides, so that s changes continuously.
            after_drift, after_noise = (
                trials.call(end_time, state, at_start)[1]
                for state in (drifted, drifted + kick(sigma, probes.native(dW)))
            )
        except Exception:  # The step has left the model's domain.
            continue
        for key in statistics.keys() & at_start.keys():
            if key in after_drift and key in after_noise:
                statistics[key].add(
                    t, at_start[key], after_drift[key], after_noise[key], rows, rows_may_differ
                )


def move_of_switch(
    trials: Trials, key: Key, evidence: Evidence, drift_of: Callable[[Crossing], Tensor]
) -> float:
    """Return the typical change of a site's switching function that a given drift causes in a step.

    A ``Crossing`` is a batch of trial states that lie on the site's switches, and ``drift_of``
    returns the drift to use there, such as half the jump. The result is a median over the states at
    which the drift jumps, or 0 if there are none.
    """
    for crossing in evidence.crossings:
        # These index arrays say which unit of the batch (see `crossing`) crossed at which entry.
        unit, entry = crossing.entries[key]
        unit, entry = unit[crossing.jumps[unit]], entry[crossing.jumps[unit]]
        if len(unit):
            move = drift_of(crossing).nan_to_num().reshape(crossing.y.shape) * trials.probes.dt
            try:
                after_move = trials.call(crossing.t, crossing.y + move, crossing.above)[1]
                units = len(crossing.drift)
                s, s_after = (
                    entries_of(table, key, evidence.layout, units)
                    for table in (crossing.above, after_move)
                )
                moves = (s_after - s)[unit, entry]
                return float(moves.abs().median().copysign(moves.median()).nan_to_num())
            except Exception:
                break
    return 0.0
