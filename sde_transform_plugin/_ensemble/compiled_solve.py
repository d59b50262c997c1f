"""A library's Euler solve, with the steps made by the kernel: what ``compile=True`` runs.

A simulation draws its own noise inside the kernel. This solve gets the numbers that the library's
solver would have used, and those come for the whole batch, one step after another. So all paths
advance together, in *segments* of steps whose numbers fit in memory.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np

from .._arrays import float_view, new_result, to_numpy
from .._kernel.steps import Saves, Steps
from .._treat.effects.layout import summary_of
from .._treat.scheme import Scheme
from .._treat.treated import Treated
from .._types import Array
from .backends import KernelBackend
from .execution import Runner, integrate_steps, sweep_back
from .grid import Grid, lie_between_steps
from .job import start_states, trial_of
from .model import checked_kernel
from .programs import Paths
from .tracing import Host

MOST_DRAWN = 2**22
"""A segment takes about so many random numbers."""

Draws: TypeAlias = tuple[np.ndarray, ...]
"""The random numbers of some steps, each array (steps, paths, k): standard normal numbers for the
increments; and if the scheme takes any, its further normal numbers and its exponential ones."""
Draw: TypeAlias = Callable[[range], Draws]
"""From the numbers of some steps to their random numbers."""


class _Segment(NamedTuple):
    """What the backward pass needs: the steps, each task's state before them, and their random
    numbers unless those are to be drawn again."""

    numbers: range
    states: list[np.ndarray]
    draws: Draws | None


@dataclass
class CompiledSolve:
    """Solves for a batch of paths, and goes back over them for a gradient.

    Attributes:
        positions: Those of the times to save.
        starts, trained: All that the paths depend on, in any graph: their first states, and the
            kernel's trained values.
    """

    program: Paths
    backend: KernelBackend
    positions: np.ndarray
    starts: Array
    trained: Array
    _segments: list[_Segment] = field(default_factory=list)
    _draw_again: Draw | None = None

    @classmethod
    def of(
        cls, treated: Treated, scheme: Scheme, host: Host, grid: Grid, times: np.ndarray, y0: Array
    ) -> CompiledSolve | str:
        """The solve from ``y0`` (paths, d); or if there is no kernel for the model, the reason."""
        positions = grid.positions(times)
        program = Paths(scheme, treated.channels, grid, None, lie_between_steps(positions))
        starts = program.starts(y0)
        trial = trial_of(program, to_numpy(starts), treated.probes)
        kernel = checked_kernel(program, trial, host, treated.probes.model)
        if isinstance(kernel, str):
            return kernel
        return cls(program, kernel[0], positions, starts, kernel[1])

    def run(
        self,
        draw: Draw,
        keeps: str = "nothing",
        watched_steps: Sequence[int] = (),
        watch: Callable[[int, np.ndarray], None] | None = None,
    ) -> tuple[Array, str]:
        """The saved states (times, paths, d), and a warning about the events, or "".

        Args:
            keeps: What to keep for :meth:`pull_back`: "nothing"; the "states" at the start of each
                segment, if ``draw`` gives the same numbers again; or "everything".
            watch: Gets the number of each of the ``watched_steps``, and the states z before it.
        """
        program, starts, parts = self.program, to_numpy(self.starts), self._parts()
        ys = new_result((len(self.positions), len(starts), program.outputs), self.starts)
        paths, stops = np.arange(len(starts)), program.scheme.layout.columns_of("alive") is not None
        states = [start_states(starts[x], paths[x], program.first_active) for x in parts]
        draws_fit = program.grid.steps * self._draws_a_step() <= MOST_DRAWN
        self._draw_again = draw

        def advance(task: tuple[np.ndarray, Steps]) -> Array:
            return integrate_steps(self.backend, *task, drops_finished=stops)

        for numbers in self._cut_into_segments(watched_steps):
            if watch is not None and numbers.start in watched_steps:
                watch(numbers.start, self._scheme_states(states)[:, : program.outputs])
            draws = draw(numbers)
            if keeps != "nothing":
                kept = draws if draws_fit or keeps == "everything" else None
                self._segments.append(_Segment(numbers, [x.copy() for x in states], kept))
            tasks = zip(states, self._steps(numbers, draws, float_view(ys)), strict=True)
            states = list(map(np.asarray, self._map(advance, tasks)))
            del draws, tasks  # before the next are drawn
        has_events = bool(program.firing_columns)
        summaries = [summary_of(self._scheme_states(states))] if has_events else []
        return ys, program.scheme.check(summaries)

    def pull_back(self, of_ys: Array) -> tuple[np.ndarray, np.ndarray]:
        """From the gradient by the saved states to those by ``starts`` and by ``trained``."""
        backend = self.backend
        adjoints = [np.zeros(state.shape) for state in self._segments[0].states]
        sums = [np.zeros((1, backend.trained, backend.lanes)) for _ in adjoints]

        def go_back(task: tuple[np.ndarray, Steps, np.ndarray, np.ndarray]) -> Array:
            return sweep_back(backend, *task)

        for numbers, states, draws in reversed(self._segments):
            assert self._draw_again is not None
            draws = self._draw_again(numbers) if draws is None else draws
            steps = self._steps(numbers, draws, float_view(of_ys))
            tasks = zip(states, steps, adjoints, sums, strict=True)
            adjoints = list(map(np.asarray, self._map(go_back, tasks)))
        of_starts = np.concatenate(adjoints, 1)[self.program.first_active :].T
        return of_starts, np.sum(sums, (0, 1, 3))

    def _draws_a_step(self) -> int:
        return len(self.starts) * (self.program.channels + self.program.waits)

    def _cut_into_segments(self, also_at: Sequence[int]) -> list[range]:
        """There are at most √steps segments, so that the kept states take little memory."""
        steps = self.program.grid.steps
        length = max(MOST_DRAWN // self._draws_a_step(), math.isqrt(steps))
        edges = sorted({*range(0, steps, length), *also_at, steps})
        return [range(*pair) for pair in itertools.pairwise(edges)]

    def _parts(self) -> list[slice]:
        steps, rows = self.program.grid.steps, self.backend.kernel.rows
        return Runner(None).split(self.backend, len(self.starts), steps, rows)

    def _steps(self, numbers: range, draws: Draws, values: np.ndarray) -> Iterator[Steps]:
        """A segment's steps for each task."""
        paths, all_steps = np.arange(len(self.starts)), range(self.program.grid.steps)
        whole = Steps(paths, all_steps, saves=Saves(self.positions, values))
        segment = whole.between(numbers.start, numbers.stop)._replace(given=draws)
        return (segment._replace(paths=paths[part]) for part in self._parts())

    def _map(self, job: Callable[..., Array], tasks: Iterator[object]) -> Iterator[Array]:
        return Runner(None).map(self.backend, [(job, task) for task in tasks])

    def _scheme_states(self, states: list[np.ndarray]) -> np.ndarray:
        """Those of all tasks, (paths, columns)."""
        return np.concatenate([state[self.program.scheme_columns] for state in states], 1).T
