"""Choose the levels and sample counts of multilevel Monte Carlo (Giles, 2008).

The first level, the *base*, samples the payoff at a coarse step. Each further level samples a
*correction*: the change of the payoff when the step is halved. The estimate is the sum of the
levels' means. Samples are added until the variance is small enough, and levels until the bias is.
The tolerance ``tol`` is the wanted root-mean-square error.

Costs and the *budget* are counted in time steps, summed over all paths. A *case* is one of several
terminal payoffs that are estimated from the same paths. A *scale* is a small feature of the model
that the finest step must resolve (see ``scales``).
"""

from __future__ import annotations

import math

import numpy as np

from .multilevel import Level, NonFiniteError, Sampler
from .scales import LEAST_FINEST_STEPS, Scale, payoff_ranges

PILOT = 1024
"""The number of *pilot* samples, which give a first estimate of a level's mean and variance."""
_BIAS_SHARE = 0.25
"""The share of tol² that is allowed for the squared bias."""
_MIN_SAMPLES = 16
_MAX_SAMPLES_FOR_RARE_PATHS = 2**18
_RARE_PATHS_SHARE = 1 / 1000
"""The share of the budget that may be spent on looking for rare paths."""
_FINE_SCALE_SHARE = 1 / 40
"""The share of the budget that may be spent on resolving a scale, or on a rough estimate when the
tolerance is out of reach."""


class Levels:
    """The levels of one estimate.

    Attributes:
        all: The base level, followed by the corrections from coarse to fine.
        ranges: For each case, how much the payoff of a rare path could differ from the usual
            payoffs.
    """

    def __init__(self, sampler: Sampler, base: Level, tol: float, budget: float) -> None:
        """Create the first levels and draw their pilot samples."""
        self.sampler = sampler
        self._budget = budget
        self.all = [base]
        self._base_pilot_samples = PILOT
        for retries in (2, 1, 0):
            try:
                self._draw_pilot()
                break
            except NonFiniteError:  # the step may be unstable, so retry with a quarter of it
                if not retries:
                    raise
                self.all = [sampler.level(self.all[0].depth + 2, True)]
        probes = sampler.ensemble_model.treated.probes
        ends = np.concatenate(sampler.corners)
        self.ranges = payoff_ranges(sampler.payoff, probes, ends)
        # Enlarge the pilot to find rare paths. An event that is too rare to occur in 4·range/tol
        # samples changes the mean by less than the tolerance.
        affordable = _RARE_PATHS_SHARE * budget / (len(self.all) * self.all[1].cost)
        count = min(4 * self.ranges.max() / tol, affordable, _MAX_SAMPLES_FOR_RARE_PATHS)
        self._base_pilot_samples = 2 ** math.ceil(math.log2(max(PILOT, count)))
        self._draw_pilot()
        self._choose_base()

    def reach(self, scale: Scale) -> bool:
        """Add levels until the finest resolves the ``scale``. Return False if that is too
        costly."""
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
        """Return how many times the finest level's step count must double to resolve the ``scale``,
        or None if that is too costly."""
        doublings = max(0, math.ceil(math.log2(self.all[-1].dt / scale.step) - 1e-9))
        cost = 2 * PILOT * self.all[-1].cost * 2.0**doublings
        return None if doublings and cost > _FINE_SCALE_SHARE * self._budget else doublings

    def warning_about(self, scale: Scale, result: str) -> str:
        """Return the warning that the named ``result`` depends on an unresolved ``scale``."""
        return (
            f"The finest step does not resolve {scale.what}, so the error of {result} may be much "
            f"larger than stated. That needs a step of {scale.step:.2g}, which would take too much "
            f"of the budget of {self._budget:.2g} steps. Raise budget=, or shorten the span."
        )

    def cost(self, tol: float) -> float:
        """Return the number of steps that the present levels need to meet a tolerance."""
        return float(self._optimal_counts(tol) @ [level.cost for level in self.all])

    def modest_tolerance(self, tol: float) -> float:
        """Return ``tol`` if the budget allows it, or else a looser tolerance that is cheap to
        meet."""
        cost, share = self.cost(tol), _FINE_SCALE_SHARE * self._budget
        return tol if cost <= self._budget else tol * math.sqrt(cost / share)

    def refine(self, tol: float) -> bool:
        """Add samples and levels. Return True once ``tol`` is met, or False if the budget ends."""
        levels, sampler = self.all, self.sampler
        while True:
            drawn = np.array([level.moments.count for level in levels])
            missing = np.maximum(np.ceil(self._optimal_counts(tol)) - drawn, 0)
            remaining = self._budget - sampler.spent
            cost = float(missing @ [level.cost for level in levels])
            if (missing > 0.02 * drawn).any():
                share = min(1.0, max(0.0, remaining) / cost)
                counts = (drawn + share * missing).astype(int).tolist()
                sampler.draw(list(zip(levels, counts, strict=True)))
                if share < 1:
                    return False
            elif self.bias().max() <= tol * math.sqrt(_BIAS_SHARE):
                return True
            elif 2 * levels[-1].cost * PILOT > remaining:
                return False
            else:
                self._add_level()
                sampler.draw([(levels[-1], PILOT)])

    def stderr(self) -> np.ndarray:
        """Return the standard error of the estimate, (cases,)."""
        counts = [[level.moments.count] for level in self.all]
        return np.sqrt((self._variances() / counts).sum(0))

    def bias(self) -> np.ndarray:
        """Return the estimated size of the bias of the finest step, (cases,)."""
        finest = [level.moments for level in self.all[1:][-3:]]
        errors = np.sqrt([moments.variance[1] / moments.count for moments in finest])
        return further_corrections(abs(np.array([moments.mean[1] for moments in finest])), errors)

    def _add_level(self) -> None:
        """Append the correction for half the finest step, without drawing samples."""
        self.all.append(self.sampler.level(self.all[-1].depth + 1, False))

    def _draw_pilot(self) -> None:
        """Add levels up to the required minimum, and draw the pilot samples of every level."""
        levels, sampler = self.all, self.sampler
        while len(levels) < 3 or levels[-1].steps < LEAST_FINEST_STEPS:
            self._add_level()
        cost = sum(level.cost for level in levels)
        affordable = int((self._budget - sampler.spent) / 2 / cost)
        if affordable < _MIN_SAMPLES and not all(level.moments.count for level in levels):
            raise ValueError(
                f"A budget of {self._budget:.2g} steps is too small even for a first estimate, at "
                f"a cost of {sampler.spent + 2 * _MIN_SAMPLES * cost:.2g}. Raise budget=."
            )
        counts = [
            min(affordable, max(PILOT, self._base_pilot_samples >> n)) for n in range(len(levels))
        ]
        sampler.draw(list(zip(levels, counts, strict=True)))

    def _choose_base(self) -> None:
        """Drop the coarsest levels if starting from a finer base is expected to take less work."""
        levels = self.all

        def work(first: int) -> float:
            terms = [levels[first].moments.variance[0] * levels[first].steps]
            terms += [level.moments.variance[1] * level.cost for level in levels[first + 1 :]]
            return float(np.sqrt(terms).sum())

        if best := min(range(len(levels)), key=work):
            self.all = [self.sampler.level(levels[best].depth, True), *levels[best + 1 :]]
            self._draw_pilot()

    def _variances(self, tol: float = math.inf) -> np.ndarray:
        """Return the variance of one sample, (levels, cases), guarded against underestimates.

        A correction that is rarely non-zero can look constant, so its variance is at least an
        eighth of the previous correction's variance. If the payoff itself looks constant although
        it could vary, it gets the variance that one exceptional path would cause.
        """
        variances = np.array([level.moments.variance[1] for level in self.all])
        for n in range(2, len(variances)):
            variances[n] = np.maximum(variances[n], variances[n - 1] / 8)
        # One path in n that differs by `ranges` gives a variance of about ranges²/n. The cap at
        # ranges·tol limits the number of samples that this guess can demand.
        one_path = self.ranges * np.minimum(self.ranges / self.all[0].moments.count, tol)
        variances[0] = np.where(variances[0] < 1e-6 * one_path, one_path, variances[0])
        return variances

    def _optimal_counts(self, tol: float) -> np.ndarray:
        """Return the cheapest sample counts, (levels,), that keep the variance within ``tol``."""
        variances, costs = self._variances(tol), np.array([[level.cost] for level in self.all])
        counts = np.sqrt(variances / costs) * np.sqrt(variances * costs).sum(0)
        return counts.max(1) / (1 - _BIAS_SHARE) / tol**2


def further_corrections(
    sizes: np.ndarray, errors: np.ndarray, skipped: int = 0, default_decay: float = 2.0
) -> np.ndarray:
    """Estimate the bias as the sum of all finer corrections, assuming that they decay
    geometrically.

    Args:
        sizes, errors: The absolute means and the standard errors of the last few corrections,
            (levels, ...), from coarse to fine.
        skipped: How many of the next corrections to leave out of the sum.
        default_decay: The ratio of successive corrections, if it cannot be measured. The value 2
            corresponds to weak order 1.
    """
    with np.errstate(all="ignore"):
        observed_decay = (sizes[0] / sizes[-1]) ** (1 / max(1, len(sizes) - 1))
    # Use the observed decay only if all the corrections stand well out from their noise.
    decay = np.where(
        (sizes > 4 * errors).all(0), np.clip(observed_decay, math.sqrt(2), 2), default_decay
    )
    # Each correction predicts the size of the finest one. The geometric series continues from the
    # largest prediction.
    extrapolated = [size / decay**n for n, size in enumerate(sizes[::-1])]
    return np.max(extrapolated, 0) / (decay - 1) / decay**skipped
