"""Estimate the gradients of an expectation, together with their errors.

This runs after multilevel Monte Carlo has estimated the value. Level 0 samples the payoff at a
coarse step, and each further level samples the *correction* that halving the step makes. A gradient
is sampled on such levels too: by backpropagation through the paths where that is valid, and
otherwise by finite differences on common random numbers. *Work* is counted in time steps, summed
over all paths. A *stencil* is the offsets and weights of a difference quotient, and its *width* is
the spacing of the offsets.

A sampled gradient is stored as *rows*, an array (1 + groups, cases, parameters). A *case* is one of
the terminal payoffs that are estimated together. Row 0 is the mean. Each further row is the
deviation of one group of paths, scaled so that the squares sum to the variance of the mean. Rows
can be added and mapped linearly, so the torch adapter can apply the chain rule to them and obtain
errors for the user's own tensors.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from .._errors import muted, warn
from .._types import TorchTensor
from .differences import Parameter, Stencil, choose_stencil, error_of_width, is_too_wide, stderr_of
from .levels import PILOT, Levels, further_corrections
from .multilevel import GROUPS, Level, Problem, Sampler
from .scales import Gap, Scale, gaps_between_jumps

_WORK_FACTOR = 2.0
"""A gradient may take this many times the work that the value took."""
_MIN_PATHS = 2**15
"""A gradient gets at least the work of this many paths at the finest step. Rare paths, such as
those near a barrier, can have large gradients, and a sample that misses them also understates its
error."""
_MIN_NANOSECONDS = 4e8
"""Each finite difference gets at least this much running time, by the back end's cost estimate."""
_ALWAYS_AFFORDABLE_STEPS = 4e6
"""This many steps may be spent on a finer level even if the gradient's allotted work is less."""
_EXTRA_WORK_SHARE = 0.2
"""The share of a gradient's work that is spent on extra samples to check its bias or variance."""
_BIAS_DECAY = 1.7
"""The assumed factor by which halving the step reduces a gradient's bias. It lies between 2, for
the usual order 1, and √2, for the order 1/2 of paths that start on a jump."""
_MAX_STEP_HALVINGS = 4
_MAX_WIDTH_HALVINGS = 3
_Z_SCORE_TO_REFINE = 2.0
"""A bias leads to a finer step only where it exceeds this many of its own standard errors."""
_Z_SCORE_TO_REPORT = 0.7
"""A bias is reported only where it exceeds this many of its own standard errors."""
_TOLERATED_BIAS = 0.7
"""A bias below this many standard errors of the gradient is accepted, since a finer step would add
more noise than it removes bias. The break-even point is 1.2, but the bias is only roughly known."""
_NEGLIGIBLE_SHARE = 2e-3
"""A bias below this share of a gradient needs neither a finer step nor a narrower difference."""


class Slopes(NamedTuple):
    """Sampled gradients and their discretisation bias.

    Attributes:
        rows: The mean and the groups' deviations, (1 + groups, cases, parameters).
        bias: The estimated error due to the time step, with its sign, (cases, parameters).
    """

    rows: np.ndarray
    bias: np.ndarray


class Gradients(NamedTuple):
    """The gradient fields of an ``Estimate``. Each is a dictionary keyed by a tensor's name."""

    gradients: dict[str, TorchTensor]
    gradient_stderr: dict[str, TorchTensor]
    gradient_bias: dict[str, TorchTensor]
    gradient_methods: dict[str, str]


class Trained(Protocol):
    """The torch adapter's operations on the trained tensors, those that require a gradient."""

    @property
    def backpropagates(self) -> bool:
        """Whether any gradient is obtained by backpropagation."""

    @property
    def differenced(self) -> Sequence[tuple[Parameter, Callable[[float], Problem]]]:
        """The scalar parameters that need finite differences. Each comes with a function that
        returns the problem with that parameter shifted by a given offset."""

    def unmoved(self) -> Problem:
        """Return the problem with no parameter shifted, set up without backpropagation."""

    def pulled_back(self, level: Level) -> np.ndarray:
        """Return the rows of a level's gradient with respect to all entries of the tensors."""

    def named(self, by_paths: Slopes, by_differences: Sequence[Slopes]) -> list[Gradients]:
        """Merge the results of both methods into one :class:`Gradients` for each case."""


@dataclass(frozen=True)
class _Term:
    """One term of the multilevel sum for a gradient.

    Attributes:
        parts: Levels with the same step and the same noise, each with its sampler and its weight.
            Backpropagation has one part. A difference quotient has one part for each offset.
        rows_of: Returns the rows that a level contributes.
    """

    parts: Sequence[tuple[Sampler, Level, float]]
    rows_of: Callable[[Level], np.ndarray]

    @property
    def depth(self) -> int:
        return self.parts[0][1].depth

    @property
    def cost(self) -> float:
        return sum(level.cost for _, level, _ in self.parts)

    @property
    def count(self) -> int:
        return max(level.moments.count for _, level, _ in self.parts)

    def draw(self, count: float) -> _Term:
        """Draw samples until there are at least ``count``, and return this term."""
        count = max(self.count, int(count))
        for sampler, level, _ in self.parts:
            sampler.draw([(level, count)])
        return self

    def rows(self) -> np.ndarray:
        return np.sum([weight * self.rows_of(level) for _, level, weight in self.parts], 0)


def estimate_gradients(
    levels: Levels, trained: Trained, traced: Level, tol: float, budget: float
) -> list[Gradients]:
    """Return the gradients of an estimate, for each case.

    Args:
        levels: The levels on which the value was estimated.
        traced: A level with backpropagated samples. It is used only if all tensors get finite
            differences, since ``levels`` then have no gradients. It supplies the gradient with
            respect to the initial state's discrete coordinates, which differences cannot shift.
        budget: The limit on the total work, including the work already spent on the value.
    """
    sampler = levels.sampler
    step_cost = levels.all[0].job.backend.cost
    differenced = trained.differenced
    min_work = _MIN_PATHS * levels.all[-1].steps
    usual_work = max(_WORK_FACTOR * sampler.spent, min_work)

    def backpropagated_term(depth: int, base: bool) -> _Term:
        return _Term([(sampler, sampler.level(depth, base), 1.0)], trained.pulled_back)

    def remaining_budget() -> float:
        return budget - sampler.spent

    if trained.backpropagates:
        terms = [backpropagated_term(level.depth, level.base) for level in levels.all]
        work = min(usual_work, remaining_budget() / (1 + _EXTRA_WORK_SHARE))
        backpropagated = _sample_gradient(backpropagated_term, terms, work)[0]
    else:
        rows = trained.pulled_back(traced)
        backpropagated = Slopes(rows, np.zeros(rows.shape[1:]))
    slopes, unresolved = [], set()
    work = max(usual_work, 2 * min_work, _MIN_NANOSECONDS / step_cost)
    with muted():
        for n, (parameter, moved) in enumerate(differenced):
            share = min(work, remaining_budget() / (len(differenced) - n) / 2)
            difference = _Difference(levels, moved, remaining_budget)
            slopes.append(difference.slopes(parameter, share, tol))
            unresolved |= difference.unresolved
    if unresolved:
        warn(levels.warning_about(min(unresolved), "a gradient that moves either jump"))
    return trained.named(backpropagated, slopes)


def _sample_gradient(
    term_at: Callable[[int, bool], _Term], terms: list[_Term], work: float
) -> tuple[Slopes, list[_Term]]:
    """Spend about ``work`` steps on a gradient, refining the step if the bias is significant.

    A gradient's corrections shrink slowly, and at a barrier they do not shrink at all. So the
    finest step alone is sampled instead of the multilevel sum if that is more efficient.

    Args:
        term_at: Returns the term for a depth (the number of step halvings) and a flag. The term is
            the gradient itself if the flag is true, and otherwise a correction.
        terms: The multilevel terms sampled so far, coarsest first.

    Returns:
        The gradient, and the terms that were summed to obtain it.
    """
    plan = terms  # the terms whose sum is the gradient
    skipped = 0  # how many times the plan's step was halved beyond the finest of ``terms``
    finest = terms[-1].depth
    if work > 2 * PILOT * terms[-1].cost:
        # The bias is estimated from the last three corrections. The coarsest of them is the
        # cheapest to sample, so it gets extra samples.
        correction = _last_corrections(terms)[0]
        correction.draw(correction.count + _EXTRA_WORK_SHARE * work / correction.cost)
        single_level = [term_at(finest, True).draw(PILOT)]
        work -= PILOT * single_level[0].cost
        plan = _cheaper_plan(terms, single_level, work)
        halvings = _step_halvings(plan, terms, work)
        if plan is terms:
            finer = (term_at(finest + n + 1, False).draw(PILOT) for n in range(halvings))
            plan = terms = [*terms, *finer]
        elif halvings:
            plan, skipped = [term_at(finest + halvings, True).draw(PILOT)], halvings
        # Spend a quarter of the work first. Its variances improve the allocation of the rest.
        for share in (0.25, 1.0):
            for term, count in zip(plan, _optimal_counts(plan, share * work), strict=True):
                term.draw(count)
    rows = np.sum([term.rows() for term in plan], 0)
    return Slopes(rows, _step_bias(terms, _Z_SCORE_TO_REPORT, skipped)), plan


def _last_corrections(terms: list[_Term]) -> list[_Term]:
    """Return the three finest corrections, or all if there are fewer. Term 0 is no correction."""
    return terms[1:][-3:]


def _cheaper_plan(multilevel: list[_Term], single_level: list[_Term], work: float) -> list[_Term]:
    """Return the list of terms that should give the smaller error for equal work.

    This may draw more samples of ``single_level``, using a share of ``work``.
    """
    # The first term of either plan samples the gradient itself, so the two variances should be
    # similar. A term with a much smaller variance has missed rare paths.
    coarse_variance = _variance(multilevel[0])
    fine_variance = _variance(single_level[0])
    if fine_variance < coarse_variance / 4:
        single_level[0].draw(_EXTRA_WORK_SHARE * work / single_level[0].cost)
    prefers_single_level = (
        coarse_variance < fine_variance / 4
        or _allocation_weights(single_level).sum() < _allocation_weights(multilevel).sum()
    )
    if prefers_single_level and _variance(single_level[0]) > 0:
        return single_level
    return multilevel


def _variance(term: _Term) -> float:
    """Return the variance of one sample of a term, summed over all entries of the gradient."""
    return float((stderr_of(term.rows()) ** 2).sum()) * term.count


def _allocation_weights(terms: list[_Term]) -> np.ndarray:
    """Return √(variance·cost) for each term. The optimal work per term is proportional to it."""
    return np.sqrt([_variance(term) * term.cost for term in terms])


def _optimal_counts(terms: list[_Term], work: float) -> np.ndarray:
    """Return the number of samples of each term that minimises the variance for this ``work``."""
    weights = _allocation_weights(terms)
    shares = weights / weights.sum() if weights.sum() > 0 else np.eye(len(terms))[0]
    return np.maximum(work * shares / [term.cost for term in terms], [term.count for term in terms])


def _step_halvings(plan: list[_Term], terms: list[_Term], work: float) -> int:
    """Return how many times to halve the finest step so that the bias becomes tolerable.

    Each halving multiplies the standard error for the same work by √2. ``plan`` holds the terms
    that will be sampled, and ``terms`` the multilevel terms from which the bias is estimated.
    """
    rows, counts = [term.rows() for term in plan], _optimal_counts(plan, work)
    variance = sum(
        stderr_of(term_rows) ** 2 * term.count / count
        for term_rows, term, count in zip(rows, plan, counts, strict=True)
    )
    size = abs(sum(term_rows[0] for term_rows in rows))
    for halvings in range(_MAX_STEP_HALVINGS):
        tolerated = np.maximum(
            _TOLERATED_BIAS * np.sqrt(variance * 2**halvings), _NEGLIGIBLE_SHARE * size
        )
        # Among many entries a few look biased from noise alone, so more than 5% must look biased.
        is_biased = np.mean(abs(_step_bias(terms, _Z_SCORE_TO_REFINE, halvings)) > tolerated) > 0.05
        if not is_biased or 4 * PILOT * terms[-1].cost * 2**halvings > max(
            work, _ALWAYS_AFFORDABLE_STEPS
        ):
            return halvings
    return _MAX_STEP_HALVINGS


def _step_bias(terms: list[_Term], z_score: float, skipped: int) -> np.ndarray:
    """Return the signed bias that remains after ``skipped`` further halvings of the finest step.

    A gradient's corrections are much noisier than a value's corrections, so only the part that
    exceeds ``z_score`` standard errors is counted.
    """
    corrections = np.array([term.rows() for term in _last_corrections(terms)]).swapaxes(0, 1)
    means, errors = corrections[0], stderr_of(corrections)
    sizes = np.sqrt(np.maximum(means**2 - (z_score * errors) ** 2, 0.0))
    # A correction that is much noisier than the others counts only beyond 3 standard errors.
    noisy = errors > 2 * errors.min(0)
    sizes = np.where(noisy & (abs(means) < 3 * errors), 0.0, sizes)
    return np.copysign(
        further_corrections(sizes, errors, skipped, _BIAS_DECAY), -(means * sizes).sum(0)
    )


class _Difference:
    """Estimates the derivative with respect to one scalar parameter by finite differences.

    ``moved`` returns the problem with the parameter shifted by a given offset.

    Attributes:
        unresolved: Small features of the model that affect the derivative, but need a finer step
            than the budget allows.
    """

    def __init__(
        self,
        levels: Levels,
        moved: Callable[[float], Problem],
        remaining_budget: Callable[[], float],
    ) -> None:
        self._depths = [level.depth for level in levels.all][-3:]
        self._remaining_budget = remaining_budget
        self._levels = levels
        self.unresolved: set[Scale] = set()
        self._sampler_at = functools.cache(
            lambda offset: levels.sampler.for_differences(moved(offset))
        )

    def slopes(self, parameter: Parameter, work: float, tol: float) -> Slopes:
        """Choose the width of the difference quotient, and return the sampled derivative.

        The error due to the width is appended as an extra row, so that it becomes part of the
        standard error.
        """
        paths = int(np.clip(work / 64 / self._levels.all[-1].steps / GROUPS, PILOT / GROUPS, 256))

        def values(offset: float) -> np.ndarray:
            term = self._term({offset: 1.0}, self._depths[-1], True).draw(paths * GROUPS)
            return term.parts[0][1].moments.group_means()

        stencil = choose_stencil(values, parameter, paths, tol, _NEGLIGIBLE_SHARE)
        stencil = self._fit_to_gaps(stencil)
        for halvings in range(_MAX_WIDTH_HALVINGS + 1):
            (rows, bias), width_bias, count = self._sample_quotient(stencil, work)
            # How much a single path whose payoff jumps could change the quotient, (cases, 1).
            one_path = self._levels.ranges[:, None] / (2 * stencil.width * count)
            if halvings == _MAX_WIDTH_HALVINGS or self._remaining_budget() < 2 * work:
                break
            if not is_too_wide(rows, width_bias, _NEGLIGIBLE_SHARE, one_path):
                break
            stencil = stencil.scaled(0.5)
        # A gradient smaller than the contribution of one path whose payoff jumps may mean that the
        # sample missed such paths. That contribution is then added to the error.
        missed_path_error = np.where(abs(rows[0]) + stderr_of(rows) < one_path, one_path, 0.0)
        return Slopes(
            np.concatenate([rows, np.hypot(error_of_width(width_bias), missed_path_error)[None]]),
            bias,
        )

    def _fit_to_gaps(self, stencil: Stencil) -> Stencil:
        """Return the ``stencil``, narrowed so that a drift jump never passes a nearby noise jump.

        The gradient is discontinuous where the two jumps pass each other. A wider stencil would mix
        the gradients on both sides, and comparing widths or steps would not reveal that error. If
        the parameter changes such a gap, this also selects steps that resolve the gap.
        """

        def gaps(offset: float) -> list[Gap]:
            return gaps_between_jumps(self._sampler_at(offset).ensemble_model.treated)

        # The stencil has offsets to both sides, so one of them shows the whole change of a gap.
        moved_gaps = [gaps(offset) for offset in stencil.bias_weights]
        factor = 1.0  # scales the width
        extra_depth = 0
        for gap, *others in zip(gaps(0.0), *moved_gaps, strict=False):
            change = max(abs(other.distance - gap.distance) for other in others)
            if not 0 < _NEGLIGIBLE_SHARE * gap.distance < change:
                continue
            if (doublings := self._levels.doublings_for(gap.scale)) is None:
                self.unresolved.add(gap.scale)
                continue
            factor = min(factor, gap.distance / change)
            extra_depth = max(extra_depth, doublings)
        self._depths = [depth + extra_depth for depth in self._depths]
        return stencil.scaled(2.0 ** math.floor(math.log2(factor)))

    def _sample_quotient(self, stencil: Stencil, work: float) -> tuple[Slopes, np.ndarray, int]:
        """Sample a difference quotient. Return it, the rows of its width's bias, and the number of
        samples."""
        term_at = functools.partial(self._term, stencil.weights)
        terms = [term_at(depth, depth == self._depths[0]).draw(PILOT) for depth in self._depths]
        slopes, plan = _sample_gradient(term_at, terms, work)
        base = plan[0]
        # A later call has a narrower width and needs at least this fine a step, so it starts here.
        finest = plan[-1].depth
        self._depths = [finest - 2, finest - 1, finest]
        bias = stencil.bias(
            lambda weights: self._term(weights, base.depth, True).draw(base.count).rows()
        )
        return slopes, bias, base.count

    def _term(self, weights: Mapping[float, float], depth: int, base: bool) -> _Term:
        """Return the term that sums the problems at several offsets, with the ``weights``."""
        parts = [
            (self._sampler_at(offset), self._sampler_at(offset).level(depth, base), weights[offset])
            for offset in weights
        ]
        return _Term(parts, lambda level: level.moments.rows())
