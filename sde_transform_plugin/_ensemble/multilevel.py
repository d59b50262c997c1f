"""Sampling the levels of a multilevel estimate."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from .._arrays import to_numpy
from .._model import Field
from .._results.display import Bar
from .backends import Backend
from .barriers import Barrier
from .execution import Runner, chunk_size, integrate_steps
from .model import EnsembleModel
from .payoffs import Payoffs
from .random_numbers import Noise

_TASK = 1e9
"""The most nanoseconds of work in a task, so that losing one does not hurt."""


class NonFiniteError(ValueError):
    """A sampled payoff is NaN or infinite."""


@dataclass(frozen=True)
class Moments:
    """Of the fine payoff and of the correction: the mean, and the sum of squares about it."""

    count: int = 0
    mean: np.ndarray = field(default_factory=lambda: np.zeros(2))
    squares: np.ndarray = field(default_factory=lambda: np.zeros(2))

    def __add__(self, other: Moments) -> Moments:
        count, gap = self.count + other.count, other.mean - self.mean
        squares = self.squares + other.squares + gap**2 * self.count * other.count / count
        return Moments(count, self.mean + gap * other.count / count, squares)

    @property
    def variance(self) -> np.ndarray:
        return self.squares / max(1, self.count - 1)


@dataclass(frozen=True)
class _Job:
    backend: Backend
    start: np.ndarray
    steps: int
    end: float
    noise: Noise
    stops: bool

    @property
    def chunk(self) -> int:
        return chunk_size(self.backend, self.steps, 4 * len(self.start))

    def work(self, paths: int) -> float:
        """Roughly the nanoseconds that so many paths take."""
        return self.backend.cost * (self.steps + 8) * paths

    def __call__(self, paths: range) -> tuple[Moments, np.ndarray]:
        """The moments of the given paths, and the corners of the box in which they ended."""
        parts = [self._solve(paths[n : n + self.chunk]) for n in range(0, len(paths), self.chunk)]
        return sum((part[0] for part in parts), Moments()), np.concatenate(
            [part[1] for part in parts]
        )

    def _solve(self, paths: range) -> tuple[Moments, np.ndarray]:
        state = self.backend.array(np.repeat(self.start, len(paths), 1))
        ids = np.arange(paths.start, paths.stop)
        state = integrate_steps(
            self.backend, state, ids, range(self.steps), self.noise, drops_finished=self.stops
        )
        payoffs = to_numpy(self.backend.observe(self.end, state))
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
        ends = to_numpy(state[3:])
        return Moments(len(paths), mean, squares), np.stack([ends.min(1), ends.max(1)])


@dataclass
class Level:
    """The payoff at ``steps`` steps, less that at half as many unless this is the base."""

    steps: int
    base: bool
    job: _Job
    moments: Moments = field(default_factory=Moments)

    @property
    def cost(self) -> float:
        """Steps for one sample."""
        return self.steps * (1.0 if self.base else 1.5)


@dataclass
class Sampler:
    """Makes levels and draws their samples.

    Attributes:
        spent: The steps taken so far, over all paths.
        corners: Extreme states that were seen.
    """

    ensemble_model: EnsembleModel
    span: tuple[float, float]
    terminal: Field | None
    running: Field | None
    barriers: tuple[Barrier, ...]
    noise: Noise
    runner: Runner
    bar: Bar
    spent: float = 0.0
    corners: list[np.ndarray] = field(default_factory=list)

    def level(self, steps: int, base: bool) -> Level:
        (t0, t1), ensemble_model = self.span, self.ensemble_model
        dt, treated = (t1 - t0) / steps, ensemble_model.treated
        schemes = [ensemble_model.scheme(h, None) for h in ([dt] if base else [dt, 2 * dt])]
        program = Payoffs(
            schemes[0], None if base else schemes[1], treated.noise.channels,
            t0, dt, self.barriers, self.terminal, self.running,
            treated.noise.square_diagonal or schemes[0].waits == 1,
        )  # fmt: skip
        y0 = treated.probes.model.start[:1]
        weighted = [[1.0, 0.0, *to_numpy(each.change.transformed(t0, y0))[0]] for each in schemes]
        start, size = np.concatenate([[1.0], *weighted])[:, None], len(weighted[0])
        trial = ensemble_model.trial_states(
            start, [slice(k + 2, k + size) for k in range(1, len(start), size)]
        )
        moves = steps if base else steps // 2
        backend = ensemble_model.backend(program, trial, (t1, moves))
        noise = self.noise._replace(stream=2 * steps.bit_length() + base)
        return Level(steps, base, _Job(backend, start, moves, t1, noise, bool(self.barriers)))

    def draw(self, wanted: list[tuple[Level, int]]) -> None:
        """Bring each level up to its number of samples."""
        missing = [(level, range(level.moments.count, count)) for level, count in wanted]
        # Enough tasks to share out evenly, and no more: each costs a scheduler milliseconds.
        each = min(_TASK, sum(level.job.work(len(paths)) for level, paths in missing) / 32)
        tasks = []
        for level, paths in missing:
            size = level.job.chunk * max(1, int(each / level.job.work(level.job.chunk)))
            tasks += [(level, paths[n : n + size]) for n in range(0, len(paths), size)]
        self.bar.total = self.spent + math.fsum(level.cost * len(paths) for level, paths in tasks)
        calls = ((level.job, paths) for level, paths in tasks)
        results = self.runner.map(wanted[0][0].job.backend, calls)
        d = self.ensemble_model.treated.probes.starts.shape[1]
        for (level, paths), (moments, corners) in zip(tasks, results, strict=True):
            level.moments += moments
            self.spent += level.cost * len(paths)
            self.corners.append(corners[:, :d])
            self.bar.update(level.cost * len(paths))
