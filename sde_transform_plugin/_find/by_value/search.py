"""The numerical search for the jumps of a model whose code cannot be analysed.

:func:`search` scans lines through a box that the solution is unlikely to leave, and locates the
points on them at which the drift jumps. It fits a threshold or a plane through each new point, and
finally measures the jumps there. A curved or moving surface cannot be described in this way, so it
only yields a warning.

The argument ``probes`` supplies the trial times, the box and the length scales, and makes the calls
of the model.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ... import _tolerances as tolerances
from ..._declarations import Plane, Threshold
from ..._types import Array
from ..brackets import Brackets
from ..declared import Declaration, Thresholds
from ..geometry import evaluate, lies_on
from ..jump import numbers
from ..measure import Jumps, measure
from ..probes import Probes
from .lines import LINES, axis_lines, oblique_lines, scalar_line
from .recognise import find_period, plane_through, shortest_decimal
from .scan import drift_at, jumps_at, narrow, resolution

_FEW_COORDINATES = 8
"""A model with at most this many coordinates is cheap enough to be searched more thoroughly."""


@dataclass
class _Catalogue:
    """The planes found so far. A threshold is stored as a plane whose normal is along an axis.

    Attributes:
        known: Jumps that were measured before the search, and need not be found again.
        normals, offsets: Plane n is normals[n] · y = offsets[n].
        met_at: For each plane, the time and the point at which it was found.
        unplaced: The warnings about jumps that fit no fixed plane, keyed by the cause.
    """

    probes: Probes
    known: Jumps | None
    normals: list[np.ndarray] = field(default_factory=list)
    offsets: list[float] = field(default_factory=list)
    met_at: list[tuple[float, np.ndarray]] = field(default_factory=list)
    unplaced: dict[str, str] = field(default_factory=dict)

    def scan(self, line: Brackets) -> None:
        """Locate the jumps along one line, and add their planes to the catalogue."""
        few_coordinates = line.start.shape[1] <= _FEW_COORDINATES
        located = narrow(line, self.probes, self.may_be_new, thorough=few_coordinates)
        if len(located) == 0:
            return
        across = np.tile(line.end[-1] - line.start[0], (len(located), 1))
        sizes = jumps_at(located.t, located.middle, across, self.probes)
        for n in np.flatnonzero(sizes.any(-1)):
            self.add(float(located.t[n]), located.middle[n], across[n], sizes[n])

    def may_be_new(self, brackets: Brackets) -> np.ndarray:
        """Return a mask of the brackets (line segments) that may hold a jump that is not yet known.

        A bracket that crosses a known plane is dropped. If there are few coordinates, that happens
        only once the brackets are so short that no second jump can hide beside the known one.
        """
        widths = abs(brackets.end - brackets.start) / self.probes.length
        if widths.shape[1] <= _FEW_COORDINATES and not (widths < tolerances.ONE_JUMP).all():
            return np.ones(len(brackets), bool)
        ends = np.stack([brackets.start, brackets.end])
        # A bracket crosses a plane if its two ends lie on opposite sides of the plane.
        crossed = np.zeros(len(brackets), bool)
        if self.normals:
            crossed |= ((ends @ np.transpose(self.normals) - self.offsets).prod(0) <= 0).any(-1)
        if self.known is not None and (table := self.known.table) is not None:
            for at, jumps in zip(table.at[:, 0], table.jumps[:, 0], strict=True):
                crossed |= (((ends - at).prod(0) <= 0) & jumps).any(-1)
        return ~crossed

    def is_known(self, t: float, point: np.ndarray) -> bool:
        """Return whether the point (d,) lies on a catalogued plane or on a known surface."""
        probes = self.probes
        tolerance = 16 * resolution(point, probes)
        if self.normals:
            normals = np.array(self.normals)
            if (abs(normals @ point - self.offsets) <= abs(normals) @ tolerance).any():
                return True
        rows = np.repeat(point[None, None], len(probes.base), 1)
        for jump in self.known.surfaces if self.known else []:
            switch = jump.switching_function(probes.model.start)
            s, gradient = evaluate(switch, t, rows, probes)
            if lies_on(switch, t, rows, probes)[0, 0] or (
                abs(s[0, 0]) <= jump.floor + abs(gradient[0, 0]) @ tolerance
            ):
                return True
        return False

    def add(self, t: float, point: np.ndarray, across: np.ndarray, size: np.ndarray) -> None:
        """Record the plane through a point at which the drift jumps, or a warning if none fits.

        ``across`` is a direction that crosses the jump, and ``size`` is the jump. Both are (d,).
        """
        if self.is_known(t, point):
            return
        probes = self.probes
        where = f"The model jumps near y = {numbers(point, 6)} at t = {t:.6g}"
        if not probes.model.autonomous and _has_moved(t, point, across, probes):
            self.unplaced.setdefault(
                "moving",
                f"{where}, at a place that moves in time, which the search cannot follow. Declare "
                "it as Threshold(at) or Plane(normal, offset) with a function of t, or as "
                "Surface(s).",
            )
        elif plane := plane_through(t, point, across, size, probes):
            normal, offset = plane
            self.normals.append(normal)
            self.offsets.append(offset)
            self.met_at.append((t, point))
        else:
            self.unplaced.setdefault(
                "curved",
                f"{where}, across a surface that is not flat there, which the search cannot "
                "follow. Declare it as Surface(s), with s = 0 on it, or each flat face as a Plane.",
            )

    def declarations(self) -> list[Declaration]:
        """Return the planes in the form in which a user would declare them, for measuring."""
        jumps: list[Declaration] = []
        planes_by_axis: dict[int, list[int]] = {}
        for n, normal in enumerate(self.normals):
            if np.count_nonzero(normal) == 1:
                planes_by_axis.setdefault(int(normal.argmax()), []).append(n)
            else:
                jumps.append(Plane(normal, self.offsets[n]))
        thresholds = [
            threshold
            for axis in planes_by_axis
            for threshold in self._thresholds(axis, planes_by_axis[axis])
        ]
        jumps += [threshold for threshold in thresholds if threshold.period is not None]
        if fixed := [threshold for threshold in thresholds if threshold.period is None]:
            jumps.append(Thresholds.of(fixed, self.probes))
        return jumps

    def _thresholds(self, axis: int, members: list[int]) -> list[Threshold]:
        """Return the thresholds of coordinate ``axis``, given their indices in the catalogue.

        Thresholds that repeat at a regular distance are merged into periodic thresholds.
        """
        members = sorted(members, key=self.offsets.__getitem__)
        probes = self.probes
        positions = np.array([self.offsets[n] for n in members])
        if len(positions) < 3:
            return [Threshold(position, axis) for position in positions]
        t, point = self.met_at[members[0]]
        unit = np.arange(len(point)) == axis

        def jump_sizes(places: np.ndarray) -> np.ndarray:
            points = np.where(unit, places[:, None], point)
            directions = np.broadcast_to(unit, points.shape).astype(float)
            return jumps_at(np.full(len(places), t), points, directions, probes)

        signs = jump_sizes(positions).sum(-1) > 0
        centre = probes.starts[0, axis]
        cycle = find_period(positions, signs, centre, probes.eps, lambda x: jump_sizes(x).any(-1))
        if cycle is None:
            return [Threshold(position, axis) for position in positions]
        one_period, count = cycle  # the indices of the positions in one period, and their number
        period = positions[one_period[0] + count] - positions[one_period[0]]
        period = shortest_decimal(
            period, tolerances.ROOT * probes.eps * (abs(positions[one_period[0]]) + period)
        )
        # A threshold that is not a whole number of periods from a periodic one stays separate.
        periods_away = (positions[:, None] - positions[one_period]) / period
        separate = abs(periods_away - periods_away.round()).min(1) > probes.tolerance
        periodic = [Threshold(position, axis, period) for position in positions[one_period]]
        return periodic + [Threshold(position, axis) for position in positions[separate]]


def search(
    probes: Probes,
    known: Jumps | None = None,
    extend: bool = False,
    noise: bool = False,
    most: float = math.inf,
) -> Jumps:
    """Find and measure the thresholds and planes at which the drift jumps.

    Args:
        known: Jumps that are already known, and that the search skips.
        extend: Whether the result also includes the known jumps.
        noise: Whether to look for jumps of the noise too.
        most: Measuring stops once the drift is known to jump at more than this number of planes.
            Fixed thresholds do not count.
    """
    catalogue = _Catalogue(_with_noise_in_drift(probes) if noise else probes, known)
    with probes.model.probing():
        _scan_region(catalogue, probes)
        places = catalogue.declarations()

    earlier: Sequence[Declaration] = ()
    if extend and known is not None:
        earlier = known.declarations
        places = [place for place in places if _adds_to(known, place, probes)]
    measured = measure([*earlier, *places], probes, most=most)
    untreated = measured.untreated + list(catalogue.unplaced.values())
    return replace(measured, untreated=untreated, by_value=places)


def _with_noise_in_drift(probes: Probes) -> Probes:
    """Return probes whose drift is μ + σ/√dt, so that a scan of the drift finds jumps of both.

    With the factor 1/√dt, the two terms are weighted by how far they move a path in one step.
    """

    def drift_plus_noise(t: float, x: Array) -> Array:
        # The drift may write into its argument, so it gets the copy x + 0.
        return probes.model.drift(t, x + 0) + probes.signed_noise(t, x) / probes.dt**0.5

    return replace(probes, model=replace(probes.model, drift=drift_plus_noise))


def _scan_region(catalogue: _Catalogue, probes: Probes) -> None:
    """Scan lines through the box around the solution, and add their jumps to the catalogue."""
    low, high = probes.region()
    if len(low) == 1:
        catalogue.scan(scalar_line(low, high, probes))
        return
    lines = oblique_lines(low, high, probes)
    first_lines = list(itertools.islice(lines, LINES))
    for line in first_lines + axis_lines(first_lines, low, high, probes):
        catalogue.scan(line)
    # Several oblique planes suggest a polyhedron, with faces that only some lines meet. In that
    # case, keep scanning until many lines in a row have found nothing new.
    fruitless_lines = 0
    for line in lines:
        oblique_planes = sum(np.count_nonzero(normal) > 1 for normal in catalogue.normals)
        if fruitless_lines == 2 * LINES or oblique_planes < 2:
            break
        count = len(catalogue.normals)
        catalogue.scan(line)
        fruitless_lines = 0 if len(catalogue.normals) > count else fruitless_lines + 1


def _adds_to(known: Jumps, place: Declaration, probes: Probes) -> bool:
    """Return whether ``place`` has a jump that ``known`` lacks, or one that cannot be treated."""
    measured = measure([place], probes)
    return bool(known.lacks(measured) or measured.untreated)


def _has_moved(t: float, point: np.ndarray, across: np.ndarray, probes: Probes) -> bool:
    """Return whether the jump at ``point`` is no longer there a fraction of a time step later.

    If the drift is undefined nearby at the later time, there is no evidence that the jump has
    moved.
    """
    later = np.array([t + probes.dt / 16])
    defined = np.isfinite(drift_at(later, (point + probes.length / 7)[None, None], probes)).all()
    return bool(defined and not jumps_at(later, point[None], across[None], probes).any())
