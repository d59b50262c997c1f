"""Test whether a drift really jumps at its switches, by moving trial states across them.

A *site* is a comparison, sign or similar operation in the drift's code. Each *entry* of its result
is a switch, which changes its outcome where its switching function s passes through 0. The drift
need not jump there: ``where(y > 0, y, 0)`` has only a kink.

Each round of the test draws random states and directions, finds a zero of s along each line by the
secant method, and compares the drift on the two sides. The batch is divided into *units*, each of
which tests one switch, so that many switches are tested at once. A unit is normally one batch row.
If the rows are coupled, or a site's entries cannot be assigned to rows, the whole batch is one
unit.

Distances along a line are counted in *steps*. One step is the line's random direction vector.
To *hold* a switch is to keep it on the side that it was on in an earlier call (see ``trial``).
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from sde_transform_plugin._interface import tolerances

from .operations import Key
from .record import Site
from .trial import Layout, SwitchTable, Trials

_USUAL_ATTEMPTS = 3
"""The most attempts for a site whose crossings show neither a jump nor a kink."""
_MOST_ROUNDS = 24
_ENOUGH_KINKS = 8
"""A site counts as a mere kink only after this many crossings have shown a kink and none a jump.
One is not enough: x² < 1, for example, switches at two places, and may jump at only one."""
_SWEEP = 0.5
"""A move of this many steps takes some rows across most switches, but hardly any across two."""
_SECANT_STEPS = 5
_REACH = 12.0
"""The search for a switch normally goes at most this many times as far as the solution spreads."""


@dataclass(frozen=True)
class Crossing:
    """A batch of states in which some units lie just above a switch, with the drift's jump there.

    Attributes:
        y, behind: The states just above and just below the switches, (rows, d).
        step: A move upwards across the switch, about as long as one solver step's noise, (rows, d).
        entries: For each site, the indices of the units that crossed it, and the index of the entry
            that each of those units crossed.
        below, above: The values of all sites at ``behind`` and at ``y``.
        drift, size: μ at ``y``, and the jump of μ there, each (units, values per unit).
        jumps: Whether ``size`` is a real jump, and not due to a kink or to rounding, (units,).
    """

    t: float
    y: Tensor
    behind: Tensor
    step: Tensor
    entries: dict[Key, tuple[Tensor, Tensor]]
    below: SwitchTable
    above: SwitchTable
    drift: Tensor
    size: Tensor
    jumps: Tensor

    def by_unit(self, values: Tensor) -> Tensor:
        """Return ``values`` (rows, ...) reshaped to (units, values per unit)."""
        return values.reshape(len(self.drift), -1)


@dataclass
class Evidence:
    """What the crossings have shown about one site.

    Attributes:
        layout: Which axis of the site runs over the batch rows, or None if no axis is known to.
        counts: The numbers of units that showed a "jump", a "kink" or "nothing".
        crossings: The batches in which some unit crossed the site.
        attempts: The number of rounds that have tried to cross the site.
        next_entry: The entry with which the next round goes on testing a row's entries in turn.
        no_effect: Whether the drift was unchanged when all the site's entries were free to switch.
        two_sided: Whether trial states fell on both sides of the site's switches.
        plateau: Whether a switching function is exactly 0 over a whole region.
    """

    layout: Layout | None = None
    counts: Counter[str] = field(default_factory=Counter)
    crossings: list[Crossing] = field(default_factory=list)
    attempts: int = 0
    next_entry: int = 0
    no_effect: bool = False
    two_sided: bool = False
    plateau: bool = False

    @property
    def jumps(self) -> bool:
        return self.counts["jump"] > 0

    @property
    def is_kink(self) -> bool:
        return not self.jumps and self.counts["kink"] >= _ENOUGH_KINKS

    @property
    def showed_no_change(self) -> bool:
        """Whether the site was crossed, but never showed a jump or a kink."""
        return self.counts["nothing"] > 0 and not (self.counts["jump"] or self.counts["kink"])

    def add(self, crossing: Crossing, unit: Tensor, bends: Tensor) -> None:
        """Count one attempt, in which the units with the indices ``unit`` crossed the site.

        ``bends`` (units,) says whether the drift one step beyond the switch depends on the side on
        which the switch is held.
        """
        jumps = crossing.jumps[unit]
        self.attempts += 1
        self.counts["jump"] += int(jumps.sum())
        self.counts["kink"] += int((bends[unit] & ~jumps).sum())
        self.counts["nothing"] += int((~bends[unit] & ~jumps).sum())
        if len(unit):
            self.crossings.append(crossing)


def cross_switches(trials: Trials, settled: Mapping[Key, Evidence]) -> dict[Key, Evidence]:
    """Test each site until its evidence suffices or the budget ends, and return the evidence.

    The sites in ``settled`` keep their evidence and are not tested again. A site that only decides
    a Python branch is not tested either, because holding the site would not hold the branch.
    """
    record, probes = trials.record, trials.probes
    evidence = {key: settled.get(key) or Evidence() for key in record.sites}
    keys = [key for key, site in record.sites.items() if site.in_drift and key not in settled]

    def run_rounds() -> None:
        for number in range(_MOST_ROUNDS):
            any_jump = any(evidence[key].jumps for key in keys)
            if any_jump:
                probes.budget.note_jump()
            undecided = [
                key for key in keys if _needs_another_attempt(evidence[key], any_jump, trials)
            ]
            if not undecided:
                return
            undecided.sort(key=lambda key: evidence[key].attempts)
            site = record.sites[undecided[0]]
            # If Python branches on the time, start at a time that is known to reach the site.
            keeps_recorded_time = record.time.branches and evidence[site.key].attempts < 2
            if record.time.read and not keeps_recorded_time:
                t = float(probes.times[(number + 1) % len(probes.times)])
            else:
                t = site.t
            on_same_branch = [key for key in undecided if record.sites[key].answers == site.answers]
            _try_round(trials.leading_to(site.key), t, on_same_branch, evidence)

    if keys:
        probes.budget.attempt(run_rounds)
    return evidence


def _needs_another_attempt(evidence: Evidence, any_jump: bool, trials: Trials) -> bool:
    """Return whether to test a site again. ``any_jump`` says whether some site has shown a jump."""
    switches_in_time = trials.record.time.switches
    if evidence.jumps:
        return False
    if evidence.is_kink:
        return evidence.attempts < (2 if switches_in_time else 1)
    if evidence.counts["kink"]:
        return evidence.attempts < _ENOUGH_KINKS
    if evidence.no_effect and not switches_in_time:
        return False
    was_crossed = any(evidence.counts.values())
    return evidence.attempts < (_USUAL_ATTEMPTS if was_crossed and not any_jump else 2)


def may_jump(site: Site, evidence: Evidence, switches_in_time: bool) -> bool:
    """Return whether a site should be treated as a jump.

    A site is treated, however far from the solution it lies, unless it was seen to be continuous or
    only guards against a singularity. Untreated sites are tested again after the solve.
    """
    if evidence.jumps:
        return True
    if evidence.counts["kink"] or not (site.jumps or site.differentiated):
        return False
    if evidence.counts["nothing"]:  # The jump may be turned off at the times that were tried.
        return switches_in_time or not evidence.no_effect
    return evidence.two_sided or not (site.guard and site.in_drift)


def _try_round(
    trials: Trials, t: float, keys: Sequence[Key], evidence: dict[Key, Evidence]
) -> None:
    """Try to cross the sites from random states, with a narrower scatter if the model raises."""
    # If the rows are coupled, widely scattered rows would move the switch itself.
    wide = 1 / 16 if trials.coupled else 1.0
    for scale in (wide, 1 / 256):
        try:
            y = trials.probes.native(trials.scatter(scale))
            return _cross(trials, t, y, keys, evidence, far_reaching=scale == wide)
        except Exception:  # Outside its domain, the model may raise anything.
            continue
    for key in keys:
        evidence[key].attempts += 1


def entries_of(switch_values: SwitchTable, key: Key, layout: Layout | None, units: int) -> Tensor:
    """Return the switching functions of the site ``key``, of shape (units, entries)."""
    s = switch_values[key].s
    return s.reshape(1, -1) if units == 1 or layout is None else layout.by_row(s, units)


def _cross(
    trials: Trials,
    t: float,
    y: Tensor,
    keys: Sequence[Key],
    evidence: dict[Key, Evidence],
    far_reaching: bool,
) -> None:
    """Cross the sites along random lines from ``y`` (rows, d), and add the results to ``evidence``.

    Unless ``far_reaching``, the search stays within four steps of ``y``.
    """
    probes, rows = trials.probes, len(y)
    step = probes.native(probes.rng.standard_normal(y.shape) * probes.length * probes.movable / 16)
    reach = _REACH * float((16 * probes.spread / probes.length).max()) if far_reaching else 4.0
    at_start = trials.call(t, y)[1]
    ahead = trials.call(t, y + step, at_start)[1]
    comparable = [
        key
        for key in keys
        if key in at_start and key in ahead and at_start[key].s.shape == ahead[key].s.shape
    ]
    for key in keys:
        if key not in comparable:
            evidence[key].attempts += 1
        elif not evidence[key].attempts:
            evidence[key].layout = Layout.of(at_start[key].s, rows)
    keys = [key for key in comparable if at_start[key].s.numel()]
    if not keys:
        return
    by_rows = not trials.coupled and evidence[keys[0]].layout is not None
    if by_rows:
        units = rows
        keys = [key for key in keys if evidence[key].layout is not None][:rows]
    else:
        units = 1
        keys = keys[:1]
    # Share the units out among the sites in rotation.
    picks = {
        key: _pick_entries(
            at_start, ahead, key, torch.arange(n, units, len(keys)), units, evidence[key], reach
        )
        for n, key in enumerate(keys)
    }
    lines = _Lines(trials, t, y, step, units, at_start, picks, evidence)
    crossing, bends = lines.cross(*lines.roots(ahead, reach, far_reaching))

    for key, (unit, _) in crossing.entries.items():
        evidence[key].add(crossing, unit, bends)
    without_change = [key for key in keys if evidence[key].showed_no_change]
    if without_change and not lines.mapped:
        no_effect = _have_no_effect(trials, crossing, without_change)
        for key in without_change:
            evidence[key].no_effect = no_effect


@dataclass(frozen=True)
class _Lines:
    """The lines y + distance · step, along which each unit searches for its switch.

    Attributes:
        y, step: The starting states and the directions, (rows, d).
        at_start: The values of all sites at ``y``.
        picks: For each site, the indices of the units that test it, and the entry that each tests.
    """

    trials: Trials
    t: float
    y: Tensor
    step: Tensor
    units: int
    at_start: SwitchTable
    picks: dict[Key, tuple[Tensor, Tensor]]
    evidence: dict[Key, Evidence]

    @property
    def mapped(self) -> bool:
        """Whether a tested site runs inside vmap, where it cannot be held."""
        return any(self.at_start[key].mapped for key in self.picks)

    def at(self, distance: Tensor) -> Tensor:
        """Return the states (rows, d) at ``distance`` (units,), which is measured in steps."""
        return self.y + distance[:, None] * self.step

    def picked(self, switch_values: SwitchTable) -> Tensor:
        """Return the value of the switching function that each unit tests, (units,)."""
        values = self.y.new_full((self.units,), torch.nan)
        for key, (unit, entry) in self.picks.items():
            if key in switch_values and switch_values[key].s.shape == self.at_start[key].s.shape:
                table = entries_of(switch_values, key, self.evidence[key].layout, self.units)
                values[unit] = table[unit, entry].to(values.dtype)
        return values

    def roots(
        self, ahead: SwitchTable, reach: float, far_reaching: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return each unit's distance to its switch, the error margin, and the slope of s there.

        The secant method starts from distances 0 and 1; ``ahead`` has the sites' values at 1. All
        switches are held as at ``y``, so that earlier switches cannot make s jump. The distance is
        limited to ``reach`` or, if ``far_reaching`` and that is more, to twice the first estimate.
        """
        y, step, units = self.y, self.step.abs(), self.units
        new, s_new = y.new_ones(units), self.picked(ahead)
        slope = s_new - self.picked(self.at_start)
        largest = (y.abs() + 16 * step).reshape(units, -1).amax(1)
        state_size_in_steps = largest / step.reshape(units, -1).mean(1)
        first_estimate = (s_new / slope).abs().nan_to_num(0.0, 0.0, 0.0)
        limit = ((2 if far_reaching else 0) * first_estimate).clamp(min=reach)
        tolerance = max(tolerances.SECANT_ROOT, 2 * tolerances.EVALUATION * self.trials.probes.eps)
        for _ in range(_SECANT_STEPS):
            margin = tolerance * (state_size_in_steps + new.abs())
            move = (s_new / slope).nan_to_num(0.0, 0.0, 0.0)
            old, s_old = new, s_new
            new = (old - move).clamp(-limit, limit)
            if not ((new - old).abs() > margin).any():
                break
            s_new = self.picked(self.trials.call(self.t, self.at(new), self.at_start)[1])
            slope = ((s_new - s_old) / (new - old)).where((new - old).abs() > 8 * margin, slope)
        return new, margin, slope

    def cross(self, root: Tensor, margin: Tensor, slope: Tensor) -> tuple[Crossing, Tensor]:
        """Compare the drift on the two sides of each root.

        Return the crossing, and for each unit whether the drifts of the two sides still differ one
        step beyond the switch. If they do, and there is no jump, the drift has a kink.
        """
        trials, t = self.trials, self.t
        up = torch.where(slope < 0, -1.0, 1.0).to(root.dtype)
        y_below, y_above, y_far = (self.at(root + up * offset) for offset in (-margin, margin, 1.0))
        # `low` and `high` are μ just below and above the switch. `held` is μ just above it with the
        # switches held as below. `far_low` and `far_high` are μ one step on, held on either side.
        low, below = trials.call(t, y_below)
        high, above = trials.call(t, y_above)
        held, held_values = trials.call(t, y_above, below)
        far_low, far_high = (trials.call(t, y_far, side)[0] for side in (below, above))
        low, high, held, far_low, far_high = (
            mu.reshape(self.units, -1) for mu in (low, high, held, far_low, far_high)
        )

        # Where holding works, both sides are evaluated at one state, so the drift's slope cancels.
        can_hold = (held + far_low).isfinite().all(1, keepdim=True) & (not self.mapped)
        size = high - torch.where(can_hold, held, low)
        far_difference = (far_high - torch.where(can_hold, far_low, high)).abs()
        tolerance = max(tolerances.SMALLEST_JUMP, 2 * tolerances.EVALUATION * trials.probes.eps)
        rounding = tolerance * (high.abs() + low.abs() + high.nan_to_num().abs().mean(1).median())
        # At a kink, the difference is much smaller at the switch than one step beyond it.
        jumps = ((size.abs() > rounding) & ~(size.abs() < 0.1 * far_difference)).any(1)

        # Keep the units whose switching function really passed through 0, and did not jump over it.
        s_low, s_high = self.picked(below), self.picked(held_values)
        crossed = (s_low * s_high <= 0) & (s_low != s_high) & size.isfinite().all(1)
        crossed &= s_low.abs() < 8 * margin * slope.abs()
        entries = {
            key: (unit[crossed[unit]], entry[crossed[unit]])
            for key, (unit, entry) in self.picks.items()
        }
        step = self.step * up[:, None]
        crossing = Crossing(
            t, y_above, y_below, step, entries, below, above, high, size, jumps & crossed
        )
        return crossing, (far_difference > rounding).any(1)


def _have_no_effect(trials: Trials, crossing: Crossing, keys: Sequence[Key]) -> bool:
    """Return whether, after a short move, freeing the sites ``keys`` leaves the drift unchanged.

    All other sites stay held. The test is made from both sides of the crossing, because the outcome
    of another site may turn a jump off.
    """
    for sign, held in ((1, crossing.above), (-1, crossing.below)):
        y = crossing.y + sign * _SWEEP * crossing.step
        others = {key: values for key, values in held.items() if key not in keys}
        fixed, free = (
            trials.call(crossing.t, y, table)[0].nan_to_num() for table in (held, others)
        )
        rounding = tolerances.EXTRAPOLATION * trials.probes.eps * (fixed.abs() + fixed.abs().mean())
        if ((free - fixed).abs() > rounding).any():
            return False
    return True


def _pick_entries(
    at_start: SwitchTable,
    ahead: SwitchTable,
    key: Key,
    unit: Tensor,
    units: int,
    evidence: Evidence,
    reach: float,
) -> tuple[Tensor, Tensor]:
    """Return the unit indices ``unit``, and the entry of the site that each of them should cross.

    Half of the units take their nearest switch. The other half go through the entries in turn, so
    that all entries within ``reach`` get tested. This also updates ``evidence`` with what the
    values ``at_start`` and one step ``ahead`` show.
    """
    s, s_ahead = (entries_of(table, key, evidence.layout, units) for table in (at_start, ahead))
    unit = unit.to(s.device)
    distance = (s / (s_ahead - s)).abs().nan_to_num(np.inf, np.inf)
    distance = torch.where(s == 0, np.inf, distance)
    moving = s_ahead != s
    evidence.two_sided |= bool(((s > 0) & moving).any() & ((s < 0) & moving).any())
    evidence.plateau |= units > 1 and bool(((s == 0).any(0) & (s != 0).any(0)).any())

    order = torch.arange(len(unit), device=s.device)
    in_turn = (evidence.next_entry + order // 2) % s.shape[1]
    takes_turn = (order % 2 == 1) & (distance[unit, in_turn] < reach)
    evidence.next_entry += len(unit) // 2
    return unit, torch.where(takes_turn, in_turn, distance[unit].argmin(1))
