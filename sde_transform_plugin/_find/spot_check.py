"""A quick test of whether a function jumps anywhere near the solution, for a few calls."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .. import _tolerances as tolerances
from .._model import Field
from .budget import BudgetSpent
from .by_value.scan import CELLS, NODES, departures
from .jump import numbers
from .limits import NOISE_JUMPS
from .probes import Probes

ITO_AT_THE_JUMP = (
    "Only the host's own Stratonovich methods read that as it is meant. An ensemble, and any other "
    "use of Itô's form, reads the jump in Itô's sense, which is another solution at any step. Make "
    "the diffusion continuous."
)
_LEAST_SEGMENTS, _MOST_SEGMENTS = 3, 48
_USUAL_DEPTH = 3
"""A smooth function looks straight after about so many cuts."""
_REACHES = (2.0, 0.5, 5.0, 0.1)
"""Half the lengths of the segments, in units of how far the solution moves."""


@dataclass(frozen=True)
class Sighting:
    """A time and a state, (d,), at which a jump was seen."""

    t: float
    point: np.ndarray

    def __str__(self) -> str:
        return f"near y = {numbers(self.point, 6)} at t = {self.t:.6g}"


def spot_check(function: Field, probes: Probes, coupled: bool = False) -> Sighting | None:
    """Follow the roughest cell of some segments down to rounding, or until it looks straight.

    The budget sets the number of segments. With ``coupled`` rows a whole batch is one point.
    """
    (rows, d), budget, each = probes.base.shape, probes.budget, (CELLS + 1) * _USUAL_DEPTH
    if probes.model.fixed_rows:
        most = 4 if coupled else -(-_MOST_SEGMENTS // rows)
        count = int(np.clip(budget.calls_left(rows) / each, 1, most))
    else:
        count = int(np.clip(budget.calls_left(4 * each) * 2, _LEAST_SEGMENTS, _MOST_SEGMENTS))
    directions = probes.rng.choice([-1, 1], (count, rows, d)) * probes.rng.uniform(
        0.5, 1, (count, rows, d)
    )
    halves = np.resize(_REACHES, (count, rows, 1)) * probes.spread * directions
    centres = probes.scatter(4 * count)[::4]
    centres = centres + (centres - probes.base) * (np.arange(count) % 3)[:, None, None]
    turns = 1 if probes.model.autonomous else min(4, count)
    for n, t in enumerate(probes.times[:turns]):
        starts, ends = (centres - halves)[n::turns], (centres + halves)[n::turns]
        if (point := _follow(function, t, starts, ends, probes, coupled)) is not None:
            return Sighting(float(t), point)
    return None


def quick_look(function: Field, probes: Probes, coupled: bool = False) -> Sighting | None:
    """The least spot check, which is always within the budget."""
    budget = probes.budget
    least = budget.spent + 160 * budget.per_row * len(probes.base) + 20 * budget.per_call
    with budget.limited(max(budget.limit, least)), probes.model.probing():
        try:
            return spot_check(function, probes, coupled)
        except BudgetSpent:
            return None


def rules_out_ito(left: list[str]) -> bool:
    """Whether the sentences tell of a jump of Stratonovich noise, which has no Itô form."""
    return any(each.endswith(ITO_AT_THE_JUMP) for each in left)


def noise_jumps(probes: Probes, left: list[str], coupled: bool = False) -> list[str]:
    """A sentence if the noise is seen to jump, unless ``left`` says so already."""
    if any(NOISE_JUMPS in each for each in left):
        return [ITO_AT_THE_JUMP] * probes.model.stratonovich
    if not (sighting := quick_look(probes.signed_noise, probes, coupled)):
        return []
    if probes.model.stratonovich:
        return [f"The noise jumps {sighting}. {ITO_AT_THE_JUMP}"]
    return [
        f"The noise jumps {sighting}, which no treatment removes, and means have a bias of order "
        "√dt. Make the diffusion continuous, or pass jumps=[] to solve as the host does in silence."
    ]


def _follow(
    function: Field, t: float, starts: np.ndarray, ends: np.ndarray, probes: Probes, coupled: bool
) -> np.ndarray | None:
    """Segments are (n, rows, d). A jump departs from the trend alike at every length."""
    d, tiny = starts.shape[-1], max(tolerances.SMALLEST_JUMP, tolerances.EXTRAPOLATION * probes.eps)
    before, steady = np.full(starts.shape[:2], np.inf), np.zeros(starts.shape[:2], int)
    scale = None
    while len(starts):
        nodes = starts[:, None] + NODES[..., None] * (ends - starts)[:, None]
        with probes.budget.limited(np.inf if steady.any() else probes.budget.limit):
            values = probes.sample(function, t, nodes, d)
        size = np.where(np.isfinite(values), abs(values), 0.0).max(1)
        scale = size + np.median(size, (0, 1)) / 16 + 1e-300 if scale is None else scale
        departure, usual = (np.nan_to_num(part / scale[:, None]) for part in departures(values))
        excess = (departure - usual).max(-1)
        if coupled:
            excess = np.broadcast_to(excess.max(-1, keepdims=True), excess.shape)
        cell, now = excess.argmax(1)[:, None, :, None], excess.max(1)
        steady = np.where((now > before / 2) & (now < 2 * before), steady + 1, 0)
        starts, ends = (np.take_along_axis(nodes, cell + k, 1)[:, 0] for k in (0, 1))
        rough = now > max(tolerances.SMALLEST_SIGHTING, tolerances.REORDERING * probes.eps)
        tight = (abs(ends - starts) <= tiny * (abs(starts) + probes.length)).all(-1)
        if (jumps := rough & tight & (steady >= 2)).any():
            return starts[jumps][0]
        going = np.flatnonzero((rough & ~tight).any(1))
        if steady.max() >= 2:  # likely a jump, so a few segments are enough to make sure
            going = going[np.argsort(-steady.max(1)[going], kind="stable")[:3]]
        starts, ends, before, scale, steady = (x[going] for x in (starts, ends, now, scale, steady))
    return None
