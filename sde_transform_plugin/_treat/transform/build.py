"""Builds the change of variables that removes the measured jumps from a drift.

The change is a composition of maps. A *threshold*, where one coordinate equals a given value, gets
a *ramp*, or the *spline* of Leobacher and Szölgyenyi if the user gives ``kappa`` (see
``formulas``). Each plane or curved surface gets a *bump* (see ``bump``). The maps are built inside
the autograd graph, so gradients reach the parameters that define a jump.

``factor`` is the wanted width of a ramp in units of one step's noise, σ·√dt. The wanted width of a
bump is proportional to it. ``probes`` holds the model, the step dt, and the trial states at which
the model was tested.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..._arrays import namespace, on_host, to_numpy
from ..._find.geometry import room_beside
from ..._find.jump import Jump
from ..._find.measure import Jumps
from ..._find.probes import Probes
from ..._switching import FlatSwitch
from ..._types import Array
from ..in_graph import SortedThresholds, SurfaceJump
from .bump import BUMP_STRETCH, VARYING_STRETCH, BumpFitter
from .composition import ChangeOfVariables
from .formulas import alpha_of
from .map import Map
from .planes import PlaneMap
from .surface import SurfaceMap, stencil
from .thresholds import Ramps, Splines


def _threshold_maps(
    thresholds: SortedThresholds, probes: Probes, factor: float, kappa: float | None
) -> tuple[list[Ramps | Splines], list[Jump]]:
    """Return the maps for the thresholds, and their jumps for the report.

    Thresholds that lie close together go into different maps, called layers, so that their ramps
    may overlap. Arrays are (thresholds, batch rows, coordinates), and a layer is a slice of the
    first axis. ``nudge`` is the distance from a threshold at which rounding cannot put a state on
    the wrong side.
    """
    positions, variance, nudge = thresholds.at, thresholds.variance, thresholds.nudge
    alpha = alpha_of(thresholds.size, variance)
    wanted_width = factor * (probes.dt * variance) ** 0.5
    # Splines get separate layers only if thresholds nearly coincide, as judged by ``nudge``.
    layers = thresholds.layers(to_numpy(nudge if kappa else wanted_width), thorough=bool(kappa))
    maps: list[Ramps | Splines] = []
    widths = np.empty(positions.shape)
    for layer in layers:
        if kappa is None:
            layer_map: Ramps | Splines
            layer_map, width = Ramps.build(
                positions[layer], alpha[layer], wanted_width[layer], nudge[layer]
            )
        else:
            layer_map, width = Splines.build(positions[layer], alpha[layer], kappa, nudge[layer])
        maps.append(layer_map)
        widths[layer] = to_numpy(width)
        if layer is not layers[-1]:
            # The next map acts on this map's transformed variable, so express the positions, α and
            # the wanted widths in that variable.
            positions = layer_map.transformed(0.0, positions)
            nearest_piece = layer_map.table.nearest(positions)
            _, slope, _ = layer_map.jet(positions, nearest_piece, nudge=False)
            alpha = alpha * slope
            wanted_width = wanted_width / slope
    return maps, thresholds.described("ramp" if kappa is None else "spline", widths)


def _surface_map(
    surface: SurfaceJump, room: Array | None, probes: Probes, factor: float
) -> tuple[PlaneMap | SurfaceMap, Jump]:
    """Return the map for one plane or surface, and its jump for the report.

    ``room`` limits the width of the bump. Both are measured in values of the switching function,
    which is 0 on the surface. A plane gets the cheap :class:`PlaneMap` if its jump is *uniform*:
    the ratio of the jump to the noise's variance is constant along the plane.
    """
    model, native = probes.model, probes.native
    jump, switch = surface.jump, surface.switch
    length = native(probes.length)
    floor = native(np.array(jump.floor))
    if switch.period is not None:
        half_period = switch.period / 2
        room = half_period if room is None else namespace(room).minimum(room, half_period)
    stretch = BUMP_STRETCH if isinstance(switch, FlatSwitch) else VARYING_STRETCH
    fitter = BumpFitter(model, stretch * factor * math.sqrt(probes.dt), room, not jump.uniform)
    width, amplitude = fitter.bump(
        surface.size, surface.variance, surface.gradient, surface.min_distance
    )

    map_: PlaneMap | SurfaceMap
    if jump.uniform and isinstance(switch, FlatSwitch):
        mixes_coordinates = jump.axis() is None
        depends_on_time = not switch.is_fixed and jump.in_time
        map_ = PlaneMap(
            switch, amplitude, width, surface.direction, floor, probes.dt,
            mixes_coordinates, depends_on_time,
        )  # fmt: skip
    else:
        offsets, weights = map(native, stencil(probes.length / 64))
        map_ = SurfaceMap(
            switch, fitter, length, offsets, weights, floor, probes.dt,
            mixes=len(length) > 1, moves=jump.in_time,
            shortcuts=on_host(floor) and not model.fixed_rows,
        )  # fmt: skip
    kind = "bump" if isinstance(map_, PlaneMap) else "varying bump"
    width_in_state = to_numpy(width)[0] / np.linalg.norm(to_numpy(surface.gradient)[0])
    return map_, replace(jump, kind=kind, width=width_in_state)


def build_maps(
    measured: Jumps, factor: float, kappa: float | None
) -> tuple[ChangeOfVariables, list[Jump]]:
    """Return the change of variables, and the jumps as the report describes them."""
    probes, table = measured.probes, measured.table
    if kappa is not None and measured.surfaces:
        raise ValueError(
            "kappa= selects the paper's spline, which is for fixed thresholds with a jump of "
            f"constant size in their own coordinate. The jump at {measured.surfaces[0].place} "
            "is not of that kind. Leave kappa out."
        )
    maps: list[Map] = []
    jumps: list[Jump] = []
    switches = [jump.switching_function(probes.model.start) for jump in measured.surfaces]
    if switches and table is not None:
        switches += [table.points.switch(k, axis) for k, _, axis in table.slots]
    for n, jump in enumerate(measured.surfaces):
        # The bump must not reach a parallel plane or threshold whose map comes later in the list.
        room = room_beside(switches[n], switches[n + 1 :], probes)
        map_, described_jump = _surface_map(SurfaceJump.of(jump, probes), room, probes, factor)
        maps.append(map_)
        jumps.append(described_jump)
    # A ramp shifts every state beyond it, so it would move the surfaces of the maps listed after
    # it. The ramps therefore come last.
    if (thresholds := SortedThresholds.of(measured)) is not None:
        threshold_maps, described = _threshold_maps(thresholds, probes, factor, kappa)
        maps, jumps = [*maps, *threshold_maps], described + jumps
    return ChangeOfVariables(tuple(maps)), jumps
