"""A quick test of whether a function jumps anywhere near the solution.

The test is used when the function's code cannot be analysed, or when measuring all its possible
jumps would cost too much. It takes a few random line segments, cuts each into cells, and zooms in
on the cell whose change stands out most. A smooth function soon looks straight under this zoom,
whereas a jump stands out at every scale. The test yields at most one point on a jump, and does not
tell the jump's shape.

The argument ``probes`` supplies the trial times and states, and makes the calls of the function.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .. import _tolerances as tolerances
from .._model import Field
from .brackets import Brackets, close_in
from .by_value.scan import CELLS, departures
from .jump import JumpPoint
from .limits import DISTANCES, jump_in, straddle
from .probes import Probes

_LEAST_SEGMENTS, _MOST_SEGMENTS = 3, 48
_USUAL_DEPTH = 3
"""A smooth function looks straight after about this many rounds of zooming."""
_HALF_LENGTHS = (2.0, 0.5, 8.0, 0.1)
"""Half the lengths of successive segments, in units of the distance that the solution travels."""


class SpotCheck(NamedTuple):
    """The result of a spot check.

    Attributes:
        seen_at: A point at which the function jumps, or None if no jump was seen.
        finished: False if the check ran out of budget.
    """

    seen_at: JumpPoint | None
    finished: bool


def spot_check(function: Field, probes: Probes, coupled: bool = False) -> SpotCheck:
    """Look for a point at which ``function(t, x)`` jumps, within the budget of ``probes``.

    The budget sets the number of segments. Set ``coupled`` if the batch rows affect each other, so
    that a whole batch has to be treated as one point.
    """
    budget = probes.budget
    limit = budget.limit
    with probes.model.probing():
        result = budget.attempt(lambda: SpotCheck(_find_jump(function, probes, coupled), True))
    if result and result.seen_at is None:
        # Suspecting a jump raises the budget's limit. No jump was confirmed, so restore the limit.
        budget.limit = limit
    return result or SpotCheck(None, False)


def _find_jump(function: Field, probes: Probes, coupled: bool) -> JumpPoint | None:
    """Draw random segments, share them among a few times, and return the first jump on them."""
    rows, d = probes.base.shape
    count = _segment_count(probes, coupled)
    shape = (count, rows, d)
    directions = probes.rng.choice([-1, 1], shape) * probes.rng.uniform(0.5, 1, shape)
    half_lengths = np.resize(_HALF_LENGTHS, (count, rows, 1)) * probes.spread * probes.movable
    to_end = half_lengths * directions
    # `scatter` cycles through four distances from the visited states. Taking every fourth state
    # keeps only the first distance, which is 0.3 times the solution's spread.
    centres = probes.scatter(4 * count)[::4]
    time_count = 1 if probes.model.autonomous else min(4, count)
    for n, t in enumerate(probes.times[:time_count]):
        segments = Brackets(np.full(count, t), centres - to_end, centres + to_end)[n::time_count]
        if (point := _zoom_in(function, segments, probes, coupled)) is not None:
            return JumpPoint(float(t), point)
    return None


def _segment_count(probes: Probes, coupled: bool) -> int:
    """Return the number of segments that the budget can afford, within fixed bounds."""
    budget, rows = probes.budget, len(probes.base)
    points_per_segment = (CELLS + 1) * _USUAL_DEPTH
    if probes.model.fixed_rows:  # Each point is a whole batch, and takes a call of its own.
        most = 4 if coupled else math.ceil(_MOST_SEGMENTS / rows)
        return int(np.clip(budget.calls_left(rows) / points_per_segment, 1, most))
    affordable = budget.calls_left(4 * points_per_segment)
    return int(np.clip(affordable, _LEAST_SEGMENTS, _MOST_SEGMENTS))


def _zoom_in(
    function: Field, segments: Brackets, probes: Probes, coupled: bool
) -> np.ndarray | None:
    """Return a state (d,) on the segments at which the function jumps, or None.

    The ends of the segments are (n, rows, d), and all segments have the same time.
    """
    t = segments.t[0]
    d = segments.start.shape[-1]
    relative_resolution = max(tolerances.SMALLEST_JUMP, tolerances.EXTRAPOLATION * probes.eps)
    least_roughness = max(tolerances.SMALLEST_SPOTTED, tolerances.REORDERING * probes.eps)
    scale = np.empty(0)  # A typical size of the function's values, set in the first round.
    previous_roughness = np.inf
    looks_like_jump = False

    def resolution(points: np.ndarray) -> np.ndarray:
        return relative_resolution * (abs(points) + probes.length)

    def roughest_cells(segments: Brackets, nodes: np.ndarray, depth: int) -> Brackets:
        """Return the roughest cell of each segment that does not yet look straight.

        The function's increment over each cell departs by some amount from the trend along the
        segment. A cell's roughness is its departure minus the segment's median departure, relative
        to the size of the values.
        """
        nonlocal scale, previous_roughness, looks_like_jump
        if looks_like_jump:
            probes.budget.note_jump()
        values = probes.sample(function, t, nodes, d)  # (n, cells + 1, rows, d)
        size = np.where(np.isfinite(values), abs(values), 0.0).max(1, keepdims=True)
        if depth == 0:
            scale = np.median(size, (0, 2)) / 16 + tolerances.NEGLIGIBLE**2
        departure, usual = (np.nan_to_num(part / (size + scale)) for part in departures(values))
        by_cell = (departure - usual).max(-1)  # (n, cells, rows)
        if coupled:  # All rows must choose the same cell.
            by_cell = np.broadcast_to(by_cell.max(-1, keepdims=True), by_cell.shape)
        cell = by_cell.argmax(1)[:, None, :, None]
        roughness = by_cell.max(1)  # (n, rows)
        is_rough = roughness > least_roughness
        starts, ends = (np.take_along_axis(nodes, cell + k, 1)[:, 0] for k in (0, 1))
        # A row that looks straight is finished, so its cell shrinks to a point.
        cells = Brackets(segments.t, starts, np.where(is_rough[..., None], ends, starts))
        kept = np.argsort(-roughness.max(1), kind="stable")[: np.count_nonzero(is_rough.any(1))]

        # A jump is equally rough at every scale. Once the roughness stops falling, the three
        # roughest segments are enough to confirm the jump.
        looks_like_jump = bool(previous_roughness / 2 < roughness.max() < 2 * previous_roughness)
        previous_roughness = roughness.max()
        if looks_like_jump and depth > _USUAL_DEPTH:
            kept = kept[:3]
        return cells[kept]

    candidates = close_in(segments, CELLS, roughest_cells, resolution)
    if len(candidates) == 0:
        return None
    # Confirm each candidate by the function's limits from both sides.
    moves = np.multiply.outer(DISTANCES, candidates.end - candidates.start)
    states = straddle(candidates.middle, moves)
    probes.budget.note_jump()
    size, _, finite = jump_in(probes.sample(function, t, states, d), probes.eps)
    jumps = (finite & (size != 0)).any(-1)
    return candidates.middle[jumps][0] if jumps.any() else None
