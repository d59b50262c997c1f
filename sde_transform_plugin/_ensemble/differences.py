"""Central differences on common random numbers, with a width that needs no units.

The width is chosen by its effect on the value, and checked against twice that width. Samples come
in groups, whose spread gives the errors.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, cast

import numpy as np

_EFFECT = 0.2
"""A width should move the value by about this share of the spread of one path's payoff."""
_CLOSE = 0.2
"""It grows no further once it changes single paths' payoffs by this share."""
_MOST_TRIES, _MOST_HALVINGS, _MOST_GROWTH = 12, 24, 4096.0
USUAL_GUESS = 1 / 16
"""A first width for a number that is 0, and whose units are unknown."""
_SURE = 2.5
"""So many standard errors tell a gap between two widths from noise."""

Values = Callable[[float], np.ndarray]
"""From an offset of one parameter to the means of groups of paths, (groups, cases), on the same
noise for all offsets. It raises a ValueError if the parameter cannot take that value."""


class Stencil(NamedTuple):
    """A difference quotient of second order. ``side`` is 0 for a central one. It is ±1 for a
    parameter at the edge of its domain, such as a start on a wall, which can move only that way."""

    width: float
    side: int = 0

    @property
    def weights(self) -> dict[float, float]:
        """By offset."""
        if not self.side:
            return {-self.width: -0.5 / self.width, self.width: 0.5 / self.width}
        step = self.side * self.width
        return {0.0: -1.5 / step, step: 2 / step, 2 * step: -0.5 / step}

    @property
    def bias_weights(self) -> dict[float, float]:
        """Those of half the change that doubling the width makes. That lies between the bias of a
        smooth value, a third of the change, and the bias at a kink in its slope, the whole."""
        narrow, wide = self.weights, self.scaled(2.0).weights
        return {x: (wide.get(x, 0.0) - narrow.get(x, 0.0)) / 2 for x in narrow | wide}

    @property
    def kink_weights(self) -> dict[float, float]:
        """Those of half the jump that the slope has within the width. A central quotient gives the
        mean of the two slopes at any width, so doubling does not show that."""
        if self.side:
            return {0.0: 0.0}
        shares = {-2: -0.25, -1: 1.0, 0: -1.5, 1: 1.0, 2: -0.25}
        return {n * self.width: share / self.width for n, share in shares.items()}

    def bias(self, rows_for: Callable[[Mapping[float, float]], np.ndarray]) -> np.ndarray:
        """The rows of the width's bias, given those for any weights."""
        doubling, kink = rows_for(self.bias_weights), rows_for(self.kink_weights)
        has_kink = abs(kink[0]) > np.maximum(_SURE * stderr_of(kink), abs(doubling[0]))
        return np.where(has_kink, kink, doubling)

    def scaled(self, factor: float) -> Stencil:
        return self._replace(width=self.width * factor)


class Parameter(NamedTuple):
    """One number to differentiate by.

    Attributes:
        size: That of its value.
        guess: A first width, in case the size is 0.
        eps: The relative precision of its dtype.
        widest: The largest width that makes sense.
    """

    size: float
    guess: float
    eps: float
    widest: float = math.inf


class _Effect(NamedTuple):
    """What an offset does, as shares of the spread of one path's payoff: the change of the
    ``mean``, its standard ``error``, and the spread of the changes ``of_paths``.
    ``groups`` is the number of groups that changed at all."""

    mean: float
    error: float
    of_paths: float
    groups: int

    @classmethod
    def of(cls, changes: np.ndarray, paths: int) -> _Effect:
        """From the changes of groups of so many ``paths``, (groups, cases)."""
        mean, noise = float(abs(changes.mean(0)).max()), float(changes.std(0, ddof=1).max())
        groups = int(changes.any(1).sum())
        return cls(mean, noise / math.sqrt(len(changes)), noise * math.sqrt(paths), groups)

    def keeps_up(self, narrower: _Effect, factor: float) -> bool:
        """Whether it has grown with an offset that is ``factor`` times as large."""
        if narrower.groups >= 3 and self.mean + self.of_paths < 1.2 * (
            narrower.mean + narrower.of_paths
        ):
            return False
        return self.mean + 3 * self.error >= 0.7 * factor * (narrower.mean - 3 * narrower.error)


def choose_stencil(
    values: Values, parameter: Parameter, paths: int, least: float, precision: float
) -> Stencil:
    """``paths`` is the number in a group. A change of the value below ``least`` is of no account,
    and nor is a bias below the share ``precision`` of the gradient.

    Raises:
        ValueError: The last one that ``values`` raised, if the parameter can move neither way.
    """
    errors: list[ValueError] = []

    @functools.cache
    def tried(offset: float) -> np.ndarray | None:
        try:
            return values(offset)
        except ValueError as error:
            errors.append(error)
            return None

    rows_for = functools.partial(weighted_rows, cast(Values, tried))
    narrowest = 256 * parameter.eps * parameter.size
    centre = tried(0.0)
    assert centre is not None
    spread = centre.std(0, ddof=1) * math.sqrt(paths) + least
    width = _width_by_effect(tried, (centre, spread), parameter, paths, narrowest)
    stencil = None
    for _ in range(_MOST_HALVINGS):
        # A central quotient is much the better, so it is worth a narrower width.
        candidates = [Stencil(width / 2**n) for n in range(3)] + [
            Stencil(width, x) for x in (1, -1)
        ]
        fitting = (x for x in candidates if all(tried(y) is not None for y in x.bias_weights))
        stencil = next(fitting, None)
        width = (stencil or Stencil(width / 4)).width / 2
        if stencil is not None:
            slope, bias = rows_for(stencil.weights), stencil.bias(rows_for)
            one_path = spread / (paths * len(centre) * 2 * stencil.width)
            if width < narrowest or not is_too_wide(slope, bias, precision, one_path):
                break
    if stencil is None:
        raise errors[-1]
    return stencil


def _width_by_effect(
    tried: Callable[[float], np.ndarray | None],
    unmoved: tuple[np.ndarray, np.ndarray],
    parameter: Parameter,
    paths: int,
    narrowest: float,
) -> float:
    """A power of 2, so that offsets are exact and each halving uses earlier values again.

    It shrinks until its effect is small enough. Or else it grows, for as long as the effect grows
    in proportion and the paths stay close. A parameter may never have the wanted effect.
    ``unmoved`` holds the values at the offset 0, and the spread of one path's payoff.
    """
    centre, spread = unmoved

    def effects_of(width: float) -> dict[int, _Effect]:
        """For each side to which the parameter can move so far."""
        moved = {side: tried(side * width) for side in (1, -1)}
        return {
            x: _Effect.of((y - centre) / spread, paths) for x, y in moved.items() if y is not None
        }

    def factor_for(effects: dict[int, _Effect]) -> float:
        largest = max((each.mean for each in effects.values()), default=math.inf)
        return 2.0 ** round(math.log2(np.clip(_EFFECT / (largest or 1e-9), 1 / 8, 4)))

    width = min(parameter.size / 8 or parameter.guess, parameter.widest)
    width = first = 2.0 ** math.floor(math.log2(max(width, narrowest)))
    for _ in range(_MOST_TRIES):
        if (factor := factor_for(effects_of(width))) >= 1 or width * factor < narrowest:
            break
        width *= factor
    widest = min(parameter.widest, _MOST_GROWTH * max(first, USUAL_GUESS))
    while width >= first and (factor := factor_for(effects := effects_of(width))) > 1:
        if width * factor > widest or max(each.of_paths for each in effects.values()) > _CLOSE:
            break
        wider = effects_of(width * factor)
        if not all(x in wider and wider[x].keeps_up(y, factor) for x, y in effects.items()):
            break
        width *= factor
    return width


def weighted_rows(values: Values, weights: Mapping[float, float]) -> np.ndarray:
    return rows_of(np.sum([weight * values(offset) for offset, weight in weights.items()], 0))


def rows_of(sums: np.ndarray, sizes: np.ndarray | None = None) -> np.ndarray:
    """From the sums over groups of these ``sizes``, along the first axis: the mean, and then for
    each group a deviation, such that the squares of those add up to the mean's variance. Without
    sizes, it takes the means of equal groups."""
    sizes = np.ones(len(sums)) if sizes is None else sizes
    count, used = sizes.sum(), np.count_nonzero(sizes)
    mean = sums.sum(0) / count
    deviations = (sums - np.multiply.outer(sizes, mean)) * math.sqrt(used / (used - 1))
    return np.concatenate([mean[None], deviations / count])


def stderr_of(rows: np.ndarray) -> np.ndarray:
    return np.sqrt((rows[1:] ** 2).sum(0))


def is_too_wide(
    slope: np.ndarray, bias: np.ndarray, precision: float, one_path: np.ndarray
) -> bool:
    """Whether a width's ``bias`` is surely larger than the standard error of the ``slope``.

    ``one_path`` is what a single path would add to the slope if its payoff jumped. A sample cannot
    show a smaller bias, however well its paths agree.
    """
    least = np.maximum(np.maximum(stderr_of(slope), precision * abs(slope[0])), one_path)
    return bool((abs(bias[0]) > np.maximum(_SURE * stderr_of(bias), least)).any())


def error_of_width(bias: np.ndarray) -> np.ndarray:
    """The error to state, from the rows of a width's ``bias``. One that stands out from its noise
    may be of the first order, and so counts twice."""
    return abs(bias[0]) * np.where(abs(bias[0]) > 2 * stderr_of(bias), 2.0, 1.0)
