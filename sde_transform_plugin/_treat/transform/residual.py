"""Measures how much of each jump is left in the transformed drift μ̃.

The transform is composed of *maps*, changes of variables that each cancel their own jump. Where two
jumps intersect, their maps can disturb each other. The measurement compares μ̃ on both sides of each
jump, for the report and for warnings. A jump lies where its switching function (``switch``) is 0.

``probes`` holds the model and supplies trial states. These are NumPy arrays (points, rows, d),
where rows is the batch size if the model needs its whole batch in every call, and is otherwise
usually 1.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ... import _tolerances as tolerances
from ..._arrays import to_numpy
from ..._find.geometry import evaluate, project
from ..._find.jump import Jump
from ..._find.probes import Probes
from ..._model import Field
from ..._switching import FlatSwitch, SwitchingFunction, crossing_direction

_MOST_NEIGHBOURS = 12
"""For each jump, the largest number of other jumps whose intersections with it are tested."""


def remaining_jumps(jumps: Sequence[Jump], drift: Field, moves: bool, probes: Probes) -> np.ndarray:
    """Return the largest |μ̃₊ − μ̃₋| found across each jump, with one value per jump.

    ``drift`` gives μ̃ as a function of the user's state. Each jump is tested at scattered points,
    and near its intersections with other jumps. If the transform ``moves`` in time, the test is
    repeated at several times.
    """
    model = probes.model
    d = probes.base.shape[1]
    switches = [jump.switching_function(probes.model.start) for jump in jumps]
    surfaces = [n for n, jump in enumerate(jumps) if jump.switch is not None]
    remaining = np.zeros(len(jumps))
    times = probes.times[:8] if moves else probes.times[:1]
    with model.probing():
        for t in times:
            points_by_jump = []
            for n, switch in enumerate(switches):
                # Thresholds (fixed values of one coordinate) do not disturb each other, so they
                # are paired only with surfaces.
                candidates = range(len(jumps)) if n in surfaces else surfaces
                others = [m for m in candidates if m != n]
                others = list(probes.rng.permutation(others)[:_MOST_NEIGHBOURS])
                seeds = [probes.scatter(2)]
                seeds += [
                    _near_intersection(switch, switches[m], jumps[m].width, t, probes)
                    for m in others
                ]
                points_by_jump.append(sides(switch, t, np.concatenate(seeds), probes))
            points = np.concatenate(points_by_jump, 2)  # (distance, side, points, rows, d)
            finite = np.isfinite(points).all((0, 1, -1))
            values = probes.sample(drift, t, np.where(finite[..., None], points, probes.base), d)
            near_difference, far_difference = values[:, 1] - values[:, 0]
            # Even a continuous μ̃ can be steep here. Extrapolate the two differences to a distance
            # of 0, which removes the contribution of its slope.
            residuals = (
                np.nan_to_num(np.linalg.norm(2 * near_difference - far_difference, axis=-1))
                * finite
            )
            # Take the maximum over the points that belong to each jump.
            starts = np.cumsum([0, *(jump_points.shape[2] for jump_points in points_by_jump[:-1])])
            remaining = np.maximum(remaining, np.maximum.reduceat(residuals.max(-1), starts))
    return remaining


def _near_intersection(
    switch: SwitchingFunction, other: SwitchingFunction, width: float, t: float, probes: Probes
) -> np.ndarray:
    """Return four points where ``switch`` is 0, within ``width`` of where ``other`` is 0.

    Newton's method looks for them, at two distances on each side of ``other``. If it fails, as when
    the surfaces never come that close, its last iterates are returned.
    """
    points = probes.scatter(4)
    offsets = np.array([0.2, -0.2, 0.45, -0.45])[:, None] * width
    both_flat = isinstance(switch, FlatSwitch) and isinstance(other, FlatSwitch)
    for _ in range(1 if both_flat else 6):
        s, gradient = evaluate(switch, t, points, probes)
        other_s, other_gradient = evaluate(other, t, points, probes)
        errors = np.stack([s, other_s - offsets * np.linalg.norm(other_gradient, axis=-1)], -1)
        inverse = np.linalg.pinv(
            np.nan_to_num(np.stack([gradient, other_gradient], -2)), tolerances.SINGULAR
        )
        points = points - (inverse @ np.nan_to_num(errors)[..., None])[..., 0]
    return points


def sides(switch: SwitchingFunction, t: float, seeds: np.ndarray, probes: Probes) -> np.ndarray:
    """Project the ``seeds`` onto a surface, and return points just below and just above it.

    The result is (2, 2, seeds, rows, d). The first axis selects a small distance or twice that
    distance, and the second axis selects the side.
    """
    points, gradient = project(switch, t, seeds, probes)
    scale = abs(gradient * points).sum(-1) + (abs(gradient) * probes.length).sum(-1)
    step = max(tolerances.DIFFERENCE * probes.eps, tolerances.SMALLEST_JUMP) * scale
    move = to_numpy(crossing_direction(gradient, probes.length)) * step[..., None]
    return points + np.multiply.outer([[-1, 1], [-2, 2]], move)
