"""Simulating an ensemble of paths, and keeping them at chosen times."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from .. import _tolerances as tolerances
from .._arguments import check_output_size
from .._arrays import is_tensor, like, namespace, to_numpy
from .._declarations import StopArgument
from .._errors import warn
from .._results.display import progress_bar
from .._treat.paths import check_region
from .._types import A, Array, Real
from . import programs
from .backends import Backend
from .execution import ExecutorArgument, Runner, chunk_size, integrate_steps
from .grid import Grid, adaptive_steps, as_normals, read_increments, read_save_at
from .model import EnsembleModel
from .programs import Paths
from .random_numbers import Noise, uniforms

Values = TypeVar("Values")
"""``np.ndarray`` or ``torch.Tensor``."""


@dataclass(frozen=True, repr=False)
class Ensemble(Generic[Values]):
    """The result of ``simulate``, in the host's own arrays.

    Attributes:
        ts: The times kept, (times,).
        ys: The paths at those times, (times, paths, d). A stopped path stays where it stopped.
        steps: The steps that each path took, (paths,).
        stop_times: When each path reached ``stop``, or infinity; None without ``stop``.
        nonfinite: How many paths became NaN or infinite.
        seed: The seed that gives these paths again.
        pushed: The total push of each coordinate's lower and upper wall, (paths, d, 2); None
            without ``reflect``.
    """

    ts: Values
    ys: Values
    steps: Values
    stop_times: Values | None
    nonfinite: int
    seed: int
    pushed: Values | None = None

    def __repr__(self) -> str:
        times, paths, d = self.ys.shape  # type: ignore[attr-defined]
        return (
            f"Ensemble({paths:,} paths in {d} dimensions at {times} times, "
            f"{to_numpy(self.steps).mean():.6g} steps a path, {self.nonfinite} non-finite)"
        )


@dataclass(frozen=True)
class _Task:
    first: int
    count: int
    starts: np.ndarray
    given: Array | None


class _Solved(NamedTuple):
    kept: Array
    steps: np.ndarray | None
    stopped: np.ndarray | None
    pushed: Array
    nonfinite: int


@dataclass(frozen=True)
class _Job:
    """Solves one task."""

    backend: Backend
    grid: Grid
    save_at: np.ndarray
    noise: Noise
    adaptive: bool
    stops: bool
    walls: bool

    def __call__(self, task: _Task) -> _Solved:
        paths = np.arange(task.first, task.first + task.count)
        uniform = uniforms(paths, self.noise) if self.stops else 0.0
        state = self.backend.array(start_states(task.starts, paths, uniform, self.walls))
        kept, state = (self._adaptive if self.adaptive else self._fixed)(state, paths, task.given)
        xp = namespace(state)
        broken = int((~xp.isfinite(state[programs.Z :]).all(0)).sum())
        steps = to_numpy(state[programs.STEPS]) if self.adaptive or self.stops else None
        stopped = to_numpy(state[programs.STOPPED_AT]) if self.stops else None
        pushed = state[programs.Z + task.starts.shape[1] :]
        return _Solved(xp.swapaxes(xp.stack(kept), 1, 2), steps, stopped, pushed, broken)

    def _fixed(
        self, state: Array, paths: np.ndarray, given: Array | None
    ) -> tuple[list[Array], Array]:
        grid, done, kept = self.grid, 0, []
        seen: dict[int, Array] = {}

        def at(n: int) -> Array:
            nonlocal state, done, seen
            if n not in seen:
                part = None if given is None else given[done:n]
                state = integrate_steps(
                    self.backend, state, paths, range(done, n), self.noise, part, self.stops
                )
                seen = {k: x for k, x in seen.items() if k == n - 1}
                seen[n], done = self.backend.observe(grid.time(n), state), n
            return seen[n]

        for n, way in map(grid.locate, self.save_at.tolist()):
            if way == 0:
                kept.append(at(n))
                continue
            before, after = at(n), at(n + 1)
            if self.stops:  # a path that stops within the step has its end sooner
                stopped = state[programs.STOPPED_AT] - (grid.time(n) - grid.t0)
                length = stopped.clip(tolerances.NEGLIGIBLE, grid.time(n + 1) - grid.time(n))
                way = (way * (grid.time(n + 1) - grid.time(n)) / length).clip(None, 1.0)
            kept.append((1 - way) * before + way * after)
        at(grid.steps)
        return kept, state

    def _adaptive(self, state: Array, paths: np.ndarray, _: object) -> tuple[list[Array], Array]:
        kept = []
        for leg, t in enumerate(np.union1d(self.save_at, [self.grid.t1]).tolist()):
            state[programs.TARGET] = t - self.grid.t0
            going = state[programs.SURVIVAL] >= state[programs.UNIFORM]
            state[programs.ACTIVE] = going & (state[programs.TIME] < state[programs.TARGET])
            noise = self.noise._replace(stream=leg)
            state = integrate_steps(
                self.backend, state, paths, range(2**40), noise, drops_finished=True
            )
            kept.append(self.backend.observe(t, state))
        return kept[: len(self.save_at)], state


def start_states(starts: np.ndarray, paths: np.ndarray, uniform: Real, walls: bool) -> np.ndarray:
    d = starts.shape[1]
    state = np.zeros((programs.Z + d * (3 if walls else 1), len(paths)))
    state[programs.ACTIVE] = state[programs.SURVIVAL] = 1.0
    state[programs.UNIFORM], state[programs.STOPPED_AT], state[programs.PATH] = (
        uniform,
        np.inf,
        paths,
    )
    state[programs.Z : programs.Z + d] = starts.T
    return state


def run_ensemble(
    ensemble_model: EnsembleModel,
    grid: Grid,
    paths: int,
    seed: int,
    result_like: A,
    *,
    save_at: ArrayLike | None,
    dW: ArrayLike | None,
    method: str | None,
    adaptive: bool,
    stop: StopArgument,
    executor: ExecutorArgument,
    progress: bool | None,
) -> Ensemble[A]:
    treated, runner = ensemble_model.treated, Runner(executor)
    model, channels = treated.probes.model, treated.noise.channels
    times, d = read_save_at(save_at, grid), model.start.shape[1]
    check_output_size((len(times), paths, d), "Keep fewer times with save_at=, or use expectation.")
    dW = None if dW is None else read_increments(dW, grid, paths, channels)
    method = method or (None if adaptive else "euler")
    refinement = adaptive_steps(grid, dW, times, treated) if adaptive and treated.jumps else None
    scheme = ensemble_model.scheme(refinement.shortest if refinement else grid.dt, method)
    barriers = ensemble_model.barriers(stop)
    program = Paths(scheme, channels, grid.t0, grid.t1 - grid.t0, grid.dt, barriers, refinement)

    starts = to_numpy(scheme.change.transformed(grid.t0, model.start))
    starts = starts if len(starts) == paths else starts[:1]
    walled = scheme.walls is not None
    first = start_states(starts[:1], np.arange(1), 0.5, walled)
    first[programs.TARGET] = grid.t1 - grid.t0
    trial = ensemble_model.trial_states(first, [slice(programs.Z, programs.Z + d)])
    moving = scheme.moves or any(callable(each.switch.offset) for each in barriers)
    backend = ensemble_model.backend(
        program, trial, (grid.t1, grid.steps), refinement is not None, moving
    )
    job = _Job(
        backend, grid, times, Noise.from_seed(seed), refinement is not None, bool(barriers), walled
    )

    size = chunk_size(backend, grid.steps * (12 if refinement else 1), len(first) + len(times) * d)
    size = paths if model.fixed_rows else _balanced(paths, size, runner.workers(backend))
    bounds = [(n, min(n + size, paths)) for n in range(0, paths, size)]

    def task(low: int, high: int) -> _Task:
        given = None if dW is None or refinement else as_normals(dW[:, low:high], grid)
        return _Task(low, high - low, starts if len(starts) == 1 else starts[low:high], given)

    shape = len(times), paths, d
    ys = _empty(shape, result_like)
    pushed = _empty((paths, d, 2), result_like) if walled else None
    steps = np.empty(paths, int) if refinement or barriers else np.broadcast_to(grid.steps, paths)
    stop_times, nonfinite = np.empty(paths) if barriers else None, 0
    with progress_bar(paths, "path", progress) as bar:
        results = runner.map(backend, ((job, task(*each)) for each in bounds))
        for (low, high), (kept, taken, stopped, pushes, broken) in zip(
            bounds, results, strict=True
        ):
            ys[:, low:high] = like(kept, ys)
            if taken is not None:
                steps[low:high] = taken
            if stop_times is not None and stopped is not None:
                stop_times[low:high] = grid.t0 + stopped
            if pushed is not None:
                pushed[low:high] = like(pushes.T.reshape(-1, 2, d), ys).swapaxes(1, 2)
            nonfinite += broken
            bar.update(high - low)
    if times[0] == grid.t0:
        ys[0] = like(model.start if len(starts) > 1 else model.start[0], ys)
    if scheme.walls is not None:
        ys[...] = like(scheme.walls.between(ys), ys)
    if nonfinite:
        warn(
            f"{nonfinite:,} of {paths:,} paths became non-finite (NaN or infinite), and are so in "
            "the result. Use a smaller step, or check where the model is undefined."
        )
    check_region(treated, ys)
    if is_tensor(ys):
        xp = namespace(ys)
        counts = xp.tensor(steps if steps.strides[0] else steps[:1], device=ys.device).expand(paths)
        ends = None if stop_times is None else like(stop_times, ys)
        return cast(
            Ensemble[A], Ensemble(like(times, ys), ys, counts, ends, nonfinite, seed, pushed)
        )
    return cast(Ensemble[A], Ensemble(times, ys, steps, stop_times, nonfinite, seed, pushed))


def _empty(shape: tuple[int, ...], template: Array) -> Any:
    return template.new_empty(shape) if is_tensor(template) else np.empty(shape, template.dtype)


def _balanced(paths: int, size: int, workers: int) -> int:
    """A task size that gives each worker an equal share."""
    tasks = math.ceil(paths / size / workers) * workers
    return math.ceil(paths / tasks / 128) * 128 if size >= 128 else size
