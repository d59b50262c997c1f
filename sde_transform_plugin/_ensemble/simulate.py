"""Simulate many paths, and keep their states at chosen times.

This is the part of ``simulate`` that torchsde and sdeint models share. :class:`Simulation` builds
the *program* that defines one step and chooses a back end to run it. It then splits the paths into
batches called *tasks*, runs those, and assembles the :class:`Ensemble` that the user gets.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import check_output_size, check_step_count
from .._arrays import (
    copy,
    detach,
    float_view,
    is_tensor,
    like,
    namespace,
    new_result,
    on_host,
    to_device_of,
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
    """The result of ``simulate``: the simulated paths, and what happened along them.

    The arrays are torch tensors for a torchsde model, and NumPy arrays for an sdeint model.

    Attributes:
        ts: The saved times, with shape (times,).
        ys: The states at those times, with shape (times, paths, d). A stopped path keeps the state
            at which it stopped.
        steps: The number of steps that each path took, with shape (paths,).
        stop_times: The time at which each path reached ``stop``, or infinity if it never did, with
            shape (paths,). None if ``stop`` was not given.
        nonfinite: The number of paths that became NaN or infinite.
        seed: The seed that reproduces these paths.
        pushed: The total distance by which the reflecting walls pushed each coordinate, with shape
            (paths, d, 2). The last axis is for the lower and the upper wall. None if ``reflect``
            was not given.
        event_counts: How many times each event occurred on each path, with shape (paths, events).
            None if ``events`` was not given.
        event_times: One array for each event, with the times at which the event occurred on each
            path. Its shape is (paths, largest count), and unused entries are infinite. None if
            ``events`` was not given.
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
    """The keywords of ``simulate`` that both adapters pass on unchanged."""

    save_at: ArrayLike | None
    dW: ArrayLike | None
    method: str | None
    adaptive: bool
    executor: ExecutorArgument
    progress: bool | None


class Simulation:
    """One simulation from ``y0``, (1, d) or (paths, d). The results have the array type of ``y0``.

    Attributes:
        starts: The initial states, (1 or paths, columns), in the autograd graph if there is one.
        trained: The flat vector of the model's values that require a gradient, in the same graph.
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
        self._runner = Runner(options.executor)
        self._treated = treated = ensemble_model.treated
        self._paths = paths
        self._seed = seed
        self._y0 = y0
        self._progress = options.progress
        model, channels = treated.probes.model, treated.channels
        d = y0.shape[1]

        # Check the arguments.
        check_step_count(grid.steps, grid.dt)
        times = read_save_at(options.save_at, grid)
        check_output_size(
            (len(times), paths, d), "Keep fewer times with save_at=, or use expectation."
        )
        dW = None if options.dW is None else read_increments(options.dW, grid, paths, channels)

        # Build the program. Steps adapt only if the drift has jumps to adapt to.
        method = options.method or (None if options.adaptive else "euler")
        adapts = options.adaptive and treated.drift.jumps
        adaptive = adaptive_steps(grid, dW, times, treated) if adapts else None
        self._dW = None if adaptive else dW
        effects = ensemble_model.builder.effects(grid.dt, counts_pushes=True)
        scheme = self._scheme = ensemble_model.scheme(
            adaptive.shortest if adaptive else grid.dt, method, effects
        )
        positions = grid.positions(times)
        interpolates = not adaptive and lie_between_steps(positions)
        program = Paths(scheme, channels, grid, adaptive, interpolates)

        # Choose the back end, and split the paths into tasks.
        y0 = like(y0, model.start)
        y0 = namespace(y0).broadcast_to(y0, (paths, d)) if model.fixed_rows else y0
        self.starts = program.starts(y0)
        self._starts = to_numpy(self.starts).copy()
        trial = trial_of(program, self._starts, treated.probes)
        backend, self.trained = ensemble_model.backend(
            program, trial, paths, bool(adaptive), scheme.moves
        )
        noise = Noise.from_seed(seed)
        self._job = Job(
            backend=backend,
            grid=grid,
            save_at=times,
            positions=positions,
            noise=noise if dW is None else noise.starting_at(grid.t0),
            adaptive=bool(adaptive),
            own_rows=program.scheme_columns,
            layout=replace(scheme.layout, axis_picks=None),
            events=len(ensemble_model.interruptions.events),
            template=_in_numpy_if_on_host(new_result((0,), self._y0)),
        )
        # A task holds each path's state, and also its outputs if it cannot write them in place.
        columns = len(trial.start) + (0 if self._runner.shares_memory else len(times) * d)
        estimated_steps = grid.steps * (12 if adaptive else 1)
        parts = self._runner.split(backend, paths, estimated_steps, columns)
        self._parts = [slice(0, paths)] if model.fixed_rows else parts

    def run(self) -> tuple[Ensemble[Any], Callable[[], Visits]]:
        """Return the ensemble, and a function that samples the states that its paths visited."""
        ensemble = self._run()
        return ensemble, lambda: self._sample(ensemble)

    def _run(self) -> Ensemble[Any]:
        job, paths = self._job, self._paths
        grid, times = job.grid, job.save_at
        y0 = detach(self._y0)
        ys = new_result((len(times), paths, y0.shape[1]), y0)
        counts_steps = job.adaptive or job.stops
        steps = np.empty(paths, int) if counts_steps else np.broadcast_to(grid.steps, paths)
        results = []
        in_place = self._runner.shares_memory
        tasks = (self._task(part, ys[:, part] if in_place else None) for part in self._parts)
        for part, solved in self._run_tasks(job.forward, tasks):
            if solved.values is not None:
                ys[:, part] = like(solved.values, ys)
            if solved.steps is not None:
                steps[part] = solved.steps
            memory = {name: copy(values) for name, values in solved.memory.items()}
            results.append(solved._replace(values=None, steps=None, memory=memory))
        ys = like(ys, y0)  # y0 may have a dtype that kernels cannot write, such as float16
        if times[0] == grid.t0:
            ys[0] = y0
        if message := self._scheme.check(
            [solved.summary for solved in results if solved.summary is not None]
        ):
            warn(message)
        if nonfinite := sum(solved.nonfinite for solved in results):
            warn(
                f"{nonfinite:,} of {paths:,} paths became non-finite (NaN or infinite), and are so "
                "in the result. Use a smaller step, or check where the model is undefined."
            )
        if not is_tensor(ys):
            return Ensemble(
                times,
                ys,
                steps,
                nonfinite=nonfinite,
                seed=self._seed,
                **_effect_fields(job, results, ys),
            )
        counts = to_device_of(steps if counts_steps else steps[:1], ys).expand(paths)
        return Ensemble(
            like(times, ys),
            ys,
            counts,
            nonfinite=nonfinite,
            seed=self._seed,
            **_effect_fields(job, results, ys),
        )

    def _sample(self, ensemble: Ensemble[Any]) -> Visits:
        """Return visited states, so that the caller can check them for overlooked jumps.

        The first few paths are solved again and saved at times spread over the span. The extreme
        states of the ``ensemble`` are added, unless the model needs its whole batch in each call.
        """
        grid = self._job.grid
        needs_all_rows = self._treated.probes.model.fixed_rows
        step_stride = -(-grid.steps // SAMPLED_TIMES)  # This division rounds up.
        times = np.array([grid.time(float(n)) for n in range(0, grid.steps, step_stride)])
        task = self._task(
            slice(0, self._paths if needs_all_rows else min(self._paths, SAMPLED_PATHS)), None
        )
        job = replace(self._job, save_at=times, positions=grid.positions(times), events=0)
        visits = Visits(times, to_numpy(job.forward(task).values))
        # Look for extreme states at up to four of the saved times, and at the last one.
        time_stride = -(-len(ensemble.ys) // 4)
        kept = ensemble.ys[::time_stride], ensemble.ys[-1:]
        states = np.concatenate([to_numpy(ys).reshape(-1, ensemble.ys.shape[-1]) for ys in kept])
        return visits if needs_all_rows else visits.with_extremes(states)

    def pull_back(
        self, ys_gradient: Array, pushed_gradient: Array | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradients with respect to ``starts`` and ``trained``, after :meth:`run`.

        The arguments are the gradients with respect to the ensemble's ``ys`` and ``pushed``.
        """
        ys_gradient = _in_numpy_if_on_host(ys_gradient)
        pushes = None if pushed_gradient is None else to_numpy(pushed_gradient)
        tasks = (
            (self._task(part, ys_gradient[:, part]), None if pushes is None else pushes[part])
            for part in self._parts
        )
        starts_gradient, trained_gradient = (
            np.zeros(self._starts.shape),
            np.zeros(len(self.trained)),
        )
        for part, (task_starts, task_trained) in self._run_tasks(self._job.backward, tasks):
            if len(starts_gradient) > 1:
                starts_gradient[part] = task_starts
            else:
                starts_gradient += task_starts.sum(0)
            trained_gradient += task_trained
        return starts_gradient, trained_gradient

    def _task(self, part: slice, values: Array | None) -> Task:
        given = () if self._dW is None else (as_normals(self._dW[:, part], self._job.grid),)
        starts = self._starts if len(self._starts) == 1 else self._starts[part]
        return Task(range(part.start, part.stop), starts, given, values)

    def _run_tasks(
        self, run_task: Callable[[Any], Result], tasks: Iterator[object]
    ) -> Iterator[tuple[slice, Result]]:
        """Run the tasks with a progress bar, and yield each task's slice of paths and result."""
        calls = ((run_task, task) for task in tasks)
        results = self._runner.map(self._job.backend, calls if len(self._parts) > 1 else [*calls])
        with progress_bar(self._paths, "path", self._progress) as bar:
            for part, result in zip(self._parts, results, strict=True):
                yield part, result
                bar.update(part.stop - part.start)


def _in_numpy_if_on_host(values: Array) -> Array:
    """Return a NumPy view of a CPU tensor. A worker is then sent only its slice, and needs no
    torch."""
    return float_view(values) if on_host(values) else values


def _effect_fields(job: Job, results: list[Solved], ys: Array) -> dict[str, Any]:
    """Return the :class:`Ensemble` fields for stops, walls and events, joined over all tasks."""
    t0 = job.grid.t0
    memory = {
        name: namespace(first).concatenate([solved.memory[name] for solved in results])
        for name, first in results[0].memory.items()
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
        tables = joined_times([solved.event_times for solved in results])
        counts = np.stack([np.isfinite(table).sum(1) for table in tables], -1)
        records["event_counts"] = to_device_of(counts, ys)
        records["event_times"] = tuple(as_times(table + t0 if t0 else table) for table in tables)
    return records
