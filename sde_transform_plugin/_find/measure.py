"""Deciding which jumps are really there, and which map suits each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .. import _tolerances as tolerances
from .._arrays import needs_grad, to_numpy
from .._errors import UntransformableError
from .._switching import CurvedSwitch, SwitchingFunction
from .declared import Declaration, Thresholds, read_jumps, with_rows
from .geometry import lies_on, lies_on_thresholds, thresholds_on
from .jump import Jump, attraction_of, is_steep, numbers, switch_place, threshold_place
from .limits import NO_NOISE
from .noise_shape import noise_shape
from .probes import Probes
from .surfaces import NoLimitError, measure_surface
from .thresholds import ThresholdLimits, read_thresholds, suspects


@dataclass
class Jumps:
    """The jumps that are really there, before any map is built.

    Attributes:
        declarations: What they were measured from.
        points: The fixed thresholds that suit a coordinatewise map, with ``threshold_limits``.
        surfaces: All other jumps of the drift alone.
        noise_jumps: The places where the noise jumps, or that have a skew.
        untreated: For each jump that cannot be transformed, why not.
        continuous_at: The given places where nothing jumps.
        merged: The surfaces that were dropped as repeats, though they need a gradient.
        region: The corners of the box that was searched, if any jumps were found by value.
        by_value: Those among the declarations.
        partial: Whether the measuring ended early, at a costly jump.
    """

    probes: Probes
    declarations: Sequence[Declaration]
    points: Thresholds
    strict: bool
    threshold_limits: ThresholdLimits | None = None
    surfaces: list[Jump] = field(default_factory=list)
    untreated: list[str] = field(default_factory=list)
    continuous_at: list[str] = field(default_factory=list)
    merged: list[str] = field(default_factory=list)
    region: tuple[np.ndarray, np.ndarray] | None = None
    by_value: Sequence[Declaration] = ()
    noise_jumps: Sequence[Jump] = ()
    partial: bool = False

    @property
    def is_costly(self) -> bool:
        """Whether a jump needs a costly map, and the bridge is not called for instead."""
        if all(each.uniform for each in self.surfaces):
            return False
        curved = any(isinstance(each.switch, CurvedSwitch) for each in self.surfaces)
        return curved or not is_steep(self.steepest()[1], self.probes.dt)

    @property
    def is_empty(self) -> bool:
        return not (self.surfaces or self.noise_jumps) and (
            self.threshold_limits is None or not self.threshold_limits.jumps.any()
        )

    def steepest(self) -> tuple[str, float]:
        """The place and the :func:`attraction_of` the jump that most outweighs its noise.
        If paths can stick to any, it is one of those."""
        found = [(jump.place, jump.attraction) for jump in self.surfaces]
        if (seen := self.threshold_limits) is not None and seen.jumps.any():
            with np.errstate(all="ignore"):
                steepness = np.where(seen.jumps, abs(seen.limits.size) / seen.noises, -1.0)
            for sign in (1, -1):
                wanted = np.where(sign * seen.limits.size > 0, steepness, -1.0)
                k, _, axis = index = np.unravel_index(wanted.argmax(), wanted.shape)
                if wanted[index] > 0:
                    attraction = attraction_of(seen.limits.size[index], seen.noises[index])
                    found.append((self._threshold_place(int(k), int(axis)), attraction))
        sticky = [each for each in found if each[1] > 0 and is_steep(each[1], self.probes.dt)]
        return max(sticky or found, key=lambda each: abs(each[1]), default=("", 0.0))

    def with_noise(self) -> Jumps:
        """Without the jumps that no noise crosses, for which no change of variables exists."""
        places = [jump.place for jump in self.surfaces if not jump.noise]
        points, seen = self.points, self.threshold_limits
        if seen is not None and (quiet := (seen.jumps & seen.limits.noiseless).any(1)).any():
            places += [self._threshold_place(k, axis) for k, axis in np.argwhere(quiet)]
            points = replace(points, axes=points.axes & ~quiet)
            seen = replace(seen, axes=seen.axes & ~quiet[:, None])
        if not places:
            return self
        sentences = [f"The jump at {place} cannot be transformed: {NO_NOISE}." for place in places]
        if self.strict:
            raise UntransformableError(sentences[0])
        surfaces = [jump for jump in self.surfaces if jump.noise]
        untreated = self.untreated + sentences
        return replace(
            self, points=points, threshold_limits=seen, surfaces=surfaces, untreated=untreated
        )

    def _threshold_place(self, k: int, axis: int) -> str:
        assert self.threshold_limits is not None
        at = self.threshold_limits.at
        return threshold_place(axis, at.shape[-1], at[k, :, axis], self.probes.eps)

    def add(self, found: Jump) -> None:
        if found.noises is None:
            self.surfaces.append(found)
        else:
            self.noise_jumps = [*self.noise_jumps, found]

    def look_at(self, switch: SwitchingFunction) -> tuple[Jump | None, bool]:
        """The jump across a surface, and whether anything jumps there, transformable or not."""
        try:
            found = measure_surface(switch, self.probes)
        except UntransformableError as error:
            if self.strict:
                raise
            if not isinstance(error, NoLimitError):
                self.untreated.append(str(error))
            return None, True
        return found, found is not None

    def has(self, found: Jump) -> bool:
        """Whether a surface is part of those already taken."""
        seen = found.point[None, None] if found.points is None else found.points
        for t, points in zip(self.probes.times[:4], seen, strict=False):
            on = np.isnan(points).any(-1) | lies_on_thresholds(self.points, points, self.probes)
            for other in (*self.surfaces, *self.noise_jumps):
                on |= lies_on(
                    other.switching_function(self.probes.model.start), t, points, self.probes
                )
            if not on.all():
                return False
        return True

    def lacks(self, other: Jumps) -> list[str]:
        """The places of the jumps of ``other`` that are not among these."""
        probes = other.probes if other.probes.model.fixed_rows else self.probes
        with probes.model.probing():
            others = (*other.surfaces, *other.noise_jumps)
            places = [found.place for found in others if not self.has(found)]
            if other.threshold_limits is None:
                return places
            at, missing = other.threshold_limits.at, other.threshold_limits.jumps.any(1)
            missing &= other.threshold_limits.leader[:, 0] == np.arange(len(at))[:, None]
            for found in (*self.surfaces, *self.noise_jumps):
                missing &= ~thresholds_on(
                    found.switching_function(probes.model.start), other.points, probes
                )
        if self.threshold_limits is not None:
            mine = self.threshold_limits
            for k in np.flatnonzero(missing.any(1)):
                close = abs(mine.at - at[k]) <= mine.nudge + other.threshold_limits.nudge[k]
                missing[k] &= ~((close & mine.axes).any(0) | ~other.threshold_limits.jumps[k]).all(
                    0
                )
        return [other._threshold_place(k, axis) for k, axis in np.argwhere(missing)] + places


def measure(
    jumps: Sequence[Declaration], probes: Probes, strict: bool = False, cheap_only: bool = False
) -> Jumps:
    """Sort the jumps by the map that suits them.

    One that no map suits is an error if ``strict``, and is otherwise left in. If ``cheap_only``,
    the first that needs a costly map ends the work.
    """
    declared = read_jumps(jumps, probes)
    probes = replace(probes, model=with_rows(probes.model, declared))
    measured = Jumps(probes, jumps, declared.points, strict)
    with probes.model.probing():
        # A declared skew must not be lost as a repeat, and periodic surfaces may contain others.
        for switch in sorted(declared.switches, key=lambda x: (x.skew is None, x.period is None)):
            found, jumping = measured.look_at(switch)
            if not jumping:
                measured.continuous_at.append(switch_place(switch, probes.times[0], probes.eps))
            elif found is not None and not measured.has(found):
                measured.add(found)
                axes = measured.points.axes & ~thresholds_on(switch, measured.points, probes)
                measured.points = replace(measured.points, axes=axes)
            elif found is not None and any(map(needs_grad, vars(switch).values())):
                measured.merged.append(found.place)
            if cheap_only and measured.is_costly:
                return replace(measured, partial=True)
    if measured.points.axes.any():
        _examine_thresholds(measured, cheap_only)
    return measured


def _examine_thresholds(measured: Jumps, cheap_only: bool) -> None:
    points, probes = measured.points, measured.probes
    with probes.model.probing():
        threshold_limits = read_thresholds(points, probes)
        if noisy := _noise_thresholds(threshold_limits, probes):
            measured.noise_jumps = [*measured.noise_jumps, *noisy]
            skewed = (threshold_limits.axes & threshold_limits.limits.noise_jumps).any(1)
            points = measured.points = replace(points, axes=points.axes & ~skewed)
            if not points.axes.any():
                return
            threshold_limits = read_thresholds(points, probes)
        doubtful = suspects(threshold_limits, probes)
    jumping, axes = np.array(threshold_limits.jumps.any(1)), points.axes.copy()
    leaders = threshold_limits.leader[:, 0]
    for k, axis in np.argwhere(doubtful):
        leader = leaders[k, axis]
        if leader != k and (threshold_limits.leader[k, :, axis] == leader).all():
            continue
        switch = points.switch(k, axis)  # outside `probing`, which would cut it from its parameters
        with probes.model.probing():
            found, jumping[k, axis] = measured.look_at(switch)
        if (
            found is None
            or found.noises is not None
            or not found.constant
            or found.axis() is None
            or found.t != probes.times[0]
        ):
            axes[leaders[:, axis] == k, axis] = axes[k, axis] = False
            if found is not None:
                measured.add(found)
            if cheap_only and measured.is_costly:
                measured.partial = True
                return
    silent = points.axes.any(1) & ~np.take_along_axis(jumping, leaders, 0).any(1)
    at = to_numpy(points.at)
    measured.continuous_at += [
        numbers(np.unique(at[k][:, points.axes[k]])) for k in np.flatnonzero(silent)
    ]
    measured.points = replace(points, axes=axes)
    if axes.any():
        with probes.model.probing():
            measured.threshold_limits = (
                read_thresholds(measured.points, probes) if doubtful.any() else threshold_limits
            )


def _noise_thresholds(seen: ThresholdLimits, probes: Probes) -> list[Jump]:
    """Those at which a coordinate's own noise jumps, if they can all be measured at once: when
    each coordinate has a noise of its own."""
    limits, d = seen.limits, seen.at.shape[-1]
    jumps = (seen.axes & limits.noise_jumps).any(1)
    if not jumps.any() or (d > 1 and not noise_shape(probes).elementwise):
        return []
    half = np.broadcast_to(limits.variance_jump, seen.at.shape) / 2
    below, above = (
        np.where(each > tolerances.NOISE_JUMP * limits.variance, each, 0.0) ** 0.5
        for each in (limits.variance - half, limits.variance + half)
    )
    found = []
    for k, axis in np.argwhere(jumps & (seen.leader[:, 0] == np.arange(len(jumps))[:, None])):
        own, index = np.arange(d) == axis, (k, slice(None), axis)
        found.append(
            Jump(
                place=threshold_place(axis, d, seen.at[index], probes.eps),
                t=probes.times[0],
                point=np.where(own, seen.at[k], probes.base),
                sizes=np.where(own, limits.size[k], 0.0),
                noise=float(seen.noises[k, 0, axis]),
                noises=(float(below[k, 0, axis]), float(above[k, 0, axis])),
                coordinates=own,
                floor=float(seen.nudge[index].max()),
                attraction=attraction_of(limits.size[index], seen.noises[index]),
            )
        )
    return found
