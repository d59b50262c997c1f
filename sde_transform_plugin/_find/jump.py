"""The record of one measured jump, and the functions that describe its place in messages.

A jump lies on a surface where a switching function s(t, x) is 0. J = μ₊ − μ₋ is the drift on the
side s > 0 minus the drift on the side s < 0. S is the noise across the surface, so S² is the
variance rate of s. *The transform* is the change of variables that removes the jump. It works only
if the time step is short enough for the noise to outweigh the jump.
"""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .. import _tolerances as tolerances
from .._arrays import like, to_numpy
from .._model import Model
from .._switching import CurvedSwitch, FlatSwitch, SwitchingFunction
from .._types import Array

CHANGEOVER = 0.4
"""The largest :meth:`Jump.ratio` at which the transform is the preferred treatment.

Above this ratio, the variance of the transform's gradients grows with the number of steps.
"""


class JumpPoint(NamedTuple):
    """A time and a state, (d,), at which a jump was seen."""

    t: float
    point: np.ndarray

    def __str__(self) -> str:
        return f"near y = {numbers(self.point, 6)} at t = {self.t:.6g}"


@dataclass(frozen=True, kw_only=True)
class Jump:
    """A place where the model jumps, with the measurements that were made there.

    A value that varies along the jump is given at the time ``t`` and the state ``point``. The axis
    "rows" runs over the batch rows, and has length 1 if one row stands for all.

    Attributes:
        place: Where the jump lies, in words.
        t: The time of the measurement.
        point: The state on the jump at which it was measured, (rows, d).
        sizes: The jump J of the drift, (rows, d).
        noise: The noise across the jump in units of the state, S/|∇s|. It is exactly 0 if there is
            none.
        coordinates: Which coordinates of the drift jump anywhere on the surface, (d,).
        switch: The switching function. It is None for a fixed threshold from a ``ThresholdTable``,
            whose position is the entry of ``point`` for the one coordinate that jumps. It is also
            None for a jump that is treated by smoothing.
        points: For a surface, all the sampled points, (times, points per time, rows, d). Points
            that showed no jump are NaN.
        floor: The smallest |s| at which the model's own comparison reliably tells the two sides
            apart. ``_switching.clearance`` adds a part that grows with the state.
        constant: Whether J/S² is the same at all states and times.
        in_time: Whether the jump's position, its size or the noise changes in time.
        kind: The name of the jump's treatment in the report. The treatment fills this in.
        width: How far from the jump the treatment reaches. The treatment fills this in too.
        attraction: −J/S across the surface, which is positive if the jump attracts paths. See
            :func:`attraction_of`.
        speed: How fast the drift carries paths across the jump: the part of (μ₊ + μ₋)/2 across
            the surface, in absolute value, divided by S. It is a high value among those sampled.
        noises: The noise just below and just above the jump, if the noise itself jumps or the user
            declared a skew (a probability of leaving the jump upwards). Otherwise None.
    """

    place: str
    t: float
    point: np.ndarray
    sizes: np.ndarray
    noise: float
    coordinates: np.ndarray
    switch: SwitchingFunction | None = None
    points: np.ndarray | None = None
    floor: float = 0.0
    constant: bool = True
    in_time: bool = False
    kind: str = ""
    width: float = math.nan
    attraction: float = math.nan
    speed: float = 0.0
    noises: tuple[float, float] | None = None

    @property
    def size(self) -> np.ndarray:
        """The jump of the drift in the first row, (d,)."""
        return self.sizes[0]

    @property
    def uniform(self) -> bool:
        """Whether the jump is flat and has a constant J/S², which makes its transform cheap."""
        return self.constant and not isinstance(self.switch, CurvedSwitch)

    def is_plain_threshold(self, start: float) -> bool:
        """Return whether the jump can be removed by transforming one coordinate on its own.

        Such a transform is built from the model's values at the time ``start``, so the jump must
        have been measured at that time.
        """
        return self.noises is None and self.constant and self.axis() is not None and self.t == start

    def samples(self, times: np.ndarray) -> list[tuple[float, np.ndarray]]:
        """Return (time, points) for the first four trial ``times`` at which the surface jumps."""
        assert self.points is not None
        jumping = np.flatnonzero(np.isfinite(self.points).any((1, 2, 3)))[:4]
        return [(times[n], self.points[n]) for n in jumping]

    def is_known(self, model: Model) -> bool:
        """Return whether the model's code proves that the size is constant.

        If so, the size need not be measured again at each step. Equal sizes at all trial states are
        not enough: if the jump were smaller somewhere else, the bridge treatment would hold a path
        there at a jump that does not exist.
        """
        return isinstance(self.switch, FlatSwitch) and self.constant and model.constant_jumps

    def ratio(self, dt: float) -> float:
        """Return |J|·√dt/(2S), the ratio of a step's move due to J/2 to its move due to noise."""
        return abs(self.attraction) / 2 * math.sqrt(dt)

    def axis(self) -> int | None:
        """Return i if this is a threshold of coordinate i and only μᵢ jumps, and else None."""
        if isinstance(self.switch, CurvedSwitch):
            return 0 if len(self.coordinates) == 1 else None
        involved = self.coordinates
        if self.switch is not None:
            involved = involved | to_numpy(self.switch.normal).any(0)
        return int(involved.argmax()) if involved.sum() == 1 else None

    def switching_function(self, template: Array) -> SwitchingFunction:
        """Return :attr:`switch`, or build a switching function if this is a fixed threshold.

        A new function holds arrays of the same library and dtype as ``template``.
        """
        if self.switch is not None:
            return self.switch
        at = self.point[:, self.coordinates][:, 0]
        return FlatSwitch(like(self.coordinates[None], template), like(at, template))


def changeover_step(attraction: float) -> float:
    """Return the longest step for which a jump with this attraction is not :func:`is_steep`."""
    return (2 * CHANGEOVER / attraction) ** 2


def step_that_would_do(longest: float) -> str:
    """Return a sentence that advises the step ``longest``, rounded down to two digits."""
    unit = 10.0 ** math.floor(math.log10(longest) - 1)
    return f"A step of at most {math.floor(longest / unit) * unit:.2g} would do."


def is_steep(attraction: float, dt: float) -> bool:
    """Return whether the step ``dt`` is too long for the transform of a jump."""
    return abs(attraction) / 2 * math.sqrt(dt) > CHANGEOVER


def attraction_of(sizes: np.ndarray, noises: np.ndarray) -> float:
    """Return −J/S for the batch row in which it is largest in absolute value.

    ``sizes`` holds each row's jump across the surface, and ``noises`` each row's S. The result is
    positive if the jump attracts paths, and infinite if there is no noise.
    """
    with np.errstate(all="ignore"):
        values = np.where(noises > 0, -sizes / noises, np.where(sizes < 0, np.inf, -np.inf))
    return float(values.flat[abs(values).argmax()])


def numbers(values: np.ndarray, digits: int = 10) -> str:
    """Format one number, or a list of which at most six numbers are shown."""
    values = np.ravel(values) + 0.0  # Adding 0.0 turns −0.0 into 0.0.
    if len(values) == 1:
        return f"{values[0]:.{digits}g}"
    shown = [f"{value:.{min(digits, 6)}g}" for value in values[:6]]
    return f"[{', '.join(shown)}{', …' if len(values) > 6 else ''}]"


def listed(places: list[str]) -> str:
    """Join the first five places with commas, and say how many more there are."""
    more = f" and {len(places) - 5} more" if len(places) > 5 else ""
    return ", ".join(places[:5]) + more


def threshold_place(axis: int, d: int, at: np.ndarray, eps: float) -> str:
    """Describe a threshold, as in "y[1] = 0.5". ``at`` holds its position in each batch row."""
    return f"{_coordinate(axis, d)} = {_by_row(at, eps)}"


def switch_place(
    switch: SwitchingFunction, t: float, eps: float, point: np.ndarray | None = None
) -> str:
    """Describe a surface at time ``t``: a plane by its equation, and a curved one by a point."""
    if not isinstance(switch, FlatSwitch):
        return "surface s = 0" + ("" if point is None else f" through {numbers(point, 4)}")
    normal = to_numpy(switch.normal)[0]
    offset = _by_row(to_numpy(switch.offset_at(t)), eps)
    axis = int(abs(normal).argmax())
    if np.count_nonzero(normal) == 1 and normal[axis] == 1:
        place = f"{_coordinate(axis, len(normal))} = {offset}"
    elif len(normal) > 3 and not normal.all():
        place = f"{_weighted_sum(normal)} = {offset}"
    else:
        place = f"{numbers(normal)} · y = {offset}"
    if switch.period is not None:
        place += f" + k·{_by_row(to_numpy(switch.period).ravel(), eps)}"
    return place + (f" (at t = {t:g})" if callable(switch.offset) else "")


def _weighted_sum(normal: np.ndarray) -> str:
    """Write normal · y as a sum of its nonzero terms, as in "y[0] - 2·y[3]"."""
    axes = np.flatnonzero(normal).tolist()
    terms = [f"{normal[axis]:+.6g}·y[{axis}]" for axis in axes[:6]]
    # Put a space after each sign, and drop factors of 1.
    text = " ".join(re.sub(r"^([+-])(1·)?", r"\1 ", term) for term in terms).removeprefix("+ ")
    return text + " + …" if len(axes) > 6 else text


def _coordinate(axis: int, d: int) -> str:
    return "y" if d == 1 else f"y[{axis}]"


def _by_row(values: np.ndarray, eps: float) -> str:
    """Format the first batch row's value, with a note if the other rows differ from it."""
    first = numbers(values[:1], 7 if tolerances.is_single(eps) else 12)
    return first if (values == values[0]).all() else f"{first} (in row 0)"
