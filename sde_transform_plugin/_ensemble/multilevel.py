"""Build the levels of a multilevel Monte Carlo estimate, and draw their samples.

The *base* level samples the payoff itself. Every other level samples a *correction*: the payoff of
a fine path minus the payoff of a coarse path with the same noise and twice the step. The module
``levels`` decides how many levels and samples are needed.

A *case* is one of several terminal payoffs that are estimated from the same paths. z is the state
in the solver's variables, which differ from the user's if the model is transformed. *Trained*
values are those that require a gradient. A *state* has one column for each path, so its *rows* are
the values that a path carries.
"""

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

_MAX_TASK_NANOSECONDS = 1e9
"""The limit on a task's estimated running time, so that a lost task is cheap to repeat."""


GROUPS = 64
"""Gradients are summed in this many groups of paths. Their spread gives the standard error."""


class NonFiniteError(ValueError):
    """A sampled payoff is NaN or infinite."""


@dataclass(frozen=True)
class Moments:
    """The statistics of a level's samples. Adding two ``Moments`` pools their samples.

    Attributes:
        count: The number of samples.
        mean, squares: The mean and the sum of squared deviations, each (2, cases). Row 0 is for the
            fine path's payoff, and row 1 for the correction. On the base level they are equal.
        sums: Sums over each group of paths, (cases, groups, values). With backpropagation, the
            values are the correction's gradients with respect to the trained values and then the
            initial state. With finite differences, the only value is the correction itself.
        sizes: The number of paths in each group, (groups,).
    """

    count: int = 0
    mean: np.ndarray = field(default_factory=lambda: np.zeros((2, 1)))
    squares: np.ndarray = field(default_factory=lambda: np.zeros((2, 1)))
    sums: Real = 0.0
    sizes: Real = 0.0

    def __add__(self, other: Moments) -> Moments:
        count = self.count + other.count
        gap = other.mean - self.mean
        squares = self.squares + other.squares + gap**2 * self.count * other.count / count
        mean = self.mean + gap * other.count / count
        return Moments(count, mean, squares, self.sums + other.sums, self.sizes + other.sizes)

    def rows(self) -> np.ndarray:
        """Return the mean of the summed values and each group's deviation from that mean.

        The result is (1 + groups, cases, values); see :func:`rows_of`.
        """
        return rows_of(np.asarray(self.sums).swapaxes(0, 1), np.asarray(self.sizes))

    def group_means(self) -> np.ndarray:
        """Return each group's mean correction, (groups, cases), for finite differences."""
        return (np.asarray(self.sums)[..., 0] / self.sizes).T

    @property
    def variance(self) -> np.ndarray:
        return self.squares / max(1, self.count - 1)


class _Sample(NamedTuple):
    """The result of solving one chunk of paths.

    Attributes:
        corners: The smallest and the largest final value of each coordinate, (2, d).
        summary: The :func:`summary_of` the final states, which the scheme checks for problems.
    """

    moments: Moments
    corners: np.ndarray
    summary: np.ndarray


@dataclass(frozen=True)
class _Job:
    """Samples one level. It is called with a range of path numbers, possibly in another process.

    Attributes:
        start: The initial state of every path, (rows, 1).
        z_rows: The rows of a state that hold the fine path's z.
        scheme_rows: The rows that hold the fine path's whole state for the scheme, including z.
        steps: The number of steps that the back end takes. For a correction, each covers one coarse
            step, or two steps of ``clock``.
        stops: Whether paths can end early.
        differentiates: Whether to backpropagate.
        grouped: Whether to sum the corrections in groups, for finite differences.
    """

    backend: Backend
    start: np.ndarray
    z_rows: slice
    scheme_rows: slice
    steps: int
    clock: Clock
    noise: Noise
    stops: bool
    differentiates: bool
    grouped: bool

    @property
    def chunk(self) -> int:
        """The number of paths that are solved at once."""
        return chunk_size(self.backend, self.steps, 4 * len(self.start))

    def work(self, paths: int) -> float:
        """Return the estimated nanoseconds needed for this many paths."""
        return self.backend.cost * (self.steps + 8) * paths

    def __call__(self, paths: range) -> list[_Sample]:
        size = self.chunk
        if self.differentiates and cast(Reversible, self.backend).lanes == 1:
            # This back end does not keep the gradients of a chunk's paths apart in SIMD lanes, so
            # a chunk forms a single group. A standard error needs several groups.
            size = min(size, -(-len(paths) // 8))
        return [self._solve(paths[n : n + size]) for n in range(0, len(paths), size)]

    def sample(self) -> Visits:
        """Return the states of the first few paths, at times spread over the whole span."""
        start, steps = self._start_and_steps(range(SAMPLED_PATHS))
        with self.backend.for_task(self.start[self.z_rows].T, steps) as backend:
            numbers, states = zip(*sample_states(backend, start, steps, SAMPLED_TIMES), strict=True)
        times = np.array([self.clock.at(n * self.clock.steps / self.steps)[0] for n in numbers])
        return Visits(times, np.stack(states)[:, self.z_rows].swapaxes(1, 2))

    def _start_and_steps(self, paths: range) -> tuple[Array, Steps]:
        start = self.backend.array(np.repeat(self.start, len(paths), 1))
        return start, Steps(np.arange(paths.start, paths.stop), range(self.steps), self.noise)

    def _solve(self, paths: range) -> _Sample:
        """Solve one chunk of paths, and return their statistics."""
        start, steps = self._start_and_steps(paths)
        with self.backend.for_task(self.start[self.z_rows].T, steps) as backend:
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
        ends = to_numpy(state[self.z_rows])
        moments = Moments(len(paths), mean.reshape(2, -1), squares.reshape(2, -1))
        if self.differentiates:
            selectors = np.eye(2 * cases)[cases:]
            sums, sizes = zip(
                *(self._gradients(start, steps, selector) for selector in selectors), strict=True
            )
            moments = replace(moments, sums=np.stack(sums), sizes=sizes[0])
        elif self.grouped:
            groups = steps.paths % GROUPS
            totals = np.array([np.bincount(groups, row, GROUPS) for row in payoffs[cases:]])
            moments = replace(
                moments, sums=totals[..., None], sizes=np.bincount(groups, None, GROUPS)
            )
        return _Sample(
            moments, np.stack([ends.min(1), ends.max(1)]), summary_of(state[self.scheme_rows].T)
        )

    def _gradients(
        self, start: Array, steps: Steps, selector: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Backpropagate the output that the one-hot vector ``selector`` picks.

        Return the gradients summed over each group, (groups, trained values + state rows), and the
        number of paths in each group.
        """
        reversible = cast(Reversible, self.backend)
        array = self.backend.array
        sums = np.zeros((GROUPS // reversible.lanes, reversible.trained, reversible.lanes))
        weights = Saves(
            np.array([float(self.steps)]), array(np.tile(selector, (1, len(steps.paths), 1)))
        )
        steps = steps._replace(saves=weights, first_path=int(steps.paths[0]))
        with self.backend.for_task(self.start[self.z_rows].T, steps) as backend:
            start_gradient = sweep_back(backend, start, steps, array(np.zeros(start.shape)), sums)
        groups = reversible.groups(steps.paths, len(sums))
        start_sums = [np.bincount(groups, row, GROUPS) for row in to_numpy(start_gradient)]
        trained_sums = sums.swapaxes(1, 2).reshape(GROUPS, reversible.trained)
        return np.column_stack([trained_sums, *start_sums]), np.bincount(groups, minlength=GROUPS)


@dataclass
class Level:
    """One level of the estimate, and the statistics of its samples so far.

    Attributes:
        depth: How many times the schedule's coarsest steps are halved.
        base: Whether the level samples the payoff itself rather than a correction.
        inputs: The trained values and the initial state, as one vector in the autograd graph. The
            gradients in ``moments`` are with respect to this vector.
        scheme: The fine path's scheme.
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
        """The number of steps in one sample, counting both the fine and the coarse path."""
        return self.steps * (1.0 if self.base else 1.5)


class Problem(NamedTuple):
    """What to estimate: the mean ``payoff`` of a model's paths that start at ``y0``, (1, d)."""

    ensemble_model: EnsembleModel
    y0: Array
    payoff: Payoff

    def switch_times(self) -> np.ndarray:
        """Return the ends of the span, and the times at which the model or a payoff jumps."""
        time_dependent = [
            function
            for function in (self.payoff.running, self.payoff.at_stop)
            if function is not None
        ]
        return switch_times(self.ensemble_model, time_dependent)


@dataclass
class Tally:
    """The number of steps that an estimate has taken over all paths, and its progress bar."""

    bar: Bar
    spent: float = 0.0


@dataclass
class Sampler:
    """Builds and caches the levels of one problem, and draws their samples.

    Attributes:
        grouped: Whether samples are summed in groups, as finite differences require.
        corners: For each chunk of paths so far, the bounding box of its final states, (2, d).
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
        """Return a sampler for a slightly shifted ``problem``. All such samplers share their
        noise."""
        schedule = self.schedule.moved_to(problem.switch_times())
        return Sampler(*problem, schedule, self.seed, self.runner, self.tally, grouped=True)

    def level(self, depth: int, base: bool) -> Level:
        if (depth, base) not in self._levels:
            self._levels[depth, base] = self._build_level(depth, base)
        return self._levels[depth, base]

    def _build_level(self, depth: int, base: bool) -> Level:
        model = self.ensemble_model
        clock = self.schedule.clock(depth)
        effects = model.builder.effects(clock.dt, weighted=True)
        fine = model.scheme(clock.dt, None, effects)
        coarse = None if base else model.scheme(2 * clock.dt, None, effects)
        noise_shape = model.treated.noise_shape
        program = Payoffs(
            fine, coarse, noise_shape.channels, clock, self.payoff, noise_shape.square_diagonal
        )
        program_steps = clock.steps if base else clock.steps // 2

        # A state holds the "active" flag, and then for the fine and the coarse path: the payoff
        # earned so far in each case, followed by the scheme's state, which begins with z.
        xp = namespace(self.y0)
        cases, d, width = len(self.payoff.terminals), self.y0.shape[1], fine.layout.width
        parts = [like([1.0], self.y0)]
        earned = like(np.zeros(cases), self.y0)
        for scheme in [fine] if coarse is None else [fine, coarse]:
            parts += [earned, scheme.start(float(clock.edges[0]), self.y0)[0]]
        start_in_graph = xp.concatenate(parts)
        start = to_numpy(start_in_graph)[:, None]
        z_rows = [slice(k, k + d) for k in range(1 + cases, len(start), cases + width)]

        trial = Trial.of(model.treated.probes, start, z_rows, program_steps)
        backend, trained = model.backend(program, trial)
        # The levels must be independent, so each gets its own stream of random numbers.
        stream = 2 * clock.steps.bit_length() + base
        job = _Job(
            backend=backend,
            start=start,
            z_rows=z_rows[0],
            scheme_rows=slice(1 + cases, 1 + cases + width),
            steps=program_steps,
            clock=clock,
            noise=Noise.from_seed(self.seed)._replace(stream=stream),
            stops=bool(model.builder.stops),
            differentiates=model.host.differentiates,
            grouped=self.grouped,
        )
        inputs = xp.concatenate([trained, start_in_graph]) if job.differentiates else start_in_graph
        return Level(depth, base, job, inputs, fine)

    def draw(self, wanted: list[tuple[Level, int]]) -> None:
        """Draw samples until each level has the number of samples that it is paired with."""
        missing = [(level, range(level.moments.count, count)) for level, count in wanted]
        # About 32 tasks balance the load. More are wasteful, as scheduling one takes milliseconds.
        task_work = min(
            _MAX_TASK_NANOSECONDS, sum(level.job.work(len(paths)) for level, paths in missing) / 32
        )
        tasks = []
        for level, paths in missing:
            size = level.job.chunk * max(1, int(task_work / level.job.work(level.job.chunk)))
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
        # The check may raise. Any warning that it returns is dropped, because a warning about one
        # coarse level does not apply to the whole estimate.
        for level, _ in wanted:
            level.scheme.check(summaries[id(level)])
