"""Builds the bridge from the measured jumps of a drift.

The bridge (see ``step``) is an Euler step that averages each jump over the step. This module sorts
the jumps into groups that can be averaged at once, and computes their scales: k, the distance by
which half the jump moves a path towards it in a step, and v, the variance of the noise across it.
The values stay in the autograd graph, so gradients reach the parameters that define a jump.

``probes`` holds the model and the trial states at which it was tested. The *clearance* of a jump is
the distance from it at which rounding cannot put a state on the wrong side. It is stored as
``min_distance`` for a surface, and as ``nudge`` for a threshold of one coordinate. To *nudge* a
state is to move it that far off the jump before the model is called.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import replace
from typing import cast

import numpy as np

from ... import _tolerances as tolerances
from ..._arrays import detach, dot, namespace, to_numpy
from ..._find.declared import FAR
from ..._find.jump import Jump
from ..._find.measure import Jumps
from ..._find.probes import Probes
from ..._policy.facts import are_tangent
from ..._switching import CurvedSwitch, FlatSwitch, are_parallel, crossing_direction, lies_along
from ..._types import Array
from ..in_graph import SortedThresholds, SurfaceJump, gaps_of
from .formulas import Scales
from .groups import Curve, Group, Planes, SurfaceGroup, ThresholdGroup
from .step import Bridge

_MOST_SWEEPS = 4
"""The most passes over the groups in one step. Several passes are needed only if jumps push paths
across each other, and the noise is so weak that a path sticks to several jumps at once."""


def build_bridge(measured: Jumps, dt: float) -> tuple[Bridge, list[Jump]]:
    """Return the bridge for steps of length ``dt``, and the jumps as the report describes them."""
    probes = measured.probes
    thresholds = SortedThresholds.of(measured)
    surfaces = [SurfaceJump.of(jump, probes) for jump in measured.surfaces]
    surface_sets = _independent_sets(surfaces, probes)
    groups: list[Group] = []
    jumps: list[Jump] = []
    for n, members in enumerate(surface_sets):
        later = (surface for others in surface_sets[n + 1 :] for surface in others)
        # The groups nudge a state off their jumps in turn. If a later nudge could undo this
        # group's nudge, this one has to be larger.
        if thresholds is None and all(
            _nudges_are_independent(a, b) for b in later for a in members
        ):
            clearance_factor = 1.0
        else:
            largest_power = 4 if tolerances.is_single(probes.eps) else 12
            clearance_factor = 3.0 ** min(len(surface_sets) - n, largest_power)
        group, described = _surface_group(members, clearance_factor, probes, dt)
        groups.append(group)
        jumps += described
    interacting = any(_push_across_each_other(a, b) for a, b in itertools.combinations(jumps, 2))
    if thresholds is not None:
        threshold_groups, described = _threshold_groups(thresholds, probes, dt)
        groups += threshold_groups
        jumps = described + jumps
        interacting = len(groups) > 1
    # A path sticks to two jumps only if the second strongest attraction outweighs the noise.
    ratios = sorted(jump.ratio(dt) for jump in jumps if jump.attraction > 0)
    sweeps = np.clip(2 * ratios[-2], 1, _MOST_SWEEPS) if interacting and len(ratios) > 1 else 1
    return Bridge(tuple(groups), math.ceil(sweeps)), jumps


def _nudges_are_independent(one: SurfaceJump, other: SurfaceJump) -> bool:
    """Return whether the shortest move across either surface keeps the distance from the other."""
    a, b = one.switch, other.switch
    if not (isinstance(a, FlatSwitch) and isinstance(b, FlatSwitch)):
        return False
    return lies_along(one.direction, b, 0.0) and lies_along(other.direction, a, 0.0)


def _push_across_each_other(one: Jump, other: Jump) -> bool:
    """Return whether two surfaces may intersect, with a jump that pushes paths across the other."""
    a, b = one.switch, other.switch
    parallel = isinstance(a, FlatSwitch) and isinstance(b, FlatSwitch) and are_parallel(a, b)
    return not (parallel or are_tangent(one, other))


def _independent_sets(surfaces: list[SurfaceJump], probes: Probes) -> list[list[SurfaceJump]]:
    """Divide the surfaces into sets whose members do not affect each other.

    Only fixed planes can share a set. Their jumps must be provably constant in size, and the same
    in all batch rows.
    """

    def can_share(surface: SurfaceJump) -> bool:
        switch = surface.switch
        fixed = isinstance(switch, FlatSwitch) and switch.is_fixed and switch.period is None
        return fixed and len(surface.size) == 1 and surface.jump.is_known(probes.model)

    def fits(surface: SurfaceJump, members: list[SurfaceJump]) -> bool:
        return can_share(members[0]) and all(
            are_tangent(surface.jump, other.jump) and _nudges_are_independent(surface, other)
            for other in members
        )

    sets: list[list[SurfaceJump]] = []
    for surface in surfaces:
        candidates = sets if can_share(surface) else []
        for members in candidates:
            if fits(surface, members):
                members.append(surface)
                break
        else:
            sets.append([surface])
    return sets


def _surface_group(
    surfaces: list[SurfaceJump], clearance_factor: float, probes: Probes, dt: float
) -> tuple[SurfaceGroup, list[Jump]]:
    """Return the group for K independent surfaces, and their jumps for the report."""
    xp = namespace(probes.model.start)
    jumps = [surface.jump for surface in surfaces]
    period = surfaces[0].switch.period

    half_jump = _stacked([surface.size for surface in surfaces]) * (0.5 * dt)
    # These four are (rows, K).
    k = xp.stack([dot(surface.size, surface.gradient) for surface in surfaces], -1) * (-0.5 * dt)
    v = xp.stack([surface.variance for surface in surfaces], -1) * dt
    min_distance = xp.stack([surface.min_distance for surface in surfaces], -1)
    room = None if period is None else period.reshape(-1, 1) / 2
    size_is_known = jumps[0].is_known(probes.model)
    scales = Scales.of(k, v, min_distance, room)

    shape = _shape(surfaces, room, probes)
    widths = _widths(scales)
    group = SurfaceGroup(
        model=probes.model,
        shape=shape,
        dt=dt,
        clearance_factor=clearance_factor,
        floor=probes.native(np.array([jump.floor for jump in jumps])),
        room=room,
        half_jump=half_jump if size_is_known else None,
        scales=scales if size_is_known else None,
        reach=probes.native(4 * widths.max()),
        degenerate=not size_is_known or _is_degenerate(scales),
        noiseless=not to_numpy(v).all(),
        moves=any(jump.in_time for jump in jumps),
    )
    # The report gives widths as distances in the state, not as values of the switching function.
    gradient_norms = [np.linalg.norm(to_numpy(surface.gradient)[0]) for surface in surfaces]
    pairs = zip(jumps, widths[0] / gradient_norms, strict=True)
    return group, [replace(jump, kind="bridge", width=width) for jump, width in pairs]


def _shape(surfaces: list[SurfaceJump], room: Array | None, probes: Probes) -> Planes | Curve:
    """Return the geometry of a group. ``room`` is half the period of a plane that repeats."""
    first = surfaces[0]
    length = probes.native(probes.length)
    if isinstance(first.switch, CurvedSwitch):
        slope = detach(dot(first.gradient, first.gradient))[:, None] ** 0.5
        return Curve(first.switch, length, slope, first.jump.in_time)
    normal = _stacked([surface.gradient for surface in surfaces])
    offset = first.switch.offset
    if first.switch.is_fixed:
        offsets = [cast(FlatSwitch, surface.switch).offset for surface in surfaces]
        offset = namespace(probes.model.start).stack(offsets, -1)
    period = None if room is None else 2 * room
    return Planes(normal, offset, period, crossing_direction(normal, length), abs(detach(normal)))


def _stacked(vectors: list[Array]) -> Array:
    """Join K vectors (1, d) into (K, d), or turn a single one (rows, d) into (rows, 1, d)."""
    if len(vectors[0]) > 1:
        return vectors[0][:, None]
    return namespace(vectors[0]).concatenate(vectors)


def _threshold_groups(
    thresholds: SortedThresholds, probes: Probes, dt: float
) -> tuple[list[ThresholdGroup], list[Jump]]:
    """Return the groups for the thresholds, and their jumps for the report.

    In one group, a coordinate feels only its nearest threshold. Thresholds that lie close together
    therefore go into different groups, called layers.
    """
    model = probes.model
    positions, is_threshold = thresholds.at, thresholds.real
    k = thresholds.size * (-0.5 * dt)
    v = thresholds.variance * dt
    widths = _widths(Scales.of(k, v, thresholds.nudge, None))
    jumps = thresholds.described("bridge", widths)
    size_is_known = model.constant_jumps or (model.autonomous and positions.shape[-1] == 1)
    reach = None if size_is_known else probes.native(4 * widths[is_threshold].max())
    groups = []
    for layer in thresholds.layers(2 * widths):
        room = namespace(positions).minimum(*gaps_of(positions[layer], FAR)) / 2
        scales = Scales.of(k[layer], v[layer], thresholds.nudge[layer], room)
        table = ThresholdGroup.tabulate(positions[layer], thresholds.share[layer], scales)
        axes = tuple(np.flatnonzero(is_threshold[layer].any((0, 1))).tolist())
        degenerate = not size_is_known or _is_degenerate(scales)
        noiseless = not to_numpy(v[layer]).all()
        groups.append(ThresholdGroup(model, table, dt, reach, axes, degenerate, noiseless))
    return groups, jumps


def _widths(scales: Scales) -> np.ndarray:
    """Return the distance from each jump within which it affects a step that has no other drift."""
    k = to_numpy(scales.k)
    return (np.sqrt(k * k + to_numpy(scales.noise)) + k) / 2


def _is_degenerate(scales: Scales) -> bool:
    """Return whether any width is as small as rounding, so that a path may rest on that jump."""
    return bool((_widths(scales) < tolerances.ROOT * to_numpy(scales.min_distance)).any())
