"""Solving one task of a simulation: some of its paths, forward or back."""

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
    """Some paths of a simulation.

    Attributes:
        starts: What :meth:`Paths.starts` gives for them, (paths or 1, columns).
        given: The normal numbers of their increments, (steps, paths, m), if those are given.
        values: Their part of the result to write into, (times, paths, d); None if the task cannot
            reach the result, and has to return its part. In a backward pass, the gradient by it.
    """

    paths: range
    starts: np.ndarray
    given: tuple[Array, ...]
    values: Array | None


class Solved(NamedTuple):
    """The results of a task.

    Attributes:
        values: The output, (times, paths, d), unless it was written into the task's own array.
        memory: Those parts of the paths' memory that are reported, by name.
        summary: The :func:`summary_of` the last states.
    """

    values: Array | None
    steps: np.ndarray | None
    memory: dict[str, Array]
    summary: np.ndarray | None
    event_times: list[np.ndarray]
    nonfinite: int


_REPORTED = "alive", "stop_time", "pushed"


@dataclass(frozen=True)
class Job:
    """Solves tasks. It holds nothing of the user's model but the back end, so that a compiled job
    can go to any executor.

    Attributes:
        save_at, positions: The times to save, and their positions on the grid.
        own_rows: Those rows of a state, (rows, paths), that hold the scheme's state.
        template: An empty array like the result.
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
        return self.layout.columns_of("alive") is not None

    def forward(self, task: Task) -> Solved:
        layout, log, values = self.layout, EventLog(), task.values
        if values is None:
            values = new_result((len(self.save_at), len(task.paths), layout.d), self.template)
        start, steps = self._begun(task, values)
        steps = steps._replace(log=log if self.events else None)
        with self.backend.for_task(task.starts[:, : layout.d], steps) as backend:
            if self.adaptive:
                state = self._in_adaptive_steps(backend, start, steps, values)
            else:
                state = integrate_steps(backend, start, steps, self.stops)
        own = state[self.own_rows].T
        z, memory = layout.split(own)
        return Solved(
            values=values if task.values is None else None,
            steps=to_numpy(state[STEPS]) if self.adaptive or self.stops else None,
            memory={name: memory[name] for name in _REPORTED if name in memory},
            summary=summary_of(own) if self.events else None,
            event_times=log.times(task.paths, self.events),
            nonfinite=int((~namespace(z).isfinite(z).all(1)).sum()),
        )

    def backward(self, given: tuple[Task, np.ndarray | None]) -> tuple[np.ndarray, np.ndarray]:
        """From a task with the gradient by its ``ys``, and the gradient by its ``pushed``, to the
        gradients by its starts and by the trained values."""
        (task, of_pushed), layout = given, self.layout
        assert task.values is not None
        start, steps = self._begun(task, task.values)
        last = np.zeros(start.shape)
        if of_pushed is not None:
            pushed = last[self.own_rows][layout.columns_of("pushed")]
            pushed[:] = of_pushed.transpose(2, 1, 0).reshape(pushed.shape)
        back = cast(Reversible, self.backend)
        sums = np.zeros((1, back.trained, back.lanes))
        with self.backend.for_task(task.starts[:, : layout.d], steps) as backend:
            first = sweep_back(backend, start, steps, backend.array(last), sums)
        return to_numpy(first[self.own_rows.start :]).T, sums[0].sum(-1)

    def _begun(self, task: Task, values: Array) -> tuple[Array, Steps]:
        paths, grid = np.arange(task.paths.start, task.paths.stop), self.grid
        state = self.backend.array(start_states(task.starts, paths, self.own_rows.start))
        saves = Saves(self.positions, values)
        return state, Steps(
            paths, range(grid.steps), self.noise, task.given, saves, task.paths.start
        )

    def _in_adaptive_steps(
        self, backend: Backend, state: Array, steps: Steps, values: Array
    ) -> Array:
        """Each path steps exactly to each time that is saved."""
        grid = self.grid
        for leg, t in enumerate(np.union1d(self.save_at, [grid.t1]).tolist()):
            state[TARGET] = t - grid.t0
            alive = self.layout.split(state[self.own_rows].T)[1].get("alive")
            going = state[TIME] < state[TARGET]
            state[ACTIVE] = going if alive is None else going & (alive[:, 0] > 0)
            noise = self.noise._replace(stream=self.noise.stream + leg)
            endless = Steps(steps.paths, range(2**40), noise, log=steps.log)
            state = integrate_steps(backend, state, endless, drops_finished=True)
            if leg < len(values):
                values[leg] = like(outputs_at(backend, (t - grid.t0) / grid.dt, state), values)
        return state


def start_states(starts: np.ndarray, paths: np.ndarray, first: int) -> np.ndarray:
    """The states (rows, paths) whose rows from ``first`` on are the ``starts``."""
    state = np.zeros((first + starts.shape[1], len(paths)))
    state[ACTIVE], state[PATH], state[first:] = 1.0, paths, starts.T
    return state


def trial_of(program: Paths, starts: np.ndarray, probes: Probes) -> Trial:
    """What to check the program's trace on."""
    rows, own, grid = (
        len(starts) if probes.model.fixed_rows else 1,
        program.first_active,
        program.grid,
    )
    first = start_states(starts[:rows], np.arange(rows), own)
    first[TARGET] = grid.t1 - grid.t0
    return Trial.of(probes, first, [slice(own, own + program.outputs)], grid.steps)
