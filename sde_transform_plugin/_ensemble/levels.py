"""Multilevel Monte Carlo (Giles, 2008): choosing steps and samples for a tolerance."""

from __future__ import annotations

import math

import numpy as np

from .multilevel import Level, NonFiniteError, Sampler
from .scales import LEAST_FINEST_STEPS, Scale, payoff_ranges

PILOT = 1024
_BIAS_SHARE = 0.25
"""The share of tol² that is allowed for the squared bias."""
_LEAST_SAMPLES, _MOST_SAMPLES_FOR_RARE_PATHS = 16, 2**18
_RARE_PATHS_SHARE, _FINE_SCALE_SHARE = 1 / 1000, 1 / 40
"""The shares of the budget that may go into looking for rare paths, and into reaching a scale."""


class Levels:
    """The levels of one estimate. The first is the payoff itself, and the others are corrections.

    Attributes:
        ranges: The :func:`payoff_ranges`.
    """

    def __init__(self, sampler: Sampler, base: Level, tol: float, budget: float) -> None:
        """Draw a few samples of the first levels."""
        self.sampler, self._budget, self.all = sampler, budget, [base]
        self._most = PILOT
        for retries in (2, 1, 0):
            try:
                self._draw_pilot()
                break
            except NonFiniteError:  # too long a step may be to blame
                if not retries:
                    raise
                self.all = [sampler.level(self.all[0].depth + 2, True)]
        probes, ends = sampler.ensemble_model.treated.probes, np.concatenate(sampler.corners)
        self.ranges = payoff_ranges(sampler.payoff, probes, ends)
        # A kind of path that is too rare to be met in 4·range/tol samples hardly matters.
        affordable = _RARE_PATHS_SHARE * budget / (len(self.all) * self.all[1].cost)
        most = min(4 * self.ranges.max() / tol, affordable, _MOST_SAMPLES_FOR_RARE_PATHS)
        self._most = 2 ** math.ceil(math.log2(max(PILOT, most)))
        self._draw_pilot()
        self._choose_base()

    def reach(self, scale: Scale) -> bool:
        """Add levels until the finest resolves the ``scale``. False if that would cost too much."""
        if (doublings := self.doublings_for(scale)) is None:
            return False
        if not doublings:
            return True
        for _ in range(doublings):
            self._add_level()
        self._draw_pilot()
        self._choose_base()
        return True

    def doublings_for(self, scale: Scale) -> int | None:
        """How often the finest level's steps must double to resolve the ``scale``; None if that
        would cost too much."""
        doublings = max(0, math.ceil(math.log2(self.all[-1].dt / scale.step) - 1e-9))
        cost = 2 * PILOT * self.all[-1].cost * 2.0**doublings
        return None if doublings and cost > _FINE_SCALE_SHARE * self._budget else doublings

    def warning_about(self, scale: Scale, result: str) -> str:
        """For a ``result`` that depends on a scale which is out of reach."""
        return (
            f"The finest step does not resolve {scale.what}, so the error of {result} may be much "
            f"larger than stated. That needs a step of {scale.step:.2g}, which would take too much "
            f"of the budget of {self._budget:.2g} steps. Raise budget=, or shorten the span."
        )

    def cost(self, tol: float) -> float:
        """The steps that these levels need for a tolerance."""
        return float(self._samples(tol) @ [level.cost for level in self.all])

    def modest_tolerance(self, tol: float) -> float:
        """``tol`` if the budget allows it, and else one that takes a small share of the budget."""
        cost, share = self.cost(tol), _FINE_SCALE_SHARE * self._budget
        return tol if cost <= self._budget else tol * math.sqrt(cost / share)

    def refine(self, tol: float) -> bool:
        """Add samples and levels until the tolerance is met (True) or the budget is spent."""
        levels, sampler = self.all, self.sampler
        while True:
            have = np.array([level.moments.count for level in levels])
            more = np.maximum(np.ceil(self._samples(tol)) - have, 0)
            left, cost = self._budget - sampler.spent, float(more @ [x.cost for x in levels])
            if (more > 0.02 * have).any():
                share = min(1.0, max(0.0, left) / cost)
                counts = (have + share * more).astype(int).tolist()
                sampler.draw(list(zip(levels, counts, strict=True)))
                if share < 1:
                    return False
            elif self.bias().max() <= tol * math.sqrt(_BIAS_SHARE):
                return True
            elif 2 * levels[-1].cost * PILOT > left:
                return False
            else:
                self._add_level()
                sampler.draw([(levels[-1], PILOT)])

    def stderr(self) -> np.ndarray:
        """For each case."""
        counts = [[level.moments.count] for level in self.all]
        return np.sqrt((self._variances() / counts).sum(0))

    def bias(self) -> np.ndarray:
        """For each case."""
        last = [level.moments for level in self.all[1:][-3:]]
        errors = np.sqrt([each.variance[1] / each.count for each in last])
        return further_corrections(abs(np.array([each.mean[1] for each in last])), errors)

    def _add_level(self) -> None:
        """The correction for half the finest step, with no samples yet."""
        self.all.append(self.sampler.level(self.all[-1].depth + 1, False))

    def _draw_pilot(self) -> None:
        levels, sampler = self.all, self.sampler
        while len(levels) < 3 or levels[-1].steps < LEAST_FINEST_STEPS:
            self._add_level()
        cost = sum(level.cost for level in levels)
        affordable = int((self._budget - sampler.spent) / 2 / cost)
        if affordable < _LEAST_SAMPLES and not all(level.moments.count for level in levels):
            raise ValueError(
                f"A budget of {self._budget:.2g} steps is too small even for a first estimate, at "
                f"a cost of {sampler.spent + 2 * _LEAST_SAMPLES * cost:.2g}. Raise budget=."
            )
        counts = [min(affordable, max(PILOT, self._most >> n)) for n in range(len(levels))]
        sampler.draw(list(zip(levels, counts, strict=True)))

    def _choose_base(self) -> None:
        """Start from the level that promises the least work."""
        levels = self.all

        def work(first: int) -> float:
            terms = [levels[first].moments.variance[0] * levels[first].steps]
            terms += [each.moments.variance[1] * each.cost for each in levels[first + 1 :]]
            return float(np.sqrt(terms).sum())

        if best := min(range(len(levels)), key=work):
            self.all = [self.sampler.level(levels[best].depth, True), *levels[best + 1 :]]
            self._draw_pilot()

    def _variances(self, tol: float = math.inf) -> np.ndarray:
        """Of one sample, (levels, cases). A correction that is rarely non-zero can seem constant,
        so none may fall too fast. If the payoff itself seems constant though it could vary, it is
        taken to have varied on one path."""
        variances = np.array([level.moments.variance[1] for level in self.all])
        for n in range(2, len(variances)):
            variances[n] = np.maximum(variances[n], variances[n - 1] / 8)
        one_path = self.ranges * np.minimum(self.ranges / self.all[0].moments.count, tol)
        variances[0] = np.where(variances[0] < 1e-6 * one_path, one_path, variances[0])
        return variances

    def _samples(self, tol: float) -> np.ndarray:
        """The cheapest numbers of samples that meet the tolerance's share for the variance."""
        variances, costs = self._variances(tol), np.array([[level.cost] for level in self.all])
        counts = np.sqrt(variances / costs) * np.sqrt(variances * costs).sum(0)
        return counts.max(1) / (1 - _BIAS_SHARE) / tol**2


def further_corrections(
    sizes: np.ndarray, errors: np.ndarray, skipped: int = 0, usual: float = 2.0
) -> np.ndarray:
    """The sum of all further corrections, if they go on shrinking as the last ones did. Those have
    these ``sizes`` and standard ``errors``, with the levels along the first axis. The next few
    may be ``skipped``."""
    with np.errstate(all="ignore"):
        seen = (sizes[0] / sizes[-1]) ** (1 / max(1, len(sizes) - 1))
    # Each is the last over ``usual``, which is 2 for the weak order 1, unless another rate is seen.
    shrink = np.where((sizes > 4 * errors).all(0), np.clip(seen, math.sqrt(2), 2), usual)
    carried = [size / shrink**n for n, size in enumerate(sizes[::-1])]
    return np.max(carried, 0) / (shrink - 1) / shrink**skipped
