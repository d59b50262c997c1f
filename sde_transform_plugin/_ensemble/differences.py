"""Finite differences of a Monte Carlo mean, with an automatic choice of the width.

The *width* is the amount by which a parameter is shifted. The parameter's units are unknown, so the
width is chosen from its effect on the mean, and its bias is estimated by comparison with twice that
width. All shifted solves use the same random numbers. ``expectation`` and ``gradcheck`` both use
this module.

Paths are sampled in groups, and the spread between groups gives the standard errors. A sampled
quantity is stored as *rows*: row 0 is the mean, and each further row is the scaled deviation of one
group (see :func:`rows_of`). A *case* is one of several payoffs evaluated on the same paths.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, cast

import numpy as np

_TARGET_EFFECT = 0.2
"""A width should change the mean by about this share of the payoff's standard deviation."""
_MAX_PATH_CHANGE = 0.2
"""A width stops growing once it changes individual payoffs by this share of their standard
deviation."""
_MAX_SHRINKINGS = 12
_MAX_HALVINGS = 24
_MAX_GROWTH = 4096.0
_LEAST_SHARE_OF_A_PATH = 1e-3
"""A bias that amounts to less than this share of one path's payoff is ignored. It may come from
rounding, which a narrower width would only magnify."""
USUAL_GUESS = 1 / 16
"""The first width to try for a parameter whose value is 0 and so gives no scale."""
_SIGNIFICANT_Z_SCORE = 2.5
"""A bias is distinguished from noise if it exceeds this many standard errors."""

Values = Callable[[float], np.ndarray]
"""Maps an offset of one parameter to the mean payoff of each group, (groups, cases). It uses the
same noise for all offsets, and raises ValueError if the shifted parameter is invalid."""


class Stencil(NamedTuple):
    """A second-order difference quotient.

    Attributes:
        width: The spacing of the offsets.
        side: 0 for a central quotient, or ±1 for a one-sided quotient in that direction. The latter
            is for a parameter at the edge of its domain, such as a start on a reflecting wall.
    """

    width: float
    side: int = 0

    @property
    def weights(self) -> dict[float, float]:
        """The quotient's weight for each offset."""
        if not self.side:
            return {-self.width: -0.5 / self.width, self.width: 0.5 / self.width}
        step = self.side * self.width
        return {0.0: -1.5 / step, step: 2 / step, 2 * step: -0.5 / step}

    @property
    def bias_weights(self) -> dict[float, float]:
        """Weights that estimate the bias as half of the change caused by doubling the width.

        The true bias is a third of that change if the mean is smooth, and the whole change if its
        derivative has a kink. One half lies between the two.
        """
        narrow, wide = self.weights, self.scaled(2.0).weights
        return {
            offset: (wide.get(offset, 0.0) - narrow.get(offset, 0.0)) / 2
            for offset in narrow | wide
        }

    @property
    def kink_weights(self) -> dict[float, float]:
        """Weights that estimate half of any jump of the derivative within the width.

        At such a kink, a central quotient averages the left and right derivatives whatever its
        width, so doubling the width does not reveal the error.
        """
        if self.side:
            return {0.0: 0.0}
        shares = {-2: -0.25, -1: 1.0, 0: -1.5, 1: 1.0, 2: -0.25}
        return {n * self.width: share / self.width for n, share in shares.items()}

    def bias(self, rows_for: Callable[[Mapping[float, float]], np.ndarray]) -> np.ndarray:
        """Return the rows of the bias due to the width.

        ``rows_for`` takes a weight for each offset, and returns the rows of the weighted sum of the
        means at those offsets.
        """
        doubling, kink = rows_for(self.bias_weights), rows_for(self.kink_weights)
        has_kink = abs(kink[0]) > np.maximum(
            _SIGNIFICANT_Z_SCORE * stderr_of(kink), abs(doubling[0])
        )
        return np.where(has_kink, kink, doubling)

    def scaled(self, factor: float) -> Stencil:
        return self._replace(width=self.width * factor)


class Parameter(NamedTuple):
    """A scalar with respect to which a derivative is taken.

    Attributes:
        size: Its absolute value.
        guess: The first width to try if ``size`` is 0.
        eps: The relative precision of its dtype.
        widest: An upper limit on the width.
    """

    size: float
    guess: float
    eps: float
    widest: float = math.inf


class _Effect(NamedTuple):
    """How an offset changes the payoff, in units of the payoff's standard deviation.

    Attributes:
        mean: The absolute change of the mean.
        error: The standard error of that change.
        path_spread: The standard deviation of the changes of individual paths.
        groups: The number of groups that changed at all.
    """

    mean: float
    error: float
    path_spread: float
    groups: int

    @classmethod
    def of(cls, changes: np.ndarray, paths: int) -> _Effect:
        """Summarise the ``changes`` (groups, cases) of the means of groups of ``paths`` paths."""
        mean = float(abs(changes.mean(0)).max())
        noise = float(changes.std(0, ddof=1).max())
        groups = int(changes.any(1).sum())
        return cls(mean, noise / math.sqrt(len(changes)), noise * math.sqrt(paths), groups)

    def grew_in_proportion(self, narrower: _Effect, factor: float) -> bool:
        """Return whether this effect is roughly ``factor`` times the effect of a narrower
        offset."""
        # The effect has levelled off if it grew by less than 20%, and enough groups show it.
        if narrower.groups >= 3 and self.mean + self.path_spread < 1.2 * (
            narrower.mean + narrower.path_spread
        ):
            return False
        return self.mean + 3 * self.error >= 0.7 * factor * (narrower.mean - 3 * narrower.error)


def choose_stencil(
    values: Values, parameter: Parameter, paths: int, negligible: float, precision: float
) -> Stencil:
    """Return a difference quotient whose width is large, but has no significant bias.

    Args:
        paths: The number of paths in each group.
        negligible: An absolute change of the mean that is too small to matter.
        precision: The bias that is acceptable, as a share of the derivative.

    Raises:
        ValueError: The last error from ``values``, if the parameter can be shifted neither way.
    """
    errors: list[ValueError] = []

    @functools.cache
    def values_or_none(offset: float) -> np.ndarray | None:
        try:
            return values(offset)
        except ValueError as error:
            errors.append(error)
            return None

    rows_for = functools.partial(weighted_rows, cast(Values, values_or_none))
    narrowest = 256 * parameter.eps * parameter.size
    centre = values_or_none(0.0)
    assert centre is not None
    # The standard deviation of one path's payoff, (cases,).
    spread = centre.std(0, ddof=1) * math.sqrt(paths) + negligible
    width = _width_by_effect(values_or_none, (centre, spread), parameter, paths, narrowest)
    stencil = None
    for _ in range(_MAX_HALVINGS):
        stencil = _feasible_stencil(values_or_none, width)
        if stencil is None:
            width /= 8
        else:
            width = stencil.width / 2
            slope, bias = rows_for(stencil.weights), stencil.bias(rows_for)
            resolution = _LEAST_SHARE_OF_A_PATH * spread / (paths * len(centre) * 2 * stencil.width)
            if width < narrowest or not is_too_wide(slope, bias, precision, resolution):
                break
    if stencil is None:
        raise errors[-1]
    return stencil


def _feasible_stencil(
    values_or_none: Callable[[float], np.ndarray | None], width: float
) -> Stencil | None:
    """Return a stencil of at most this ``width`` whose offsets are all valid, or None."""
    # A central quotient is much more accurate, so even a narrower one is preferred to a one-sided
    # quotient.
    central = [Stencil(width / 2**n) for n in range(3)]
    one_sided = [Stencil(width, side) for side in (1, -1)]
    for stencil in central + one_sided:
        if all(values_or_none(offset) is not None for offset in stencil.bias_weights):
            return stencil
    return None


def _width_by_effect(
    values_or_none: Callable[[float], np.ndarray | None],
    unmoved: tuple[np.ndarray, np.ndarray],
    parameter: Parameter,
    paths: int,
    narrowest: float,
) -> float:
    """Return a width that changes the mean by about ``_TARGET_EFFECT`` standard deviations.

    A width with too large an effect shrinks. A width with too small an effect grows, but only while
    the effect grows in proportion and individual paths change little, since some parameters never
    reach the target. The width is a power of 2, so that offsets are exact and cached values can be
    reused after halving it.

    ``unmoved`` holds the group means at offset 0, and the payoff's standard deviation.
    """
    centre, spread = unmoved

    def effects_of(width: float) -> dict[int, _Effect]:
        """Return the effect for each direction, ±1, in which this shift is valid."""
        moved = {side: values_or_none(side * width) for side in (1, -1)}
        return {
            side: _Effect.of((means - centre) / spread, paths)
            for side, means in moved.items()
            if means is not None
        }

    def factor_for(effects: dict[int, _Effect]) -> float:
        """Return the power of 2, from 1/8 to 4, that scales the effect closest to the target."""
        largest = max((effect.mean for effect in effects.values()), default=math.inf)
        return 2.0 ** round(math.log2(np.clip(_TARGET_EFFECT / (largest or 1e-9), 1 / 8, 4)))

    width = min(parameter.size / 8 or parameter.guess, parameter.widest)
    width = initial_width = 2.0 ** math.floor(math.log2(max(width, narrowest)))
    for _ in range(_MAX_SHRINKINGS):
        if (factor := factor_for(effects_of(width))) >= 1 or width * factor < narrowest:
            break
        width *= factor
    widest = min(parameter.widest, _MAX_GROWTH * max(initial_width, USUAL_GUESS))
    while width >= initial_width and (factor := factor_for(effects := effects_of(width))) > 1:
        if (
            width * factor > widest
            or max(effect.path_spread for effect in effects.values()) > _MAX_PATH_CHANGE
        ):
            break
        wider = effects_of(width * factor)
        if not all(
            side in wider and wider[side].grew_in_proportion(effect, factor)
            for side, effect in effects.items()
        ):
            break
        width *= factor
    return width


def weighted_rows(values: Values, weights: Mapping[float, float]) -> np.ndarray:
    """Return the rows of the sum of ``values`` at several offsets, each with its weight."""
    return rows_of(np.sum([weight * values(offset) for offset, weight in weights.items()], 0))


def rows_of(sums: np.ndarray, sizes: np.ndarray | None = None) -> np.ndarray:
    """Convert sums over groups of paths, (groups, ...), to rows, (1 + groups, ...).

    Row 0 is the mean over all paths. Each further row is one group's deviation, scaled so that the
    squares sum to the variance of the mean. ``sizes`` gives the number of paths in each group.
    Without ``sizes``, the input is read as the means of equally large groups.
    """
    sizes = np.ones(len(sums)) if sizes is None else sizes
    count, nonempty = sizes.sum(), np.count_nonzero(sizes)
    mean = sums.sum(0) / count
    deviations = (sums - np.multiply.outer(sizes, mean)) * math.sqrt(nonempty / (nonempty - 1))
    return np.concatenate([mean[None], deviations / count])


def stderr_of(rows: np.ndarray) -> np.ndarray:
    """Return the standard error of the mean in row 0."""
    return np.sqrt((rows[1:] ** 2).sum(0))


def is_too_wide(
    slope: np.ndarray, bias: np.ndarray, precision: float, resolution: np.ndarray
) -> bool:
    """Return whether a width's ``bias`` is both significant and large enough to matter.

    ``slope`` and ``bias`` are rows. A bias matters if it exceeds the slope's standard error, the
    share ``precision`` of the slope, and ``resolution``, the smallest bias that the caller's
    sample can reveal.
    """
    tolerated = np.maximum(np.maximum(stderr_of(slope), precision * abs(slope[0])), resolution)
    return bool(
        (abs(bias[0]) > np.maximum(_SIGNIFICANT_Z_SCORE * stderr_of(bias), tolerated)).any()
    )


def error_of_width(bias: np.ndarray) -> np.ndarray:
    """Return the error to report for a width, given the rows of its ``bias``.

    A bias that stands out from its noise may be of first order in the width, so it is doubled.
    """
    return abs(bias[0]) * np.where(abs(bias[0]) > 2 * stderr_of(bias), 2.0, 1.0)
