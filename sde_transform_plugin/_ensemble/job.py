"""Solve one task of ``simulate``, or backpropagate through it.

A *task* is a batch of consecutive paths that one worker solves. States are arrays (rows, paths).
Their first rows hold bookkeeping such as ``ACTIVE`` and ``TIME`` (see ``programs``). Then follows
the state of the *scheme*, which takes the steps: the d coordinates, and the path's *memory*, which
is what stops, walls and events record, such as the stopping time, or the total distance by which
walls have pushed the path ("pushed").
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from .._arrays import like, namespace, new_result, to_numpy
from .._find.probes import Probes
from .._kernel.random_numbers import Noise
from .._kernel.steps import Saves, Steps
from .._treat.effects.layout import Layout, summary_of
from .._types import Array
from .backends import Backend, Reversible
from .event_log import EventLog
from .execution import integrate_steps, outputs_at, sweep_back
from .grid import Grid
from .programs import ACTIVE, PATH, STEPS, TARGET, TIME, Paths
from .tracing import Trial


class Task(NamedTuple):
    """A batch of paths of a simulation.

    Attributes:
        paths: The numbers of the paths.
        starts: Their initial states from :meth:`Paths.starts`, (paths, columns) or (1, columns).
            Transposed, they fill the rows of the state below the bookkeeping rows.
        given: A tuple that holds the user's Brownian increments as standard normal draws,
            (steps, paths, Brownian motions). It is empty if the noise is to be generated.
        values: The task's slice of the result, (times, paths, d), to write into. It is None if the
            task must return its values instead, as in another process. In a backward pass it holds
            the gradient with respect to that slice.
    """

    paths: range
    starts: np.ndarray
    given: tuple[Array, ...]
    values: Array | None


class Solved(NamedTuple):
    """The results of a task.

    Attributes:
        values: The saved states, (times, paths, d), or None if they were written to
            ``Task.values``.
        steps: The number of steps of each path, or None if all paths took every step of the grid.
        memory: The parts of the paths' memory that the user gets, by name. Each part is an array
            (paths, entries of that part).
        summary: The :func:`summary_of` the final states, if there are events.
        event_times: For each event, the elapsed times at which it occurred, (paths, largest count).
        nonfinite: The number of paths that ended as NaN or infinity.
    """

    values: Array | None
    steps: np.ndarray | None
    memory: dict[str, Array]
    summary: np.ndarray | None
    event_times: list[np.ndarray]
    nonfinite: int


_REPORTED_MEMORY = "alive", "stop_time", "pushed"


@dataclass(frozen=True)
class Job:
    """Solves the tasks of one simulation.

    Only ``backend``, which runs the steps, can hold a reference to the user's model. A compiled
    back end holds none, so a compiled job can be sent to any executor.

    Attributes:
        save_at, positions: The times to save, and the same times counted in steps.
        own_rows: The rows of a state that hold the scheme's state.
        layout: How the scheme's state divides into coordinates and memory.
        events: The number of the user's events.
        template: An empty array with the type, dtype and device of the result.
    """

    backend: Backend
    grid: Grid
    save_at: np.ndarray
    positions: np.ndarray
    noise: Noise
    adaptive: bool
    own_rows: slice
    layout: Layout
    events: int
    template: Array

    @property
    def stops(self) -> bool:
        """Whether paths can end early."""
        return self.layout.columns_of("alive") is not None

    def forward(self, task: Task) -> Solved:
        layout = self.layout
        log = EventLog()
        values = task.values
        if values is None:
            values = new_result((len(self.save_at), len(task.paths), layout.d), self.template)
        start, steps = self._start_and_steps(task, values)
        steps = steps._replace(log=log if self.events else None)
        with self.backend.for_task(task.starts[:, : layout.d], steps) as backend:
            if self.adaptive:
                state = self._integrate_adaptively(backend, start, steps, values)
            else:
                state = integrate_steps(backend, start, steps, self.stops)
        scheme_state = state[self.own_rows].T
        z, memory = layout.split(scheme_state)
        return Solved(
            values=values if task.values is None else None,
            steps=to_numpy(state[STEPS]) if self.adaptive or self.stops else None,
            memory={name: memory[name] for name in _REPORTED_MEMORY if name in memory},
            summary=summary_of(scheme_state) if self.events else None,
            event_times=log.times(task.paths, self.events),
            nonfinite=int((~namespace(z).isfinite(z).all(1)).sum()),
        )

    def backward(self, request: tuple[Task, np.ndarray | None]) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradients with respect to a task's starts and the trained parameters.

        ``request`` holds the task, whose ``values`` are the gradient with respect to
        ``Ensemble.ys``, and the gradient with respect to ``Ensemble.pushed``, (paths, d, 2), or
        None. The results have the shapes (paths, columns) and (trained values,).
        """
        task, pushed_gradient = request
        layout = self.layout
        assert task.values is not None
        start, steps = self._start_and_steps(task, task.values)
        final_gradient = np.zeros(start.shape)
        if pushed_gradient is not None:
            pushed = final_gradient[self.own_rows][layout.columns_of("pushed")]
            pushed[:] = pushed_gradient.transpose(2, 1, 0).reshape(pushed.shape)
        reversible = cast(Reversible, self.backend)
        # The parameters' gradient accumulates here in partial sums, along the last axis.
        sums = np.zeros((1, reversible.trained, reversible.lanes))
        with self.backend.for_task(task.starts[:, : layout.d], steps) as backend:
            start_gradient = sweep_back(backend, start, steps, backend.array(final_gradient), sums)
        return to_numpy(start_gradient[self.own_rows.start :]).T, sums[0].sum(-1)

    def _start_and_steps(self, task: Task, values: Array) -> tuple[Array, Steps]:
        grid = self.grid
        paths = np.arange(task.paths.start, task.paths.stop)
        state = self.backend.array(start_states(task.starts, paths, self.own_rows.start))
        saves = Saves(self.positions, values)
        return state, Steps(
            paths, range(grid.steps), self.noise, task.given, saves, task.paths.start
        )

    def _integrate_adaptively(
        self, backend: Backend, state: Array, steps: Steps, values: Array
    ) -> Array:
        """Solve with adaptive steps, from each saved time to the next, and return the final
        state."""
        grid = self.grid
        for interval, t in enumerate(np.union1d(self.save_at, [grid.t1]).tolist()):
            state[TARGET] = t - grid.t0
            alive = self.layout.split(state[self.own_rows].T)[1].get("alive")
            unfinished = state[TIME] < state[TARGET]
            state[ACTIVE] = unfinished if alive is None else unfinished & (alive[:, 0] > 0)
            noise = self.noise._replace(stream=self.noise.stream + interval)
            # The number of steps is not known in advance: they go on until no path is active.
            endless = Steps(steps.paths, range(2**40), noise, log=steps.log)
            state = integrate_steps(backend, state, endless, drops_finished=True)
            if interval < len(values):
                values[interval] = like(outputs_at(backend, (t - grid.t0) / grid.dt, state), values)
        return state


def start_states(starts: np.ndarray, paths: np.ndarray, first_row: int) -> np.ndarray:
    """Return initial states (rows, paths), with the ``starts`` placed from ``first_row`` on."""
    state = np.zeros((first_row + starts.shape[1], len(paths)))
    state[ACTIVE] = 1.0
    state[PATH] = paths
    state[first_row:] = starts.T
    return state


def trial_of(program: Paths, starts: np.ndarray, probes: Probes) -> Trial:
    """Return the trial states on which the compiled program is compared with the model."""
    grid = program.grid
    # One path is enough, unless the model needs its whole batch in every call.
    count = len(starts) if probes.model.fixed_rows else 1
    state = start_states(starts[:count], np.arange(count), program.first_active)
    state[TARGET] = grid.t1 - grid.t0
    coordinates = slice(program.first_active, program.first_active + program.outputs)
    return Trial.of(probes, state, [coordinates], grid.steps)
