"""Builds the effect for ``reflect=``, after testing how the noise behaves at each wall.

An ordinary wall pushes paths back. A wall at which the noise vanishes, as √x does at 0, needs a
different step (see ``vanishing``). To tell them apart, the noise is compared on and near each wall,
at trial states from ``probes``. In arrays (2, d), the first axis is the side: 0 for the lower walls
and 1 for the upper walls.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ... import _tolerances as tolerances
from ..._arrays import to_numpy
from ..._find.probes import Probes
from ..._types import Array
from ..._walls import Walls
from .reflection import Reflection

_TRIALS = 3
"""The number of trial states."""
_VANISHING_RATIO = 1e-3
"""The noise vanishes at a wall if its variance there is at most this fraction of its variance about
one step away."""


def build_reflection(walls: Walls, probes: Probes) -> tuple[Reflection, list[str]]:
    """Return the effect, and a warning for each wall at which the user probably wants a bounce."""
    d = len(probes.length)
    points = probes.scatter(4 * _TRIALS)[1::4]  # (trials, batch rows, d)
    has_wall = abs(np.stack([to_numpy(walls.low), to_numpy(walls.high)])) < tolerances.UNREACHABLE
    vanishes = np.zeros((2, d), bool)
    noisy = np.zeros(d, bool)
    with probes.model.probing():
        for side in np.flatnonzero(has_wall.any(1)).tolist():
            on_wall, near = _variances(walls, side, has_wall[side], points, probes)
            noisy |= (near > 0).any(0)
            # That test put all coordinates on their walls at once, but one coordinate's noise may
            # vanish because of another coordinate. So test each candidate alone.
            for axis in np.flatnonzero(has_wall[side] & _noise_vanishes(on_wall, near)):
                alone = _variances(walls, side, np.arange(d) == axis, points, probes)
                vanishes[side, axis] = _noise_vanishes(*alone)[axis]
        sentences = list(_bounce_warnings(np.flatnonzero(has_wall.any(0) & ~noisy), points, probes))
    ordinary = has_wall & ~vanishes
    masks = _coordinate_mask(ordinary, probes), _coordinate_mask(vanishes, probes)
    return Reflection(walls, walls.only(ordinary), walls.only(vanishes), masks), sentences


def _coordinate_mask(has_wall: np.ndarray, probes: Probes) -> Array | None:
    """Return 1 for each coordinate with a wall on either side, (d,), or None if all have one."""
    return None if has_wall.any(0).all() else probes.native(has_wall.max(0))


def _variances(
    walls: Walls, side: int, axes: np.ndarray, points: np.ndarray, probes: Probes
) -> np.ndarray:
    """Return each coordinate's variance per unit of time on and near the walls, (2, trials, d).

    The coordinates in the mask ``axes`` are first put on their walls of the given ``side``, and
    then about one step's noise away from those walls.
    """
    model = probes.model
    wall = to_numpy(walls.inner[side])
    # ``probes.length`` is the noise over 256 steps, so a sixteenth is the noise of one step.
    step = np.minimum(probes.length / 16, (to_numpy(walls.high) - to_numpy(walls.low)) / 4)
    inward = 1 if side == 0 else -1
    places = wall, wall + inward * step
    values = [
        probes.sample(
            lambda t, x: model.variances(model.diffusion(t, x)),
            t, np.stack([np.where(axes, place, point) for place in places]), len(wall),
        )
        for t, point in zip(probes.times, points, strict=False)
    ]  # fmt: skip
    return np.concatenate(values, 1)


def _noise_vanishes(on_wall: np.ndarray, near: np.ndarray) -> np.ndarray:
    """Return a mask (d,) from the variances on and near the walls, which are (trials, d)."""
    return (on_wall <= _VANISHING_RATIO * near).all(0) & (near > 0).any(0)


def _bounce_warnings(axes: np.ndarray, points: np.ndarray, probes: Probes) -> Iterator[str]:
    """Yield a warning for each of the ``axes`` that looks like a particle's position.

    The drift of such a coordinate is a constant multiple of another coordinate, the velocity.
    """
    if not len(axes) or len(probes.length) == 1:
        return
    drift = probes.sample(probes.model.drift, probes.times[0], points, len(probes.length))
    for axis in axes:
        with np.errstate(all="ignore"):
            ratios = drift[:, 0, [axis]] / points[:, 0]
        is_velocity = (np.ptp(ratios, axis=0) < probes.tolerance * abs(ratios[0])).copy()
        is_velocity[axis] = False
        if is_velocity.any():
            yield (
                f"y[{axis}] has a wall but no noise, and moves with the velocity "
                f"y[{is_velocity.argmax()}]. reflect= holds the position at the wall and does not "
                "turn the velocity round, so paths stick there. For a bounce, use events= with a "
                "reset that reverses the velocity."
            )
