"""Simulating an ensemble of paths, and keeping them at chosen times."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import check_output_size, check_step_count
from .._arrays import (
    beside,
    copy,
    detach,
    float_view,
    is_tensor,
    like,
    namespace,
    new_result,
    on_host,
    to_numpy,
)
from .._display import progress_bar
from .._errors import warn
from .._find.probes import SAMPLED_PATHS, SAMPLED_TIMES, Visits
from .._kernel.random_numbers import Noise
from .._types import Array
from .event_log import joined_times
from .execution import ExecutorArgument, Runner
from .grid import Grid, as_normals, lie_between_steps, read_increments, read_save_at
from .job import Job, Solved, Task, trial_of
from .model import EnsembleModel
from .programs import Paths, adaptive_steps

Values = TypeVar("Values")
"""``np.ndarray`` or ``torch.Tensor``."""
Result = TypeVar("Result")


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
        event_counts: How often each path had each event, (paths, events); None without ``events``.
        event_times: For each event, the times at which each path had it, (paths, the largest
            count), padded with infinity; None without ``events``.
    """

    ts: Values
    ys: Values
    steps: Values
    stop_times: Values | None
    nonfinite: int
    seed: int
    pushed: Values | None = None
    event_counts: Values | None = None
    event_times: tuple[Values, ...] | None = None

    def __repr__(self) -> str:
        times, paths, d = self.ys.shape  # type: ignore[attr-defined]
        return (
            f"Ensemble({paths:,} paths in {d} dimensions at {times} times, "
            f"{to_numpy(self.steps).mean():.6g} steps a path, {self.nonfinite} non-finite)"
        )


@dataclass(frozen=True)
class Options:
    """The keywords of ``simulate`` that both hosts pass on."""

    save_at: ArrayLike | None
    dW: ArrayLike | None
    method: str | None
    adaptive: bool
    executor: ExecutorArgument
    progress: bool | None


class Simulation:
    """An ensemble from the start ``y0``, (1, d) or (paths, d), whose arrays the results are like.

    Attributes:
        starts, trained: All that the paths depend on, in any graph: their first states, and the
            back end's trained values.
    """

    def __init__(
        self,
        ensemble_model: EnsembleModel,
        grid: Grid,
        paths: int,
        seed: int,
        options: Options,
        y0: Array,
    ) -> None:
        treated, self._runner = ensemble_model.treated, Runner(options.executor)
        self._treated, self._paths, self._seed, self._y0 = treated, paths, seed, y0
        model, channels, self._progress = treated.probes.model, treated.channels, options.progress
        check_step_count(grid.steps, grid.dt)
        times, d = read_save_at(options.save_at, grid), y0.shape[1]
        check_output_size(
            (len(times), paths, d), "Keep fewer times with save_at=, or use expectation."
        )
        dW = None if options.dW is None else read_increments(options.dW, grid, paths, channels)
        method = options.method or (None if options.adaptive else "euler")
        refines = options.adaptive and treated.drift.jumps
        refinement = adaptive_steps(grid, dW, times, treated) if refines else None
        self._dW = None if refinement else dW
        effects = ensemble_model.builder.effects(grid.dt, counts_pushes=True)
        scheme = self._scheme = ensemble_model.scheme(
            refinement.shortest if refinement else grid.dt, method, effects
        )
        positions = grid.positions(times)
        interpolates = not refinement and lie_between_steps(positions)
        program = Paths(scheme, channels, grid, refinement, interpolates)

        y0 = like(y0, model.start)
        y0 = namespace(y0).broadcast_to(y0, (paths, d)) if model.fixed_rows else y0
        self.starts = program.starts(y0)
        self._starts = to_numpy(self.starts).copy()
        trial = trial_of(program, self._starts, treated.probes)
        backend, self.trained = ensemble_model.backend(
            program, trial, paths, bool(refinement), scheme.moves
        )
        noise = Noise.from_seed(seed)
        self._job = Job(
            backend=backend,
            grid=grid,
            save_at=times,
            positions=positions,
            noise=noise if dW is None else noise.starting_at(grid.t0),
            adaptive=bool(refinement),
            own_rows=program.scheme_columns,
            layout=replace(scheme.layout, axis_picks=None),
            events=len(ensemble_model.interruptions.events),
            template=_in_numpy_if_on_host(new_result((0,), self._y0)),
        )
        columns = len(trial.start) + (0 if self._runner.shares_memory else len(times) * d)
        parts = self._runner.split(backend, paths, grid.steps * (12 if refinement else 1), columns)
        self._parts = [slice(0, paths)] if model.fixed_rows else parts

    def run(self) -> tuple[Ensemble[Any], Callable[[], Visits]]:
        """The ensemble, and a function that gives a sample of its paths."""
        ensemble = self._run()
        return ensemble, lambda: self._sample(ensemble)

    def _run(self) -> Ensemble[Any]:
        job, paths, y0, grid = self._job, self._paths, detach(self._y0), self._job.grid
        times, d = job.save_at, y0.shape[1]
        ys, counted = new_result((len(times), paths, d), y0), job.adaptive or job.stops
        steps = np.empty(paths, int) if counted else np.broadcast_to(grid.steps, paths)
        parts, in_place = [], self._runner.shares_memory
        tasks = (self._task(part, ys[:, part] if in_place else None) for part in self._parts)
        for part, solved in self._solved(job.forward, tasks):
            if solved.values is not None:
                ys[:, part] = like(solved.values, ys)
            if solved.steps is not None:
                steps[part] = solved.steps
            memory = {name: copy(each) for name, each in solved.memory.items()}
            parts.append(solved._replace(values=None, steps=None, memory=memory))
        ys = like(ys, y0)  # a dtype that no kernel writes, such as float16
        if times[0] == grid.t0:
            ys[0] = y0
        if message := self._scheme.check([x.summary for x in parts if x.summary is not None]):
            warn(message)
        if nonfinite := sum(part.nonfinite for part in parts):
            warn(
                f"{nonfinite:,} of {paths:,} paths became non-finite (NaN or infinite), and are so "
                "in the result. Use a smaller step, or check where the model is undefined."
            )
        if not is_tensor(ys):
            return Ensemble(
                times, ys, steps, nonfinite=nonfinite, seed=self._seed, **_records(job, parts, ys)
            )
        counts = beside(steps if counted else steps[:1], ys).expand(paths)
        return Ensemble(
            like(times, ys),
            ys,
            counts,
            nonfinite=nonfinite,
            seed=self._seed,
            **_records(job, parts, ys),
        )

    def _sample(self, run: Ensemble[Any]) -> Visits:
        """The first few paths of a ``run``, at times all over the span; and its extreme states."""
        grid, whole = self._job.grid, self._treated.probes.model.fixed_rows
        times = np.array(
            [grid.time(float(n)) for n in range(0, grid.steps, -(-grid.steps // SAMPLED_TIMES))]
        )
        task = self._task(slice(0, self._paths if whole else min(self._paths, SAMPLED_PATHS)), None)
        job = replace(self._job, save_at=times, positions=grid.positions(times), events=0)
        visits = Visits(times, to_numpy(job.forward(task).values))
        kept = run.ys[:: -(-len(run.ys) // 4)], run.ys[-1:]
        states = np.concatenate([to_numpy(each).reshape(-1, run.ys.shape[-1]) for each in kept])
        return visits if whole else visits.with_extremes(states)

    def pull_back(self, of_ys: Array, of_pushed: Array | None) -> tuple[np.ndarray, np.ndarray]:
        """After :meth:`run`, from the weights of its results to the gradients by ``starts`` and
        by ``trained``."""
        of_ys = _in_numpy_if_on_host(of_ys)
        pushes = None if of_pushed is None else to_numpy(of_pushed)
        tasks = (
            (self._task(part, of_ys[:, part]), None if pushes is None else pushes[part])
            for part in self._parts
        )
        of_starts, of_trained = np.zeros(self._starts.shape), np.zeros(len(self.trained))
        for part, (own, shared) in self._solved(self._job.backward, tasks):
            if len(of_starts) > 1:
                of_starts[part] = own
            else:
                of_starts += own.sum(0)
            of_trained += shared
        return of_starts, of_trained

    def _task(self, part: slice, values: Array | None) -> Task:
        given = () if self._dW is None else (as_normals(self._dW[:, part], self._job.grid),)
        starts = self._starts if len(self._starts) == 1 else self._starts[part]
        return Task(range(part.start, part.stop), starts, given, values)

    def _solved(
        self, job: Callable[[Any], Result], tasks: Iterator[object]
    ) -> Iterator[tuple[slice, Result]]:
        calls = ((job, task) for task in tasks)
        results = self._runner.map(self._job.backend, calls if len(self._parts) > 1 else [*calls])
        with progress_bar(self._paths, "path", self._progress) as bar:
            for part, result in zip(self._parts, results, strict=True):
                yield part, result
                bar.update(part.stop - part.start)


def _in_numpy_if_on_host(values: Array) -> Array:
    """A worker then needs no torch, and is sent only its own slice."""
    return float_view(values) if on_host(values) else values


def _records(job: Job, parts: list[Solved], ys: Array) -> dict[str, Any]:
    """What the effects have recorded, as fields of the :class:`Ensemble`."""
    t0 = job.grid.t0
    memory = {
        name: namespace(first).concatenate([part.memory[name] for part in parts])
        for name, first in parts[0].memory.items()
    }

    def as_times(values: np.ndarray) -> Array:
        return like(values, ys) if is_tensor(ys) else values

    records: dict[str, Any] = {"stop_times": None}
    if "stop_time" in memory:
        alive, elapsed = (to_numpy(memory[name])[:, 0] for name in ("alive", "stop_time"))
        records["stop_times"] = as_times(np.where(alive > 0, np.inf, t0 + elapsed))
    if "pushed" in memory:
        records["pushed"] = like(memory["pushed"], ys).reshape(ys.shape[1], 2, -1).swapaxes(1, 2)
    if job.events:
        tables = joined_times([part.event_times for part in parts])
        counts = np.stack([np.isfinite(table).sum(1) for table in tables], -1)
        records["event_counts"] = beside(counts, ys)
        records["event_times"] = tuple(as_times(table + t0 if t0 else table) for table in tables)
    return records
