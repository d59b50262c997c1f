"""Measuring the jump that is left in the transformed drift."""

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

_NEIGHBOURS = 12


def remaining_jumps(jumps: Sequence[Jump], drift: Field, moves: bool, probes: Probes) -> np.ndarray:
    """The largest |μ̃₊ − μ̃₋| seen across each jump, also just beside its crossings with others."""
    model, d = probes.model, probes.base.shape[1]
    switches = [jump.switching_function(probes.model.start) for jump in jumps]
    surfaces = [n for n, jump in enumerate(jumps) if jump.switch is not None]
    remaining = np.zeros(len(jumps))
    times = probes.times[:8] if moves else probes.times[:1]
    with model.probing():
        for t in times:
            pairs = []
            for n, switch in enumerate(switches):
                # Fixed thresholds do not disturb each other, so only surfaces need pairing up.
                others = [m for m in (range(len(jumps)) if n in surfaces else surfaces) if m != n]
                others = list(probes.rng.permutation(others)[:_NEIGHBOURS])
                seeds = [probes.scatter(2)]
                seeds += [_beside(switch, switches[m], jumps[m].width, t, probes) for m in others]
                pairs.append(sides(switch, t, np.concatenate(seeds), probes))
            points = np.concatenate(pairs, 2)
            known = np.isfinite(points).all((0, 1, -1))
            values = probes.sample(drift, t, np.where(known[..., None], points, probes.base), d)
            close, wide = values[:, 1] - values[:, 0]
            # The drift is steep at the jump, so take the slope's share out of the difference.
            left = np.nan_to_num(np.linalg.norm(2 * close - wide, axis=-1)) * known
            starts = np.cumsum([0, *(pair.shape[2] for pair in pairs[:-1])])
            remaining = np.maximum(remaining, np.maximum.reduceat(left.max(-1), starts))
    return remaining


def _beside(
    switch: SwitchingFunction, other: SwitchingFunction, width: float, t: float, probes: Probes
) -> np.ndarray:
    """Points on ``switch`` inside the band of ``other``, if the two come that close."""
    points = probes.scatter(4)
    offsets = np.array([0.2, -0.2, 0.45, -0.45])[:, None] * width
    for _ in range(1 if isinstance(switch, FlatSwitch) and isinstance(other, FlatSwitch) else 6):
        (s, a), (r, b) = (evaluate(each, t, points, probes) for each in (switch, other))
        misses = np.stack([s, r - offsets * np.linalg.norm(b, axis=-1)], -1)
        inverse = np.linalg.pinv(np.nan_to_num(np.stack([a, b], -2)), tolerances.SINGULAR)
        points = points - (inverse @ np.nan_to_num(misses)[..., None])[..., 0]
    return points


def sides(switch: SwitchingFunction, t: float, seeds: np.ndarray, probes: Probes) -> np.ndarray:
    """Points (distance, side, n, rows, d) at two small distances from the surface."""
    points, gradient = project(switch, t, seeds, probes)
    scale = abs(gradient * points).sum(-1) + (abs(gradient) * probes.length).sum(-1)
    step = max(tolerances.DIFFERENCE * probes.eps, tolerances.SMALLEST_JUMP) * scale
    move = to_numpy(crossing_direction(gradient, probes.length)) * step[..., None]
    return points + np.multiply.outer([[-1, 1], [-2, 2]], move)
