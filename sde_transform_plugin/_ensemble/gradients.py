"""The gradients of an estimate, with their errors: by backpropagation, and by differences.

A sampled gradient is held as *rows* (1 + groups, cases, parameters): its mean, and then for each
group of paths a deviation, such that their squares add up to the mean's variance. Rows can be added
and mapped linearly, so the host can carry them to the user's own tensors.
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

_WORK = 2.0
"""A gradient gets so many times as many steps as the value took."""
_LEAST_PATHS = 2**15
"""But at least so many paths of the finest step. Rare paths can have large gradients, as beside a
barrier, and a sample that lacks them also states too small an error."""
_LEAST_TIME = 4e8
"""And a difference gets at least so many nanoseconds, as the back end guesses them."""
_CHEAP = 4e6
"""So many steps may always go into finer levels."""
_FOR_THE_BIAS = 0.2
_SHRINK = 1.7
"""A gradient's bias has the order 1, or 1/2 if paths start on a jump. This lies between."""
_MOST_HALVINGS, _MOST_NARROWINGS = 4, 3
_SURE, _LIKELY = 2.0, 0.7
"""By how many standard errors a bias must stand out to call for a finer step, and to be shown."""
_BEARABLE = 0.7
"""A bias of so many standard errors calls for no finer step, which would add more noise than it
takes bias away. The two break even at 1.2, but the bias is only roughly known."""
_EXACT_ENOUGH = 2e-3
"""A bias below this share of a gradient calls for no finer step and no narrower width."""


class Slopes(NamedTuple):
    """The ``rows`` of some gradients, and the ``bias`` of their step, (cases, parameters)."""

    rows: np.ndarray
    bias: np.ndarray


class Gradients(NamedTuple):
    """The fields of an estimate, each by the name of a tensor."""

    gradients: dict[str, TorchTensor]
    gradient_stderr: dict[str, TorchTensor]
    gradient_bias: dict[str, TorchTensor]
    gradient_methods: dict[str, str]


class Trained(Protocol):
    """What only the host can do with the trained tensors."""

    @property
    def backpropagates(self) -> bool:
        """Whether some gradient is to be taken from the paths."""

    @property
    def differenced(self) -> Sequence[tuple[Parameter, Callable[[float], Problem]]]:
        """The numbers that need differences, each with what gives the problem for an offset."""

    def unmoved(self) -> Problem:
        """The problem itself, with nothing to backpropagate."""

    def pulled_back(self, level: Level) -> np.ndarray:
        """The rows of a level's gradient by all the tensors' entries."""

    def named(self, by_paths: Slopes, by_differences: Sequence[Slopes]) -> list[Gradients]:
        """For each case."""


@dataclass(frozen=True)
class _Term:
    """One level of a gradient: a weighted sum over levels that share their noise."""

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
        count = max(self.count, int(count))
        for sampler, level, _ in self.parts:
            sampler.draw([(level, count)])
        return self

    def rows(self) -> np.ndarray:
        return np.sum([weight * self.rows_of(level) for _, level, weight in self.parts], 0)


def estimate_gradients(
    levels: Levels, trained: Trained, traced: Level, tol: float, budget: float
) -> list[Gradients]:
    """``traced`` is a level that backpropagates, and has samples. If no tensor's gradient comes
    from the paths, the other ``levels`` do not, and it serves for the modes of the start."""
    sampler, step_cost = levels.sampler, levels.all[0].job.backend.cost
    least_work, differenced = _LEAST_PATHS * levels.all[-1].steps, trained.differenced
    usual_work = max(_WORK * sampler.spent, least_work)

    def by_paths(depth: int, base: bool) -> _Term:
        return _Term([(sampler, sampler.level(depth, base), 1.0)], trained.pulled_back)

    def room() -> float:
        return budget - sampler.spent

    if trained.backpropagates:
        terms = [by_paths(level.depth, level.base) for level in levels.all]
        work = min(usual_work, room() / (1 + _FOR_THE_BIAS))
        backpropagated = _sampled(by_paths, terms, work)[0]
    else:
        rows = trained.pulled_back(traced)
        backpropagated = Slopes(rows, np.zeros(rows.shape[1:]))
    slopes, unresolved = [], set()
    work = max(usual_work, 2 * least_work, _LEAST_TIME / step_cost)
    with muted():
        for n, (parameter, moved) in enumerate(differenced):
            share = min(work, room() / (len(differenced) - n) / 2)
            difference = _Difference(levels, moved, room)
            slopes.append(difference.slopes(parameter, share, tol))
            unresolved |= difference.unresolved
    if unresolved:
        warn(levels.warning_about(min(unresolved), "a gradient that moves either jump"))
    return trained.named(backpropagated, slopes)


def _sampled(
    term_at: Callable[[int, bool], _Term], terms: list[_Term], work: float
) -> tuple[Slopes, list[_Term]]:
    """Spend some ``work`` on a gradient, at a step whose bias stays below its standard error. Also
    returns the levels that were used.

    The corrections to a gradient shrink slowly, and at a barrier not at all. So the finest step is
    sampled by itself if that promises more.
    """
    plan, skipped, finest = terms, 0, terms[-1].depth
    if work > 2 * PILOT * terms[-1].cost:
        witness = terms[1:][-3:][0]  # a coarse correction shows the bias for the least work
        witness.draw(witness.count + _FOR_THE_BIAS * work / witness.cost)
        alone = [term_at(finest, True).draw(PILOT)]
        work -= PILOT * alone[0].cost
        # Both sample the gradient itself. If one seems to vary much less, it has missed rare paths.
        coarse, fine = (_variance(each[0]) for each in (terms, alone))
        if fine < coarse / 4:
            alone[0].draw(_FOR_THE_BIAS * work / alone[0].cost)
        if coarse < fine / 4 or _roots(alone).sum() < _roots(terms).sum():
            plan = alone if _variance(alone[0]) > 0 else terms
        halvings = _halvings(plan, terms, work)
        if plan is terms:
            finer = (term_at(finest + n + 1, False).draw(PILOT) for n in range(halvings))
            plan = terms = [*terms, *finer]
        elif halvings:
            plan, skipped = [term_at(finest + halvings, True).draw(PILOT)], halvings
        for share in (0.25, 1.0):  # the first samples tell better where the rest should go
            for term, count in zip(plan, _counts(plan, share * work), strict=True):
                term.draw(count)
    rows = np.sum([term.rows() for term in plan], 0)
    return Slopes(rows, _bias(terms, _LIKELY, skipped)), plan


def _variance(term: _Term) -> float:
    """That of one sample, summed over all entries."""
    return float((stderr_of(term.rows()) ** 2).sum()) * term.count


def _roots(terms: list[_Term]) -> np.ndarray:
    """√(variance·cost) of one sample of each."""
    return np.sqrt([_variance(term) * term.cost for term in terms])


def _counts(terms: list[_Term], work: float) -> np.ndarray:
    """The numbers of samples with which some ``work`` gives the least variance."""
    roots = _roots(terms)
    shares = roots / roots.sum() if roots.sum() > 0 else np.eye(len(terms))[0]
    return np.maximum(work * shares / [x.cost for x in terms], [x.count for x in terms])


def _halvings(plan: list[_Term], terms: list[_Term], work: float) -> int:
    """How often to halve the finest step. Each time, the same work gives √2 times the error."""
    rows, counts = [term.rows() for term in plan], _counts(plan, work)
    variance = sum(
        stderr_of(x) ** 2 * y.count / n for x, y, n in zip(rows, plan, counts, strict=True)
    )
    size = abs(sum(each[0] for each in rows))
    for halvings in range(_MOST_HALVINGS):
        least = np.maximum(_BEARABLE * np.sqrt(variance * 2**halvings), _EXACT_ENOUGH * size)
        # Among very many entries, a few pass any test by chance.
        is_biased = np.mean(abs(_bias(terms, _SURE, halvings)) > least) > 0.05
        if not is_biased or 4 * PILOT * terms[-1].cost * 2**halvings > max(work, _CHEAP):
            return halvings
    return _MOST_HALVINGS


def _bias(terms: list[_Term], sureness: float, skipped: int) -> np.ndarray:
    """That which is left after so many further halvings, with its sign. The corrections are much
    noisier than a value's, so only what exceeds ``sureness`` standard errors counts."""
    corrections = np.array([term.rows() for term in terms[1:][-3:]]).swapaxes(0, 1)
    means, errors = corrections[0], stderr_of(corrections)
    sizes = np.sqrt(np.maximum(means**2 - (sureness * errors) ** 2, 0.0))
    # A correction that has few samples counts only if it is beyond doubt.
    noisy = errors > 2 * errors.min(0)
    sizes = np.where(noisy & (abs(means) < 3 * errors), 0.0, sizes)
    return np.copysign(
        further_corrections(sizes, errors, skipped, _SHRINK), -(means * sizes).sum(0)
    )


class _Difference:
    """The gradient by one number, from the problems that ``moved`` gives for its offsets.

    Attributes:
        unresolved: The scales that it depends on, but could not afford to resolve.
    """

    def __init__(
        self,
        levels: Levels,
        moved: Callable[[float], Problem],
        room: Callable[[], float],
    ) -> None:
        self._depths, self._room = [level.depth for level in levels.all][-3:], room
        self._levels = levels
        self.unresolved: set[Scale] = set()
        self._sampler = functools.cache(
            lambda offset: levels.sampler.for_differences(moved(offset))
        )

    def slopes(self, parameter: Parameter, work: float, tol: float) -> Slopes:
        """Their last row is the bias of the width, which so counts as part of the error."""
        paths = int(np.clip(work / 64 / self._levels.all[-1].steps / GROUPS, PILOT / GROUPS, 256))

        def values(offset: float) -> np.ndarray:
            term = self._term({offset: 1.0}, self._depths[-1], True).draw(paths * GROUPS)
            return term.parts[0][1].moments.group_means()

        stencil = choose_stencil(values, parameter, paths, tol, _EXACT_ENOUGH)
        stencil = self._within_gaps(stencil)
        for narrowings in range(_MOST_NARROWINGS + 1):
            (rows, bias), width_bias, count = self._with(stencil, work)
            one_path = self._levels.ranges[:, None] / (2 * stencil.width * count)
            if narrowings == _MOST_NARROWINGS or self._room() < 2 * work:
                break
            if not is_too_wide(rows, width_bias, _EXACT_ENOUGH, one_path):
                break
            stencil = stencil.scaled(0.5)
        # If no path has changed much though the payoff could, the error is that of one that has.
        unseen = np.where(abs(rows[0]) + stderr_of(rows) < one_path, one_path, 0.0)
        return Slopes(
            np.concatenate([rows, np.hypot(error_of_width(width_bias), unseen)[None]]), bias
        )

    def _within_gaps(self, stencil: Stencil) -> Stencil:
        """If the number changes a gap between two jumps, narrow the ``stencil`` until it leaves the
        gap open, and choose steps that resolve it. Otherwise the difference would mix the gradients
        on both sides of the noise's jump, at every width and step that it compares."""

        def gaps(offset: float) -> list[Gap]:
            return gaps_between_jumps(self._sampler(offset).ensemble_model.treated)

        # The stencil has offsets to both sides, so one of them shows the whole change of a gap.
        moved, factor, deeper = [gaps(offset) for offset in stencil.bias_weights], 1.0, 0
        for gap, *others in zip(gaps(0.0), *moved, strict=False):
            change = max(abs(other.distance - gap.distance) for other in others)
            if not 0 < _EXACT_ENOUGH * gap.distance < change:
                continue
            if (doublings := self._levels.doublings_for(gap.scale)) is None:
                self.unresolved.add(gap.scale)
                continue
            factor, deeper = min(factor, gap.distance / change), max(deeper, doublings)
        self._depths = [depth + deeper for depth in self._depths]
        return stencil.scaled(2.0 ** math.floor(math.log2(factor)))

    def _with(self, stencil: Stencil, work: float) -> tuple[Slopes, np.ndarray, int]:
        """Also the rows of the width's bias, and the number of samples."""
        term_at = functools.partial(self._term, stencil.weights)
        terms = [term_at(depth, depth == self._depths[0]).draw(PILOT) for depth in self._depths]
        slopes, plan = _sampled(term_at, terms, work)
        base, finest = plan[0], plan[-1].depth  # a narrower width needs no longer a step
        self._depths = [finest - 2, finest - 1, finest]
        bias = stencil.bias(lambda x: self._term(x, base.depth, True).draw(base.count).rows())
        return slopes, bias, base.count

    def _term(self, weights: Mapping[float, float], depth: int, base: bool) -> _Term:
        parts = [
            (self._sampler(x), self._sampler(x).level(depth, base), weights[x]) for x in weights
        ]
        return _Term(parts, lambda level: level.moments.rows())
