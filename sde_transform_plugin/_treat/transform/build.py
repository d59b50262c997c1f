"""Building the maps for measured jumps, inside the autograd graph."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..._arrays import beside, detach, dot, namespace, needs_grad, on_host, to_numpy
from ..._find.declared import Thresholds
from ..._find.geometry import room_beside
from ..._find.jump import Jump, threshold_place
from ..._find.measure import Jumps
from ..._find.probes import Probes
from ..._find.thresholds import ThresholdLimits
from ..._switching import FlatSwitch, clearance, crossing_direction
from ..._types import Array, Real
from .bump import BUMP_STRETCH, VARYING_STRETCH, BumpFitter
from .composition import ChangeOfVariables
from .formulas import alpha_of
from .map import Map
from .planes import PlaneMap
from .surface import SurfaceMap, stencil
from .thresholds import FAR, Ramps, Splines
from .timed_plane import TimedPlaneMap

_MOST_LAYERS = 4
_MOST_LAYERED_JUMPS = 8
"""Up to this many thresholds a coordinate keep their full width when close, by taking turns in
several composed maps. More share one map and are narrowed, so that a step's cost stays flat."""


def _threshold_maps(
    points: Thresholds,
    threshold_limits: ThresholdLimits,
    probes: Probes,
    factor: float,
    kappa: float | None,
) -> tuple[list[Ramps | Splines], list[Jump]]:
    model, native = probes.model, probes.native
    xp = namespace(model.start)
    at = xp.broadcast_to(points.at, threshold_limits.at.shape)
    leads = threshold_limits.leader == np.arange(len(at))[:, None, None]
    shares = _shares(at, threshold_limits, ~leads & threshold_limits.axes, probes)
    total = np.where(leads, threshold_limits.limits.size, 0.0) + shares
    noticed = abs(total) > np.where(shares != 0, _share_noise(threshold_limits, probes), 0.0)
    active = threshold_limits.axes & noticed & ~threshold_limits.limits.noiseless
    count = int(active.sum(0).max())
    if count == 0:
        return [], []

    centres = xp.where(beside(threshold_limits.axes, at), at, native(probes.base))
    nudge = native(threshold_limits.nudge)
    sides = xp.stack([centres - nudge, centres + nudge])
    mu, sigma = model.over(model.coefficients, probes.times[0], sides)
    size = (mu[1] - mu[0]) * native(leads) + native(shares)
    variance = model.variances(sigma).mean(0)

    order = np.argsort(np.where(active, threshold_limits.at, np.inf), axis=0, kind="stable")[:count]
    cells = np.arange(order[0].size).reshape(order.shape[1:])
    index = beside(order * cells.size + cells, at)
    real = np.take_along_axis(active, order, 0)

    def ranked(values: Array, padding: Real) -> Array:
        return xp.where(beside(real, at), xp.take(values.reshape(-1), index), padding)

    at = ranked(at, native(FAR * np.arange(1, count + 1)[:, None, None]))
    size, variance, nudge = ranked(size, 0.0), ranked(variance, 1.0), ranked(nudge, 0.0)
    alpha, wanted = alpha_of(size, variance), factor * (probes.dt * variance) ** 0.5
    places, sizes, noises = to_numpy(at), to_numpy(size), to_numpy(variance) ** 0.5

    layers = _layer_count(places, to_numpy(nudge if kappa else wanted), real, kappa)
    maps: list[Ramps | Splines] = []
    widths = np.empty(places.shape)
    for layer in range(layers):
        mine = slice(layer, None, layers)
        if kappa is None:
            built: Ramps | Splines
            built, width = Ramps.build(at[mine], alpha[mine], wanted[mine], nudge[mine])
        else:
            built, width = Splines.build(at[mine], alpha[mine], kappa, nudge[mine])
        maps.append(built)
        widths[mine] = to_numpy(width)
        if layer + 1 < layers:
            # The next map sees the remaining jumps as this one has moved and scaled them.
            at = built.transformed(0.0, at)
            slope = built.jet(at, built.table.nearest(at), False)[1]
            alpha, wanted = alpha * slope, wanted / slope

    d = places.shape[-1]
    treated_jumps = []
    for axis, k in np.argwhere(real.any(1).T):
        row, own = real[k, :, axis].argmax(), np.arange(d) == axis
        treated_jumps.append(
            Jump(
                place=threshold_place(axis, d, places[k, :, axis], probes.eps),
                t=probes.times[0],
                point=np.where(own, places[k], probes.base),
                sizes=np.where(own, sizes[k, [row]], 0.0),
                noise=noises[k, row, axis],
                coordinates=own,
                kind="ramp" if kappa is None else "spline",
                width=widths[k, row, axis],
                attraction=(-sizes[k, :, axis] / noises[k, :, axis]).max(),
            )
        )
    return maps, treated_jumps


def _layer_count(at: np.ndarray, width: np.ndarray, real: np.ndarray, kappa: float | None) -> int:
    """The fewest maps among which the thresholds can be dealt without crowding each other."""
    if len(at) > _MOST_LAYERED_JUMPS and kappa is None:
        width = np.zeros_like(width)
    for layers in range(1, _MOST_LAYERS):
        gaps = at[layers:] - at[:-layers]
        if not (real[layers:] & (gaps <= width[layers:] + width[:-layers])).any():
            return layers
    return _MOST_LAYERS


def _shares(
    at: Array, threshold_limits: ThresholdLimits, follows: np.ndarray, probes: Probes
) -> np.ndarray:
    """How much of a joint jump passes from its leader to each threshold that coincides with it.

    Only gradients tell such thresholds apart: each parameter needs the share that moves with it.
    So move the parameters, and see how much of the jump goes along.
    """
    shares = np.zeros(threshold_limits.at.shape)
    model = probes.model
    if model.displaced is None or not needs_grad(at) or not follows.any():
        return shares
    above = np.where(
        threshold_limits.axes, threshold_limits.at + threshold_limits.nudge, probes.base
    )
    d = above.shape[-1]

    def drift(k: int, moved: np.ndarray) -> np.ndarray:
        assert model.displaced is not None
        with model.displaced(at[beside(moved, at)]), model.probing():
            return probes.sample(model.drift, probes.times[0], above[k], d)

    moved = np.zeros_like(follows)
    for k in np.flatnonzero(follows.any((1, 2))).tolist():
        before = drift(k, moved)
        moved[k] = follows[k]
        share = before - drift(k, moved)
        shares[k] = np.where(
            follows[k] & (abs(share) > _share_noise(threshold_limits, probes)[k]), share, 0
        )
    rows, axes = np.indices(shares.shape[1:])
    np.subtract.at(shares, (threshold_limits.leader, rows, axes), shares.copy())
    return shares


def _share_noise(threshold_limits: ThresholdLimits, probes: Probes) -> np.ndarray:
    """Moving a parameter changes the drift's smooth part by up to about this much."""
    return 16 * math.sqrt(probes.eps) * threshold_limits.limits.magnitude


def _surface_map(
    found: Jump, room: Array | None, probes: Probes, factor: float
) -> tuple[PlaneMap | TimedPlaneMap | SurfaceMap, Jump]:
    """The map across a measured surface, inside the autograd graph."""
    model, native = probes.model, probes.native
    switch = found.switching_function(model.start)
    t, point = found.t, native(found.point)
    length, floor = native(probes.length), native(np.array(found.floor))
    if switch.period is not None:
        room = (
            switch.period / 2 if room is None else namespace(room).minimum(room, switch.period / 2)
        )
    uniform = found.uniform
    stretch = BUMP_STRETCH if uniform else VARYING_STRETCH
    fitter = BumpFitter(model, stretch * factor * math.sqrt(probes.dt), room, not uniform)

    gradient = switch.gradient(t, point)
    direction = crossing_direction(detach(gradient), length)
    point = point - direction * switch.value(t, point)[:, None]
    least = clearance(gradient, point, floor)
    size, variance = fitter.measure(t, point, direction * least[:, None], gradient)
    width, amplitude = fitter.bump(size * native(found.coordinates), variance, gradient, least)

    map_: PlaneMap | TimedPlaneMap | SurfaceMap
    if uniform and isinstance(switch, FlatSwitch):
        mixes, moves = found.axis() is None, callable(switch.offset) and found.in_time
        map_ = PlaneMap(switch, amplitude, width, direction, floor, probes.dt, mixes, moves)
        if not found.constant:
            map_ = TimedPlaneMap(map_, fitter, point, least, shortcuts=on_host(point))
    else:
        offsets, weights = map(native, stencil(probes.length / 64))
        map_ = SurfaceMap(
            switch, fitter, length, offsets, weights, floor, probes.dt,
            mixes=len(length) > 1, moves=found.in_time,
            shortcuts=on_host(point) and not model.fixed_rows,
        )  # fmt: skip
    kind = "bump" if isinstance(map_, PlaneMap) else "varying bump"
    span = to_numpy(width)[0] / np.linalg.norm(to_numpy(gradient)[0])
    attraction = to_numpy(-dot(size, gradient) / variance**0.5).max()
    return map_, replace(found, kind=kind, width=span, attraction=attraction)


def build_maps(
    measured: Jumps, factor: float, kappa: float | None
) -> tuple[ChangeOfVariables, list[Jump]]:
    probes, points, threshold_limits = (
        measured.probes,
        measured.points,
        measured.threshold_limits,
    )
    if kappa is not None and measured.surfaces:
        raise ValueError(
            "kappa= selects the paper's spline, which is for fixed thresholds with a jump of "
            f"constant size in their own coordinate. The jump at {measured.surfaces[0].place} "
            "is not of that kind. Leave kappa out."
        )
    maps: list[Map] = []
    treated_jumps: list[Jump] = []
    switches = [found.switching_function(probes.model.start) for found in measured.surfaces]
    if switches and threshold_limits is not None:
        switches += [
            points.switch(k, axis) for k, axis in np.argwhere(threshold_limits.jumps.any(1))
        ]
    for n, found in enumerate(measured.surfaces):
        room = room_beside(switches[n], switches[n + 1 :], probes)
        map_, jump = _surface_map(found, room, probes, factor)
        maps.append(map_)
        treated_jumps.append(jump)
    # A ramp shifts all that lies beyond it, so ramps go innermost, where they move no surface.
    if threshold_limits is not None:
        layers, thresholds = _threshold_maps(points, threshold_limits, probes, factor, kappa)
        maps += layers
        treated_jumps = thresholds + treated_jumps
    return ChangeOfVariables(tuple(maps)), treated_jumps
