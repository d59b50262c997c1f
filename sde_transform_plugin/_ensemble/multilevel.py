"""Sampling the levels of a multilevel estimate."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple, cast

import numpy as np

from .._arrays import copy, like, namespace, to_numpy
from .._display import Bar
from .._find.probes import SAMPLED_PATHS, SAMPLED_TIMES, Visits
from .._kernel.random_numbers import Noise
from .._kernel.steps import Saves, Steps
from .._treat.effects.layout import summary_of
from .._treat.scheme import Scheme
from .._types import Array, Real
from .backends import Backend, Reversible
from .differences import rows_of
from .execution import Runner, chunk_size, integrate_steps, outputs_at, sample_states, sweep_back
from .model import EnsembleModel
from .payoffs import Payoff, Payoffs
from .schedule import Clock, Schedule, switch_times
from .tracing import Trial

_TASK = 1e9
"""The most nanoseconds of work in a task, so that losing one does not hurt."""


GROUPS = 64
"""A gradient is summed in so many groups of paths, whose spread gives its standard error."""


class NonFiniteError(ValueError):
    """A sampled payoff is NaN or infinite."""


@dataclass(frozen=True)
class Moments:
    """The mean and the sum of squares about it, (2, cases): of the payoffs, and the corrections.

    Attributes:
        sums, sizes: For each case and group, the sum of the correction's gradients, by the trained
            values and then by the first state; and each group's number of paths. For differences,
            the sum is that of the correction itself.
    """

    count: int = 0
    mean: np.ndarray = field(default_factory=lambda: np.zeros((2, 1)))
    squares: np.ndarray = field(default_factory=lambda: np.zeros((2, 1)))
    sums: Real = 0.0
    sizes: Real = 0.0

    def __add__(self, other: Moments) -> Moments:
        count, gap = self.count + other.count, other.mean - self.mean
        squares = self.squares + other.squares + gap**2 * self.count * other.count / count
        mean = self.mean + gap * other.count / count
        return Moments(count, mean, squares, self.sums + other.sums, self.sizes + other.sizes)

    def rows(self) -> np.ndarray:
        """The :func:`rows_of` what is summed, (1 + groups, cases, values)."""
        return rows_of(np.asarray(self.sums).swapaxes(0, 1), np.asarray(self.sizes))

    def group_means(self) -> np.ndarray:
        """For differences, (groups, cases)."""
        return (np.asarray(self.sums)[..., 0] / self.sizes).T

    @property
    def variance(self) -> np.ndarray:
        return self.squares / max(1, self.count - 1)


class _Sample(NamedTuple):
    """Of some paths: the corners of the box in which they ended, and a summary of their states."""

    moments: Moments
    corners: np.ndarray
    summary: np.ndarray


@dataclass(frozen=True)
class _Job:
    """Samples a level. ``position`` picks the rows of a state that hold the fine path's z, and
    ``own`` those that hold its whole state for the scheme. It takes so many ``steps``, each of
    which may be two of its ``clock``. ``grouped`` says that it sums its corrections in groups."""

    backend: Backend
    start: np.ndarray
    position: slice
    own: slice
    steps: int
    clock: Clock
    noise: Noise
    stops: bool
    differentiates: bool
    grouped: bool

    @property
    def chunk(self) -> int:
        return chunk_size(self.backend, self.steps, 4 * len(self.start))

    def work(self, paths: int) -> float:
        """Roughly the nanoseconds that so many paths take."""
        return self.backend.cost * (self.steps + 8) * paths

    def __call__(self, paths: range) -> list[_Sample]:
        size = self.chunk
        if self.differentiates and cast(Reversible, self.backend).lanes == 1:
            size = min(size, -(-len(paths) // 8))  # it has one group a call
        return [self._solve(paths[n : n + size]) for n in range(0, len(paths), size)]

    def sample(self) -> Visits:
        """The first few paths, at times all over the span."""
        start, steps = self._begun(range(SAMPLED_PATHS))
        with self.backend.for_task(self.start[self.position].T, steps) as backend:
            numbers, states = zip(*sample_states(backend, start, steps, SAMPLED_TIMES), strict=True)
        times = np.array([self.clock.at(n * self.clock.steps / self.steps)[0] for n in numbers])
        return Visits(times, np.stack(states)[:, self.position].swapaxes(1, 2))

    def _begun(self, paths: range) -> tuple[Array, Steps]:
        start = self.backend.array(np.repeat(self.start, len(paths), 1))
        return start, Steps(np.arange(paths.start, paths.stop), range(self.steps), self.noise)

    def _solve(self, paths: range) -> _Sample:
        start, steps = self._begun(paths)
        with self.backend.for_task(self.start[self.position].T, steps) as backend:
            state = integrate_steps(backend, copy(start), steps, self.stops)
            payoffs = np.ascontiguousarray(to_numpy(outputs_at(backend, self.steps, state)).T)
        with np.errstate(all="ignore"):
            mean = payoffs.mean(1)
            squares = ((payoffs - mean[:, None]) ** 2).sum(1)
        if not np.isfinite(squares).all():
            count = max(1, np.count_nonzero(~np.isfinite(payoffs).all(0)))
            raise NonFiniteError(
                f"A payoff is non-finite (NaN or infinite) on {count:,} of {len(paths):,} paths. "
                "Dropping them would bias the estimate. Make the payoffs and the model finite "
                "wherever a path can go, or end paths earlier with stop=."
            )
        cases = len(payoffs) // 2
        ends = to_numpy(state[self.position])
        moments = Moments(len(paths), mean.reshape(2, -1), squares.reshape(2, -1))
        if self.differentiates:
            picks = np.eye(2 * cases)[cases:]
            sums, sizes = zip(*(self._gradients(start, steps, x) for x in picks), strict=True)
            moments = replace(moments, sums=np.stack(sums), sizes=sizes[0])
        elif self.grouped:
            groups = steps.paths % GROUPS
            totals = np.array([np.bincount(groups, row, GROUPS) for row in payoffs[cases:]])
            moments = replace(
                moments, sums=totals[..., None], sizes=np.bincount(groups, None, GROUPS)
            )
        return _Sample(moments, np.stack([ends.min(1), ends.max(1)]), summary_of(state[self.own].T))

    def _gradients(
        self, start: Array, steps: Steps, pick: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        back, array = cast(Reversible, self.backend), self.backend.array
        sums = np.zeros((GROUPS // back.lanes, back.trained, back.lanes))
        weights = Saves(
            np.array([float(self.steps)]), array(np.tile(pick, (1, len(steps.paths), 1)))
        )
        steps = steps._replace(saves=weights, first_path=int(steps.paths[0]))
        with self.backend.for_task(self.start[self.position].T, steps) as backend:
            first = sweep_back(backend, start, steps, array(np.zeros(start.shape)), sums)
        groups = back.groups(steps.paths, len(sums))
        of_start = [np.bincount(groups, row, GROUPS) for row in to_numpy(first)]
        of_trained = sums.swapaxes(1, 2).reshape(GROUPS, back.trained)
        return np.column_stack([of_trained, *of_start]), np.bincount(groups, minlength=GROUPS)


@dataclass
class Level:
    """The payoff at ``steps`` steps, less that at half as many unless this is the base.

    Attributes:
        depth: How often the steps of the schedule are halved.
        inputs: What the ``moments`` have gradients by, in the host's graph.
    """

    depth: int
    base: bool
    job: _Job
    inputs: Array
    scheme: Scheme
    moments: Moments = field(default_factory=Moments)

    @property
    def steps(self) -> int:
        return self.job.clock.steps

    @property
    def dt(self) -> float:
        return self.job.clock.dt

    @property
    def cost(self) -> float:
        """Steps for one sample."""
        return self.steps * (1.0 if self.base else 1.5)


class Problem(NamedTuple):
    """What to estimate: a ``payoff`` of a model's paths from the start ``y0``, (1, d)."""

    ensemble_model: EnsembleModel
    y0: Array
    payoff: Payoff

    def switch_times(self) -> np.ndarray:
        timed = [each for each in (self.payoff.running, self.payoff.at_stop) if each is not None]
        return switch_times(self.ensemble_model, timed)


@dataclass
class Tally:
    """The steps that an estimate has ``spent`` so far, over all paths, and its progress ``bar``."""

    bar: Bar
    spent: float = 0.0


@dataclass
class Sampler:
    """Makes the levels of a problem, each once, and draws their samples.

    Attributes:
        grouped: Whether the samples are for differences.
        corners: Extreme states that were seen.
    """

    ensemble_model: EnsembleModel
    y0: Array
    payoff: Payoff
    schedule: Schedule
    seed: int
    runner: Runner
    tally: Tally
    grouped: bool = False
    corners: list[np.ndarray] = field(default_factory=list)
    _levels: dict[tuple[int, bool], Level] = field(default_factory=dict)

    @property
    def spent(self) -> float:
        return self.tally.spent

    def for_differences(self, problem: Problem) -> Sampler:
        """For nearly the same problem. All such samplers give their paths the same noise."""
        schedule = self.schedule.moved_to(problem.switch_times())
        return Sampler(*problem, schedule, self.seed, self.runner, self.tally, grouped=True)

    def level(self, depth: int, base: bool) -> Level:
        if (depth, base) not in self._levels:
            self._levels[depth, base] = self._made(depth, base)
        return self._levels[depth, base]

    def _made(self, depth: int, base: bool) -> Level:
        ensemble_model, clock = self.ensemble_model, self.schedule.clock(depth)
        dt, steps, treated = clock.dt, clock.steps, ensemble_model.treated
        t0 = float(clock.edges[0])
        effects = ensemble_model.builder.effects(dt, weighted=True)
        schemes = [
            ensemble_model.scheme(h, None, effects) for h in ([dt] if base else [dt, 2 * dt])
        ]
        program = Payoffs(
            schemes[0], None if base else schemes[1], treated.noise_shape.channels, clock,
            self.payoff, treated.noise_shape.square_diagonal,
        )  # fmt: skip
        cases, d, layout = len(self.payoff.terminals), self.y0.shape[1], schemes[0].layout
        one, nothing = (like(x, self.y0) for x in ([1.0], np.zeros(cases)))
        starts = [each.start(t0, self.y0)[0] for each in schemes]
        xp = namespace(self.y0)
        first = xp.concatenate([one, *(part for x in starts for part in (nothing, x))])
        start, moves = to_numpy(first)[:, None], steps // (2 - base)
        columns = [slice(k, k + d) for k in range(1 + cases, len(start), cases + layout.width)]
        backend, trained = ensemble_model.backend(
            program, Trial.of(treated.probes, start, columns, moves)
        )
        noise = Noise.from_seed(self.seed)._replace(stream=2 * steps.bit_length() + base)
        differentiates = ensemble_model.host.differentiates
        own, stops = slice(1 + cases, 1 + cases + layout.width), bool(ensemble_model.builder.stops)
        job = _Job(
            backend,
            start,
            columns[0],
            own,
            moves,
            clock,
            noise,
            stops,
            differentiates,
            self.grouped,
        )
        inputs = xp.concatenate([trained, first]) if differentiates else first
        return Level(depth, base, job, inputs, schemes[0])

    def draw(self, wanted: list[tuple[Level, int]]) -> None:
        """Bring each level up to its number of samples."""
        missing = [(level, range(level.moments.count, count)) for level, count in wanted]
        # Enough tasks to share out evenly, and no more: each costs a scheduler milliseconds.
        each = min(_TASK, sum(level.job.work(len(paths)) for level, paths in missing) / 32)
        tasks = []
        for level, paths in missing:
            size = level.job.chunk * max(1, int(each / level.job.work(level.job.chunk)))
            tasks += [(level, paths[n : n + size]) for n in range(0, len(paths), size)]
        if not tasks:
            return
        self.tally.bar.total = self.spent + math.fsum(
            level.cost * len(paths) for level, paths in tasks
        )
        calls = ((level.job, paths) for level, paths in tasks)
        results = self.runner.map(wanted[0][0].job.backend, calls)
        summaries: dict[int, list[np.ndarray]] = {id(level): [] for level, _ in wanted}
        for (level, paths), samples in zip(tasks, results, strict=True):
            level.moments += sum((sample.moments for sample in samples), Moments())
            self.tally.spent += level.cost * len(paths)
            self.corners += [sample.corners for sample in samples]
            summaries[id(level)] += [sample.summary for sample in samples]
            self.tally.bar.update(level.cost * len(paths))
        for level, _ in wanted:  # a warning about a coarse step would not hold for the estimate
            level.scheme.check(summaries[id(level)])
