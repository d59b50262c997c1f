"""Builds the effects for jumps of the noise, and finds the longest step that resolves them.

An *interface* is a threshold or plane across which the noise jumps. Paths cross it by the *skew
step* (see ``skew``), in which an excursion from the interface goes upwards with a probability p. A
*layer* is the region between two neighbouring parallel interfaces or walls. Each interface has a
switching function s that is 0 on it. ``probes`` holds the model, the step dt and the trial states.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ... import _tolerances as tolerances
from ..._arrays import detach, to_numpy
from ..._find.declared import FAR, by_axis
from ..._find.jump import Jump, changeover_step
from ..._find.noise_shape import noise_shape
from ..._find.probes import Probes
from ..._switching import FlatSwitch, are_parallel, crossing_direction
from ..bridge.formulas import upward_probability
from ..transform.lookup import Table
from .skew import Interface, KnownInterface, PlaneInterfaces, ThresholdInterfaces
from .step import Effect

_THINNEST_LAYER = 4.0
"""The least thickness of a layer, in standard deviations of one step's noise. A step handles only
one boundary of a layer, so it must not be able to reach both."""


def upward_probability_at(jump: Jump, probes: Probes) -> float:
    """Return p, the probability of an upward excursion, at the point where a jump was measured."""
    below, above = jump.noises or (0.0, 0.0)
    return float(
        upward_probability(above / below if below else 1.0, *_interpretation(jump, probes))
    )


def _interpretation(jump: Jump, probes: Probes) -> tuple[float, float, float]:
    """Return the arguments (fixed, ito, flux) of :func:`upward_probability` for a jump.

    Only one is not 0: ``fixed`` is a given p, ``ito=1`` selects Itô's p, and ``flux=1`` selects the
    p of ``skew="flux"``. If the user declared no ``skew``, the model's calculus decides, and
    Stratonovich's has the fixed p = 1/2.
    """
    skew = None if jump.switch is None else jump.switch.skew
    if skew is None:
        return (0.5, 0.0, 0.0) if probes.model.stratonovich else (0.0, 1.0, 0.0)
    return (0.0, 0.0, 1.0) if isinstance(skew, str) else (float(skew), 0.0, 0.0)


def build_interfaces(jumps: Sequence[Jump], probes: Probes) -> tuple[Effect, ...]:
    """Return one effect for all fixed thresholds, and one for each family of parallel planes.

    A threshold counts as a plane unless each coordinate's noise depends on that coordinate alone.
    """
    noise_is_elementwise = probes.base.shape[1] == 1 or noise_shape(probes).elementwise
    thresholds, other_planes = [], []
    for jump in jumps:
        switch = jump.switching_function(probes.model.start)
        assert isinstance(switch, FlatSwitch)
        if noise_is_elementwise and (threshold := _as_threshold(jump, switch, probes)) is not None:
            thresholds.append((jump, *threshold))
        else:
            other_planes.append((jump, switch))
    planes = tuple(_plane_effect(family, probes) for family in _parallel_families(other_planes))
    return (_threshold_effect(thresholds, probes), *planes) if thresholds else planes


def _as_threshold(jump: Jump, switch: FlatSwitch, probes: Probes) -> tuple[int, np.ndarray] | None:
    """Return the axis and the position (rows,) of a fixed threshold, or None for another plane."""
    normal = to_numpy(switch.normal)
    axis = int(abs(normal[0]).argmax())
    unit_vector = np.arange(normal.shape[1]) == axis
    if not _is_fixed(switch, may_differ_by_row=True) or (normal != unit_vector).any():
        return None
    return axis, np.broadcast_to(to_numpy(switch.offset), len(probes.base))


def _is_fixed(switch: FlatSwitch, may_differ_by_row: bool = False) -> bool:
    """Return whether a plane neither moves nor repeats, nor (by default) differs between rows."""
    fixed = switch.is_fixed and switch.period is None
    return fixed and (
        may_differ_by_row or len(switch.normal) == np.size(to_numpy(switch.offset)) == 1
    )


def _threshold_effect(
    thresholds: list[tuple[Jump, int, np.ndarray]], probes: Probes
) -> ThresholdInterfaces:
    """Return the effect for thresholds, each given as its jump, its axis and its position."""
    model = probes.model
    rows, d = probes.base.shape
    # ``indices`` (K, d) lists each coordinate's thresholds, of which there are at most K. It is
    # padded with −1, which selects the extra last entry of ``values`` and ``positions``: a distant
    # threshold where nothing jumps.
    indices = by_axis(np.arange(len(thresholds)), np.array([axis for _, axis, _ in thresholds]), d)
    entries = [
        (jump.floor, *_interpretation(jump, probes), *(jump.noises or ()))
        for jump, _, _ in thresholds
    ]
    values = np.array([*entries, (0.0, 0.5, 0.0, 0.0, 1.0, 1.0)])
    positions = np.array([at for _, _, at in thresholds] + [np.full(rows, FAR)])
    positions = positions[indices].swapaxes(1, 2)  # (K, rows, d)
    # Give the padding distinct positions, and then sort each coordinate's thresholds.
    multiples = np.where(indices < 0, np.arange(1, len(indices) + 1)[:, None], 1)
    positions = positions * multiples[:, None]
    order = np.argsort(positions, 0)
    at = np.take_along_axis(positions, order, 0)
    floor, fixed, ito, flux, noise_below, noise_above = (
        np.take_along_axis(np.broadcast_to(column[indices][:, None], at.shape), order, 0)
        for column in values.T
    )
    min_distance = floor + tolerances.COMPARISON * probes.eps * abs(at) * (at < FAR)
    interface = Interface(*map(probes.native, (at, min_distance, fixed, ito, flux)))
    columns: Interface | KnownInterface = interface
    if model.autonomous and rows == 1:  # the measured noises then hold for the whole solve
        variances = probes.native(noise_below**2), probes.native(noise_above**2)
        columns = KnownInterface.of(interface, *variances)
    has_threshold = indices.max(0) >= 0
    axes = tuple(np.flatnonzero(has_threshold).tolist())
    return ThresholdInterfaces(
        model, Table.build(columns, interface.centre), axes, probes.native(has_threshold)
    )


def _parallel_families(
    planes: list[tuple[Jump, FlatSwitch]],
) -> list[list[tuple[Jump, FlatSwitch]]]:
    """Group the fixed planes whose normals point the same way. Every other plane stays alone."""
    families: list[list[tuple[Jump, FlatSwitch]]] = []
    for jump, switch in planes:
        for family in families if _is_fixed(switch) else []:
            first = family[0][1]
            if _is_fixed(first) and are_parallel(first, switch) and _scale(switch, first) > 0:
                family.append((jump, switch))
                break
        else:
            families.append([(jump, switch)])
    return families


def _scale(switch: FlatSwitch, first: FlatSwitch) -> float:
    """Return the factor c with first.normal = c·switch.normal, for two parallel planes."""
    a, b = to_numpy(first.normal)[0], to_numpy(switch.normal)[0]
    return float(a @ b / (b @ b))


def _plane_effect(family: list[tuple[Jump, FlatSwitch]], probes: Probes) -> PlaneInterfaces:
    """Return the effect for parallel planes. Each is stored as a level of the first plane's s."""
    first = family[0][1]
    offset = first.offset if callable(first.offset) else detach(first.offset)
    switch = FlatSwitch(
        detach(first.normal), offset, None if first.period is None else detach(first.period)
    )
    entries = [(0.0, family[0][0].floor, *_interpretation(family[0][0], probes))]
    for jump, other in family[1:]:
        scale = _scale(other, first)
        centre = scale * to_numpy(other.offset).item() - to_numpy(first.offset).item()
        entries.append((centre, scale * jump.floor, *_interpretation(jump, probes)))
    interface = Interface(*probes.native(np.array(sorted(entries)).T[..., None, None]))
    direction = crossing_direction(switch.normal, probes.native(probes.length))
    table = Table.build(interface, interface.centre)
    return PlaneInterfaces(probes.model, switch, table, direction)


def longest_step(jumps: Sequence[Jump], probes: Probes) -> tuple[float, str]:
    """Return the longest step that resolves all interfaces and layers, and what sets that limit."""
    drift_limits = (
        (changeover_step(jump.attraction), f"the drift's jump at {jump.place} outweighs the noise")
        for jump in jumps
        if 0 < jump.attraction < math.inf
    )
    return min([*drift_limits, *_layer_limits(jumps, probes)], default=(math.inf, ""))


def _layer_limits(jumps: Sequence[Jump], probes: Probes) -> Iterator[tuple[float, str]]:
    """Yield the longest step for each layer, with a description of the layer."""
    for parallel in _boundaries_by_normal(jumps, probes).values():
        for lower, upper in itertools.pairwise(sorted(parallel)):
            if lower.noise_above and upper.position > lower.position:
                thickness = upper.position - lower.position
                yield (
                    (thickness / _THINNEST_LAYER / lower.noise_above) ** 2,
                    f"the layer between {lower.name} and {upper.name} is thinner than a step can "
                    "resolve",
                )


class _Boundary(NamedTuple):
    """An interface or a wall that bounds a layer. Its position is measured along its normal."""

    position: float
    noise_above: float
    name: str


def _boundaries_by_normal(
    jumps: Sequence[Jump], probes: Probes
) -> dict[tuple[float, ...], list[_Boundary]]:
    """Return the interfaces and walls, grouped by their unit normals."""
    boundaries: dict[tuple[float, ...], list[_Boundary]] = {}
    for jump in jumps:
        switch = jump.switching_function(probes.model.start)
        normal = to_numpy(switch.gradient(jump.t, probes.native(jump.point)))[0]
        norm = np.linalg.norm(normal)
        period = math.inf if switch.period is None else float(to_numpy(switch.period).min()) / norm
        at = float(jump.point[0] @ normal) / norm
        # A periodic interface forms a layer with its own next copy.
        positions = [at] if period == math.inf else [at % period, at % period + period]
        parallel = boundaries.setdefault(tuple((normal / norm).round(9) + 0.0), [])
        noise_above = jump.noises[1] if jump.noises else 0.0
        parallel += [_Boundary(position, noise_above, jump.place) for position in positions]
    if (walls := probes.model.walls) is None:
        return boundaries
    d = probes.base.shape[1]
    typical_noise = probes.length / 16 / math.sqrt(probes.dt)  # length is the noise of 256 steps
    for axis, wall in itertools.product(walls.axes, (walls.low, walls.high)):
        if abs(at := float(to_numpy(wall)[axis])) < tolerances.UNREACHABLE:
            parallel = boundaries.setdefault(tuple(np.eye(d)[axis]), [])
            names = {boundary.name for boundary in parallel}
            # The noise above a lower wall is the noise below the lowest interface.
            lowest = min(
                (jump for jump in jumps if jump.noises and jump.place in names),
                key=lambda jump: jump.point[0, axis],
                default=None,
            )
            noise = typical_noise[axis] if lowest is None or not lowest.noises else lowest.noises[0]
            parallel.append(_Boundary(at, noise, f"the wall at {at:g}"))
    return boundaries
