"""Decide how each jump of a drift is smoothed, and check the result.

A *site* is a comparison, sign or similar operation at which the drift jumps, and each entry of its
result is a *switch*. Near a switch, smoothing *blends* the results of the two sides. This is done
within one call of the drift where possible. Otherwise the site is *flipped*: the drift is called a
second time with the switch reversed, and the two drifts are averaged.

The checks reuse the *crossings* from the search for jumps. A crossing is a batch of trial states
that lie on switches. It is divided into *units*, each of which lies on one switch; a unit is one
batch row, or the whole batch if the rows are coupled.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sde_transform_plugin._interface import (
    QUARTER_TURN,
    Smoothed,
    Time,
    attraction_of,
    changeover_step,
    is_steep,
    to_numpy,
    tolerances,
    with_pilot,
)

from .._model.graph import tensors_in
from .._switches.crossing import Crossing, Evidence
from .._switches.operations import Key
from .._switches.trial import Trials
from .blend import Blend
from .drift import SmoothedDrift
from .widths import STATIONS, measure_widths, move_of_switch

_SMALL_OFFSET = 0.015
"""On a switch, the smoothed drift should equal the mean of its two sides. An offset from that mean
up to this fraction of the jump is accepted."""
_LARGE_OFFSET = 0.1
"""An offset above this fraction of the jump is corrected by flipping, unless the site is
crowded."""
_CROWD = 2.0
"""A site is crowded if a unit is near more than this many of its switches at once. Flipping only
the nearest switch then makes gradients noisy."""
_CHECK_SCALE = 0.05
"""The checks multiply all widths by this, so that only the switch under a state is blended."""
_MANY_MOVES = 40.0
"""Another switch counts as near if the drift's jump would carry a path there in this many steps."""
_NARROWING = 0.5
"""The factor that narrows an off-centre blend, whose error is proportional to its width."""


@dataclass(frozen=True)
class Smoothing:
    """A smoothed drift, with the data that is needed to describe it and to check it.

    Attributes:
        trials: Makes trial calls of the unsmoothed drift.
        evidence: The crossings of each site, and what they showed.
        clock: Converts a time to the tensor that the model expects.
    """

    drift: SmoothedDrift
    trials: Trials
    evidence: Mapping[Key, Evidence]
    clock: Callable[[Any], Tensor]

    def mu(self, t: Time, y: Tensor, drift: SmoothedDrift | None = None) -> Tensor:
        """Return the smoothed μ at ``y`` (rows, d), from ``drift`` if that is given."""
        y = self.trials.probes.model.inside(y).clone()
        return next(tensors_in((drift or self.drift)(self.clock(t), y)))

    def crossing_of(self, key: Key) -> tuple[Crossing, Tensor] | None:
        """Return a crossing of the site and the indices of its units on the site, or None.

        If the drift jumps in some of the units, only those are returned.
        """
        crossings = self.evidence[key].crossings
        for crossing in crossings:
            units = crossing.entries[key][0]
            if crossing.jumps[units].any():
                return crossing, units[crossing.jumps[units]]
        return (crossings[0], crossings[0].entries[key][0]) if crossings else None

    def described(self) -> tuple[Smoothed, ...]:
        """Return a description of each smoothed site, for the user's report."""
        return tuple(self._described(key, blend) for key, blend in self.drift.blends.items())

    def _described(self, key: Key, blend: Blend) -> Smoothed:
        probes, width = self.trials.probes, blend.width
        unknown = np.full_like(probes.starts[:1], np.nan)
        # The jump in the drift of the switching function (the quantity whose sign the switch
        # tests). The jump is negative if the switch attracts paths.
        size = (2 if width.repels else -2) * width.least / probes.dt
        description = Smoothed(
            place=blend.site.place,
            t=blend.site.t,
            point=unknown,
            sizes=unknown,
            noise=width.noise,
            coordinates=unknown[0] != 0,
            kind="two calls" if blend.flipped else "blend",
            width=width.typical * QUARTER_TURN,
            attraction=attraction_of(np.array(size), np.array(width.noise)) if size else 0.0,
            distance=width.distance,
        )
        if (crossed := self.crossing_of(key)) is None:
            return description
        crossing, units = crossed
        sizes = to_numpy(crossing.size).reshape(crossing.y.shape)
        row = int(units[0]) if len(crossing.drift) > 1 else int(abs(sizes).sum(1).argmax())
        point, across = to_numpy(crossing.y), to_numpy(crossing.step)
        return replace(
            description, sizes=sizes[[row]], t=crossing.t, point=point, across=across, row=row
        )

    def unresolved(self) -> list[tuple[float, str]]:
        """Return a shorter step and a description for each site at which dt is too long.

        Suppose that paths stick to a jump which pulls harder from one side, and that the drift
        moves a path further in a step than the noise does. The blend then keeps the paths about one
        step's move away from the jump. That error matters if another switch is near.
        """
        dt = self.trials.probes.dt
        too_long = []
        for key, blend in self.drift.blends.items():
            width, trials = blend.width, self.trials.leading_to(key)
            paths_come_near = width.distance < 8 * width.typical
            if width.repels or not (paths_come_near and width.noise > 0):
                continue
            if not is_steep(4 * width.least / dt / width.noise, dt):
                continue
            if (crossed := self.crossing_of(key)) is None:
                continue
            crossing, units = crossed
            # `width.least` and `mean_move` are how far half the jump and the mean drift move the
            # switching function in one step. If they are similar, one side hardly pulls at all.
            mean_move = abs(move_of_switch(trials, key, self.evidence[key], _mean_of_sides))
            stronger_pull = 2 * (width.least + mean_move) / dt / width.noise
            if 0.5 < mean_move / width.least < 1.5 and is_steep(stronger_pull, dt):
                away = -_MANY_MOVES * dt * crossing.size.nan_to_num().reshape(crossing.y.shape)
                if _has_neighbour(crossing, trials, away)[units].float().mean() > 0.5:
                    too_long.append((changeover_step(stronger_pull) / 4, blend.site.place))
        return sorted(too_long)

    def misleading_slopes(self) -> list[str]:
        """Describe the sites near which autograd misses the smoothed drift's slope."""
        narrow_drift = self.drift.scaled(8 * _CHECK_SCALE)
        places = []
        slopes: dict[int, list[tuple[Tensor, Tensor, Tensor]]] = {}  # Sites can share a crossing.
        for key, blend in self.drift.blends.items():
            if not self.evidence[key].jumps or blend.side or not (crossed := self.crossing_of(key)):
                continue
            crossing, units = crossed
            if id(crossing) not in slopes:
                slopes[id(crossing)] = [
                    self._slopes(crossing, narrow_drift, away) for away in (0.0, 1.0)
                ]
            # Where switches are dense, a finite difference spans several of them and is unreliable.
            # Then check only that autograd's slope on the switch is not zero.
            dense = _switches_in_reach(blend, self.trials) > 16
            for by_difference, by_autograd, slack in slopes[id(crossing)][: 1 if dense else 2]:
                if dense:
                    agrees = by_autograd != 0
                else:
                    agrees = (
                        by_autograd - by_difference
                    ).abs() <= 0.1 * by_difference.abs() + slack
                if agrees[units].float().mean() < 0.25:
                    places.append(blend.site.place)
                    break
        return places

    def _slopes(
        self, crossing: Crossing, drift: SmoothedDrift, away: float
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the change of the smoothed drift over a short move in the crossing's direction.

        The move is centred at ``away * crossing.step`` from the switch, and the drift is projected
        onto the direction of its jump. The three results, each (units,), are the change by a finite
        difference, the change by autograd, and the discrepancy to tolerate.
        """
        size = crossing.size.nan_to_num()
        step = crossing.step * _CHECK_SCALE / 2
        centre = crossing.y + away * crossing.step

        def projected_drift(y: Tensor) -> Tensor:
            return (crossing.by_unit(self.mu(crossing.t, y, drift)) * size).sum(1)

        with torch.enable_grad():
            y = centre.clone().requires_grad_()
            (gradient,) = torch.autograd.grad(
                projected_drift(y).sum() + 0 * y.sum(), y, retain_graph=True
            )
        by_difference = (
            projected_drift(centre + step) - projected_drift(centre - step)
        ).detach() / 2
        slack = size.abs() * (
            _CHECK_SCALE / 1000 * size.abs()
            + tolerances.EVALUATION * self.trials.probes.eps * crossing.drift.abs()
        )
        return by_difference, crossing.by_unit(gradient * step).sum(1), slack.sum(1)


def _mean_of_sides(crossing: Crossing) -> Tensor:
    """Return the mean of the drifts just below and just above the switch."""
    return crossing.drift - crossing.size / 2


def _switches_in_reach(blend: Blend, trials: Trials) -> float:
    """Return how many of a site's switches are blended at once in one unit, on average."""
    return blend.width.crowd * (trials.rows if trials.coupled else 1)


def plan_smoothing(
    trials: Trials,
    keys: Sequence[Key],
    evidence: Mapping[Key, Evidence],
    clock: Callable[[Any], Tensor],
) -> Smoothing:
    """Return the smoothed drift for the sites ``keys``.

    A site is blended within one call if that leaves its jump centred on the switch, and is
    otherwise flipped or given a narrower blend.
    """
    sites, probes = trials.record.sites, trials.probes
    # A "verdict" site decides a Python branch through a reduction, as in `if mask.any()`.
    keys = [key for key in keys if sites[key].in_drift or sites[key].branch == "verdict"]
    if len(probes.visited.times) < STATIONS:
        # The widths are measured along a short trial solve, which has not been run yet.
        probes = with_pilot(replace(probes, budget=probes.budget.renewed()), trials.rows)
        trials = replace(trials, probes=probes)
    # A site with a plateau, a region where its switching function is exactly 0, is not smoothed.
    widths = measure_widths(trials, [key for key in keys if not evidence[key].plateau], evidence)
    blends = {
        key: Blend(sites[key], width, evidence[key].layout)
        for key, width in widths.items()
        if width
    }
    untreated = [sites[key].place for key in keys if key not in widths and sites[key].in_drift]
    drift = SmoothedDrift(trials.drift, blends, trials.record, trials.coupled, untreated)
    smoothing = Smoothing(drift, trials, evidence, clock)
    # This first call flips the sites whose results reach an operation that cannot be blended.
    smoothing.mu(probes.times[0], probes.native(trials.starts))
    _correct_off_centre_blends(smoothing)
    return smoothing


def _correct_off_centre_blends(smoothing: Smoothing) -> None:
    """Change each blend that does not give the mean of the drift's two sides on its switch."""
    drift, trials = smoothing.drift, smoothing.trials
    narrow_drift = drift.scaled(_CHECK_SCALE)
    checks: dict[int, tuple[Tensor, Tensor, Tensor]] = {}  # Sites can share a crossing.
    for key, blend in list(drift.blends.items()):
        if (crossed := smoothing.crossing_of(key)) is None:
            continue
        crossing, units = crossed
        if id(crossing) not in checks:
            try:
                checks[id(crossing)] = _check_centring(smoothing, narrow_drift, crossing)
            except Exception:  # The model may raise if a formula is used outside its domain.
                continue
        offset, valid_above, valid_below = (
            values[units].float().nanmedian() for values in checks[id(crossing)]
        )
        crowded = _switches_in_reach(blend, trials) > _CROWD
        if valid_above != valid_below:
            # Blend only on the side where the formulas of both sides can be evaluated.
            drift.blends[key] = replace(blend, width=blend.width.narrowed(_NARROWING**2))
            drift.flip(frozenset({key}), side=1 if valid_above else -1)
        elif blend.flipped or not offset > _SMALL_OFFSET:
            continue
        elif not smoothing.evidence[key].jumps and crowded:
            del drift.blends[key]  # No jump was seen here, so a blend would only add error.
        elif offset > 0.45 or (offset > _LARGE_OFFSET and not crowded):
            drift.flip(frozenset({key}))
        else:
            drift.blends[key] = replace(blend, width=blend.width.narrowed(_NARROWING))


def _check_centring(
    smoothing: Smoothing, narrow_drift: SmoothedDrift, crossing: Crossing
) -> tuple[Tensor, Tensor, Tensor]:
    """Compare the smoothed drift on a crossing's switches with the mean of the two sides.

    Returns:
        Three tensors (units,). The first is the offset from that mean, as a fraction of the jump,
            or NaN if it cannot be judged. The second says whether the lower side's formula is
            finite above the switch, and the third whether the upper side's formula is finite below
            it.
    """
    trials, t = smoothing.trials, crossing.t
    middle = _mean_of_sides(crossing)
    blended = crossing.by_unit(smoothing.mu(t, crossing.y, narrow_drift))
    opposite_sides = (
        trials.call(t, crossing.y, crossing.below),
        trials.call(t, crossing.behind, crossing.above),
    )
    valid_above, valid_below = (crossing.by_unit(mu).isfinite().all(1) for mu, _ in opposite_sides)
    rounding = (
        tolerances.REORDERING * trials.probes.eps * middle.abs().amax(1) + tolerances.NEGLIGIBLE
    )
    size = crossing.size.abs()
    gap = (blended - middle).abs()
    if len(size) == 1:
        # A whole batch is always near some other switch, so judge only the entry that jumps most.
        gap = gap * (size == size.max())
    offset = (gap.amax(1) / (size.amax(1) + rounding)).nan_to_num(math.inf, math.inf)
    # The blend of a nearby switch also causes an offset, which then says nothing about this blend.
    inconclusive = (offset > _SMALL_OFFSET) & (len(size) > 1)
    if inconclusive.any():
        inconclusive &= (
            _has_neighbour(crossing, trials, 3 * _CHECK_SCALE * crossing.step) & offset.isfinite()
        )
    return offset.masked_fill(inconclusive, torch.nan), valid_above, valid_below


def _has_neighbour(crossing: Crossing, trials: Trials, move: Tensor) -> Tensor:
    """Return, for each unit, whether the drift jumps again within ±``move`` of the crossing.

    ``move`` (rows, d) points upwards across the switch. Another jump shows as a difference between
    the true drift and the drift with all switches held on the sides that they have at the crossing.
    """
    change = torch.zeros_like(crossing.size)
    for start, held, sign in (
        (crossing.y, crossing.above, 1),
        (crossing.behind, crossing.below, -1),
    ):
        y = start + sign * move
        with contextlib.suppress(Exception):  # Outside its domain, the model may raise anything.
            free, fixed = (trials.call(crossing.t, y, table)[0] for table in (None, held))
            change += crossing.by_unit(free - fixed).abs()
    return change.amax(1) > 2 * _SMALL_OFFSET * crossing.size.abs().amax(1)
