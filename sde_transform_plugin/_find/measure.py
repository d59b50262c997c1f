"""Measuring the model at the places where it may jump, and keeping the places where it does.

The places come from the user's ``jumps=`` argument, from reading the model's code, or from a
numerical search. :func:`measure` drops duplicates, and sorts the rest into jumps of the drift,
jumps of the noise, and places where the model is continuous. Fixed thresholds (xᵢ = c) are measured
all at once by the module ``thresholds``. All other places are called surfaces, and are measured one
by one by the module ``surfaces``.

The argument ``probes`` supplies the trial times and states, and makes the calls of the model.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .._arrays import needs_grad, to_numpy
from .._errors import UntransformableError
from .._switching import FlatSwitch, SwitchingFunction
from .declared import Declaration, Declared, Thresholds, read_jumps, with_rows
from .geometry import (
    lies_on,
    lies_on_thresholds,
    parallel_gaps,
    switch_values,
    thresholds_on,
    witness_on,
)
from .jump import Jump, is_steep, numbers, switch_place
from .limits import NO_NOISE
from .probes import Probes
from .surfaces import NoLimitError, measure_surface
from .thresholds import ThresholdTable, find_suspects, read_thresholds


@dataclass
class Jumps:
    """The measured jumps of a model, before any treatment is built.

    Attributes:
        probes: The trial times and states with which the jumps were measured.
        declarations: The places that were given to :func:`measure`.
        strict: Whether a jump that cannot be treated is an error. This is true if the user declared
            the jumps.
        continuous: The given places at which no trial showed a jump.
        table: The fixed thresholds at which only the drift of the threshold's own coordinate jumps.
            They are also listed in :attr:`drift`, but the treatments use the table, for speed.
        surfaces: All other places where the drift jumps and the noise does not.
        noise: The places where the noise jumps, or for which the user declared a skew (a
            probability of leaving the place upwards).
        untreated: For each jump that cannot be treated, a sentence that says why.
        continuous_at: The places in ``continuous``, in words.
        merged: The surfaces that were dropped as duplicates of other jumps, and whose position
            depends on a tensor that requires a gradient.
        by_value: The declarations that came from the numerical search.
        on_modes: Whether some places were skipped because they depend only on modes, the
            coordinates that nothing but events changes.
    """

    probes: Probes
    declarations: Sequence[Declaration]
    strict: bool
    continuous: Declared
    table: ThresholdTable | None = None
    surfaces: list[Jump] = field(default_factory=list)
    noise: list[Jump] = field(default_factory=list)
    untreated: list[str] = field(default_factory=list)
    continuous_at: list[str] = field(default_factory=list)
    merged: list[Jump] = field(default_factory=list)
    by_value: Sequence[Declaration] = ()
    on_modes: bool = False

    @property
    def drift(self) -> list[Jump]:
        """All the jumps at which the drift jumps and the noise does not."""
        return [*(self.table.described if self.table else ()), *self.surfaces]

    @property
    def is_empty(self) -> bool:
        return not (self.drift or self.noise)

    def steepest(self) -> Jump | None:
        """Return the jump that is largest relative to its noise, or None if there is no jump.

        Jumps that attract paths strongly enough for them to stick take precedence over the others.
        """
        dt, jumps = self.probes.dt, self.drift
        sticky = [jump for jump in jumps if jump.attraction > 0 and is_steep(jump.attraction, dt)]
        return max(sticky or jumps, key=lambda jump: abs(jump.attraction), default=None)

    def undecided(self) -> Declared | None:
        """Return the places that showed no jump, but might jump at other states or times.

        Returns None if there are no such places, or if the trials were conclusive.
        """
        model, continuous = self.probes.model, self.continuous
        conclusive = model.constant_jumps or (model.autonomous and model.start.shape[1] == 1)
        if conclusive or not (continuous.switches or continuous.points.axes.any()):
            return None
        return continuous

    def only_noise(self) -> Jumps:
        """Return a copy that has only the jumps of the noise."""
        return replace(self, table=None, surfaces=[], untreated=[])

    def crossed_by_noise(self) -> Jumps:
        """Return a copy without the jumps that have no noise across them.

        No change of variables can remove such a jump. So each one is reported in ``untreated``, or
        raises an error if ``strict`` is set.
        """
        sentences = [
            f"The jump at {jump.place} cannot be transformed: {NO_NOISE}."
            for jump in self.drift
            if math.isinf(jump.attraction)
        ]
        if not sentences:
            return self
        if self.strict:
            raise UntransformableError(sentences[0])
        return replace(
            self,
            table=self.table and self.table.crossed_by_noise(),
            surfaces=[jump for jump in self.surfaces if not math.isinf(jump.attraction)],
            untreated=self.untreated + sentences,
        )

    def has(self, jump: Jump) -> bool:
        """Return whether all the sampled points of ``jump`` lie on the jumps recorded here."""
        probes = self.probes
        if jump.switch is None and self.table is not None and self.table.has(jump):
            return True
        if jump.points is None:  # This is a threshold, so the other coordinates can be anything.
            random_points = np.where(jump.coordinates, jump.point, probes.scatter(3)[:, None])
            samples = list(zip(probes.times, random_points, strict=False))
        else:
            samples = jump.samples(probes.times)
        for t, points in samples:
            # NaN marks a point without a jump, which needs no match.
            covered = np.isnan(points).any(-1)
            if self.table is not None:
                covered |= lies_on_thresholds(self.table.points, points, probes)
            for other in (*self.surfaces, *self.noise):
                switch = other.switching_function(probes.model.start)
                covered |= lies_on(switch, t, points, probes, within=other.floor)
            if not covered.all():
                return False
        return True

    def lacks(self, other: Jumps) -> list[str]:
        """Return the places, in words, of the jumps that ``other`` has and this record lacks."""
        known = replace(self, probes=other.probes) if other.probes.model.fixed_rows else self
        with known.probes.model.probing():
            return [jump.place for jump in (*other.drift, *other.noise) if not known.has(jump)]


def measure(
    jumps: Sequence[Declaration], probes: Probes, strict: bool = False, most: float = math.inf
) -> Jumps:
    """Measure the model at the places listed in ``jumps``.

    Args:
        strict: Whether a jump that cannot be treated raises an error. Otherwise the jump is only
            noted in ``Jumps.untreated``.
        most: Measuring stops as soon as the drift has been found to jump at more surfaces than
            this, because the caller will then treat none of them.
    """
    declared = read_jumps(jumps, probes)
    declared, on_modes = _without_modes(declared, probes)
    probes = replace(probes, model=with_rows(probes.model, declared), rng=np.random.default_rng(0))
    thresholds = declared.points
    measured = Jumps(probes, jumps, strict, Declared(thresholds.only(False), []), on_modes=on_modes)
    # Of two surfaces that coincide, the later one is dropped. So surfaces with a declared skew come
    # first, and then periodic surfaces, which may contain other surfaces.
    switches = sorted(
        declared.switches, key=lambda switch: (switch.skew is None, switch.period is None)
    )
    for switch, gaps in zip(switches, parallel_gaps(switches, probes), strict=True):
        with probes.model.probing():
            jump, may_jump = _try_to_measure(switch, gaps, measured)
            if not may_jump:
                measured.continuous.switches.append(switch)
                measured.continuous_at.append(switch_place(switch, probes.times[0], probes.eps))
            elif jump is not None:
                if not (measured.has(jump) or _consists_of(jump, thresholds, probes)):
                    _add(jump, measured)
                    thresholds = thresholds.only(~thresholds_on(switch, thresholds, probes))
                elif any(map(needs_grad, vars(switch).values())):
                    measured.merged.append(jump)
        if len(measured.surfaces) > most:
            return measured
    if thresholds.axes.any():
        _measure_thresholds(thresholds, measured, most)
    return measured


def _without_modes(declared: Declared, probes: Probes) -> tuple[Declared, bool]:
    """Drop the places that depend only on modes, since a time step never crosses them.

    Returns the remaining places, and whether any were dropped.
    """
    if (modes := probes.modes) is None:
        return declared, False
    # These two sets of states have the same modes, and differ in all other coordinates.
    states = probes.scatter(8)
    other_states = np.where(modes, states, probes.scatter(8))

    def can_be_crossed(switch: SwitchingFunction) -> bool:
        if isinstance(switch, FlatSwitch):
            return not switch.is_fixed or bool(to_numpy(switch.normal)[:, ~modes].any())
        with probes.model.probing():
            values = switch_values(switch, probes.times[0], states, probes)
            other_values = switch_values(switch, probes.times[1], other_states, probes)
        return bool((values != other_values).any())

    switches = list(filter(can_be_crossed, declared.switches))
    dropped = len(switches) < len(declared.switches) or declared.points.axes[:, modes].any()
    return Declared(declared.points.only(~modes), switches), bool(dropped)


def _consists_of(jump: Jump, thresholds: Thresholds, probes: Probes) -> bool:
    """Return whether a surface lies on the fixed thresholds, which are cheaper to measure."""
    samples = np.concatenate([points for _, points in jump.samples(probes.times)])
    covered = np.isnan(samples).any(-1) | lies_on_thresholds(thresholds, samples, probes)
    return bool(covered.all())


def _add(jump: Jump, measured: Jumps) -> None:
    if jump.noises is None:
        measured.surfaces.append(jump)
    else:
        measured.noise.append(jump)


def _try_to_measure(
    switch: SwitchingFunction, gaps: np.ndarray, measured: Jumps
) -> tuple[Jump | None, bool]:
    """Return the jump across a surface, or None, and whether the model may jump there.

    ``gaps`` is the surface's item of :func:`parallel_gaps`. The result (None, True) means that the
    measurement failed. The failure is recorded in ``measured``.
    """
    try:
        jump = measure_surface(switch, gaps, measured.probes)
    except UntransformableError as error:
        if measured.strict:
            raise
        if isinstance(error, NoLimitError):
            # The trials could not reach the surface, but a path might, so it stays undecided.
            measured.continuous.switches.append(switch)
        else:
            measured.untreated.append(str(error))
        return None, True
    # A witness is a point at which an earlier solve showed a jump.
    if jump is None and (witness := witness_on(switch, measured.probes)):
        measured.untreated.append(f"The model jumps {witness}, too briefly to be measured.")
        return None, True
    return jump, jump is not None


def _measure_thresholds(thresholds: Thresholds, measured: Jumps, most: float) -> None:
    """Measure the fixed thresholds, and add the results to ``measured``.

    They are first measured all at once, as a table. The table can only describe a threshold at
    which only the drift of its own coordinate jumps, by a fixed multiple of that coordinate's σ².
    Any threshold that is suspected of doing otherwise is measured again as a surface, and leaves
    the table if the suspicion is confirmed.
    """
    probes = measured.probes
    with probes.model.probing():
        table = read_thresholds(thresholds, probes)
        if noise_jumps := table.noise_jumps():
            measured.noise += noise_jumps
            thresholds = thresholds.only(~(table.axes & table.limits.noise_jumps).any(1))
            if not thresholds.axes.any():
                return
            table = read_thresholds(thresholds, probes)
        suspects, speeds = find_suspects(table, probes)

    # These arrays are (K, d), where K counts the thresholds of one coordinate. Thresholds that
    # coincide form a group, and only the group's leader is measured again.
    jumping = np.array(table.jumps.any(1))
    stays_in_table = thresholds.axes.copy()
    leaders = table.leader[:, 0]
    for k, axis in np.argwhere(suspects):
        leader = leaders[k, axis]
        if leader != k and (table.leader[k, :, axis] == leader).all():
            continue
        # The plane is made outside `probing`, which would detach it from the autograd graph.
        switch = thresholds.switch(k, axis)
        with probes.model.probing():
            jump, jumping[k, axis] = _try_to_measure(switch, np.empty(0), measured)
        if jump is not None and jump.is_plain_threshold(probes.times[0]):
            continue
        stays_in_table[k, axis] = False
        stays_in_table[leaders[:, axis] == k, axis] = False
        if jump is not None:
            _add(jump, measured)
        if len(measured.surfaces) > most:
            return

    _record_continuous(thresholds, np.take_along_axis(jumping, leaders, 0), measured)
    if stays_in_table.any():
        if suspects.any():
            with probes.model.probing():
                table = read_thresholds(thresholds.only(stays_in_table), probes)
        measured.table = replace(table, speeds=speeds)


def _record_continuous(thresholds: Thresholds, jumping: np.ndarray, measured: Jumps) -> None:
    """Record in ``measured`` the thresholds that are not ``jumping`` (K, d)."""
    measured.continuous = replace(measured.continuous, points=thresholds.only(~jumping))
    at = to_numpy(thresholds.at)
    measured.continuous_at += [
        numbers(np.unique(at[k][:, thresholds.axes[k]]))
        for k in np.flatnonzero(thresholds.axes.any(1) & ~jumping.any(1))
    ]
