"""Measuring the jumps at given places, and dropping the places where nothing jumps."""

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
from .thresholds import ThresholdTable, read_thresholds, suspects


@dataclass
class Jumps:
    """The jumps that are really there, before any treatment is built.

    Attributes:
        declarations: What they were measured from.
        strict: Whether a jump that cannot be treated is an error, as a declared one is.
        table: The fixed thresholds at which only the threshold's own coordinate jumps. Each is in
            :attr:`drift` too, but the treatments build on the table, for speed.
        surfaces: All other jumps of the drift alone.
        noise: The places where the noise jumps, or that have a skew.
        untreated: For each jump that cannot be treated, a sentence on why.
        continuous: The given places where no trial saw a jump.
        continuous_at: The same in words.
        merged: The surfaces that were dropped as repeats, though they need a gradient.
        by_value: Those of the declarations that a search by value found.
        on_modes: Whether some places were passed over, as they lie on modes alone.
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
        """All the jumps of the drift alone."""
        return [*(self.table.described if self.table else ()), *self.surfaces]

    @property
    def is_empty(self) -> bool:
        return not (self.drift or self.noise)

    def steepest(self) -> Jump | None:
        """The jump that most outweighs its noise. If paths can stick to any, it is one of those."""
        dt, jumps = self.probes.dt, self.drift
        sticky = [jump for jump in jumps if jump.attraction > 0 and is_steep(jump.attraction, dt)]
        return max(sticky or jumps, key=lambda jump: abs(jump.attraction), default=None)

    def undecided(self) -> Declared | None:
        """The places without a jump, if other states or times than the trials' might show one."""
        model, continuous = self.probes.model, self.continuous
        certain = model.constant_jumps or (model.autonomous and model.start.shape[1] == 1)
        if certain or not (continuous.switches or continuous.points.axes.any()):
            return None
        return continuous

    def only_noise(self) -> Jumps:
        return replace(self, table=None, surfaces=[], untreated=[])

    def crossed_by_noise(self) -> Jumps:
        """Without the jumps that no noise crosses, for which no change of variables exists."""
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
        """Whether a jump is one of these, or lies on them."""
        probes, others = self.probes, (*self.surfaces, *self.noise)
        if jump.switch is None and self.table is not None and self.table.has(jump):
            return True
        if jump.points is None:  # a threshold, whose other coordinates may be anywhere
            anywhere = np.where(jump.coordinates, jump.point, probes.scatter(3)[:, None])
            samples = list(zip(probes.times, anywhere, strict=False))
        else:
            samples = jump.samples(probes.times)
        for t, points in samples:
            on = np.isnan(points).any(-1)
            if self.table is not None:
                on |= lies_on_thresholds(self.table.points, points, probes)
            for other in others:
                switch = other.switching_function(probes.model.start)
                on |= lies_on(switch, t, points, probes, within=other.floor)
            if not on.all():
                return False
        return True

    def lacks(self, other: Jumps) -> list[str]:
        """The places of the jumps of ``other`` that are not among these."""
        these = replace(self, probes=other.probes) if other.probes.model.fixed_rows else self
        with these.probes.model.probing():
            return [jump.place for jump in (*other.drift, *other.noise) if not these.has(jump)]


def measure(
    jumps: Sequence[Declaration], probes: Probes, strict: bool = False, most: float = math.inf
) -> Jumps:
    """Measure the jumps at the given places.

    One that cannot be treated is an error if ``strict``, and is otherwise left in. The work ends
    once there are more than the ``most`` surfaces, since the caller will then treat none.
    """
    declared = read_jumps(jumps, probes)
    declared, on_modes = _without_modes(declared, probes)
    probes = replace(probes, model=with_rows(probes.model, declared), rng=np.random.default_rng(0))
    points = declared.points
    measured = Jumps(probes, jumps, strict, Declared(points.only(False), []), on_modes=on_modes)
    # A declared skew must not be lost as a repeat, and periodic surfaces may contain others.
    switches = sorted(declared.switches, key=lambda x: (x.skew is None, x.period is None))
    for switch, gaps in zip(switches, parallel_gaps(switches, probes), strict=True):
        with probes.model.probing():
            jump, jumping = _look_at(switch, gaps, measured)
            if not jumping:
                measured.continuous.switches.append(switch)
                measured.continuous_at.append(switch_place(switch, probes.times[0], probes.eps))
            elif (
                jump is not None and not measured.has(jump) and not _is_among(jump, points, probes)
            ):
                _add(jump, measured)
                points = points.only(~thresholds_on(switch, points, probes))
            elif jump is not None and any(map(needs_grad, vars(switch).values())):
                measured.merged.append(jump)
        if len(measured.surfaces) > most:
            return measured
    if points.axes.any():
        _measure_thresholds(points, measured, most)
    return measured


def _without_modes(declared: Declared, probes: Probes) -> tuple[Declared, bool]:
    """Only the places that a step can cross, and whether there were others."""
    if (modes := probes.modes) is None:
        return declared, False

    def is_crossed(switch: SwitchingFunction) -> bool:
        if isinstance(switch, FlatSwitch):
            return not switch.is_fixed or bool(to_numpy(switch.normal)[:, ~modes].any())
        with probes.model.probing():
            values = [
                switch_values(switch, t, y, probes)
                for t, y in zip(probes.times, points, strict=False)
            ]
        return bool((values[0] != values[1]).any())

    around = probes.scatter(8)
    points = around, np.where(modes, around, probes.scatter(8))
    switches = list(filter(is_crossed, declared.switches))
    others = len(switches) < len(declared.switches) or declared.points.axes[:, modes].any()
    return Declared(declared.points.only(~modes), switches), bool(others)


def _is_among(jump: Jump, points: Thresholds, probes: Probes) -> bool:
    """Whether a surface is made of fixed thresholds, which are measured later and more cheaply."""
    seen = np.concatenate([points for _, points in jump.samples(probes.times)])
    on = np.isnan(seen).any(-1) | lies_on_thresholds(points, seen, probes)
    return bool(on.all())


def _add(jump: Jump, measured: Jumps) -> None:
    (measured.surfaces if jump.noises is None else measured.noise).append(jump)


def _look_at(
    switch: SwitchingFunction, gaps: np.ndarray, measured: Jumps
) -> tuple[Jump | None, bool]:
    """The jump across a surface, and whether anything jumps there, measurable or not."""
    try:
        jump = measure_surface(switch, gaps, measured.probes)
    except UntransformableError as error:
        if measured.strict:
            raise
        if isinstance(error, NoLimitError):  # the trials did not get there, but a path may
            measured.continuous.switches.append(switch)
        else:
            measured.untreated.append(str(error))
        return None, True
    if jump is None and (witness := witness_on(switch, measured.probes)):
        measured.untreated.append(f"The model jumps {witness}, too briefly to be measured.")
        return None, True
    return jump, jump is not None


def _measure_thresholds(points: Thresholds, measured: Jumps, most: float) -> None:
    """All at once, and then one by one those that a coordinatewise map may not suit."""
    probes = measured.probes
    with probes.model.probing():
        table = read_thresholds(points, probes)
        if noisy := table.noise_jumps():
            measured.noise += noisy
            points = points.only(~(table.axes & table.limits.noise_jumps).any(1))
            if not points.axes.any():
                return
            table = read_thresholds(points, probes)
        doubtful, speeds = suspects(table, probes)
    jumping, kept, leaders = np.array(table.jumps.any(1)), points.axes.copy(), table.leader[:, 0]
    for k, axis in np.argwhere(doubtful):
        leader = leaders[k, axis]
        if leader != k and (table.leader[k, :, axis] == leader).all():
            continue
        switch: FlatSwitch = points.switch(k, axis)  # outside `probing`, which cuts the graph
        with probes.model.probing():
            jump, jumping[k, axis] = _look_at(switch, np.empty(0), measured)
        if jump is not None and jump.is_plain_threshold(probes.times[0]):
            continue
        kept[leaders[:, axis] == k, axis] = kept[k, axis] = False
        if jump is not None:
            _add(jump, measured)
        if len(measured.surfaces) > most:
            return
    jumping = np.take_along_axis(jumping, leaders, 0)
    measured.continuous = replace(measured.continuous, points=points.only(~jumping))
    at = to_numpy(points.at)
    measured.continuous_at += [
        numbers(np.unique(at[k][:, points.axes[k]]))
        for k in np.flatnonzero(points.axes.any(1) & ~jumping.any(1))
    ]
    if kept.any():
        with probes.model.probing():
            table = read_thresholds(points.only(kept), probes) if doubtful.any() else table
        measured.table = replace(table, speeds=speeds)
