"""Run the Euler solve of torchsde or sdeint in a compiled kernel, for ``compile=True``.

``simulate`` generates its noise inside the kernel. This solve must instead use the random numbers
that torchsde or sdeint would have used, and those are produced for the whole batch, one step after
another. So all paths advance together, in *segments* of steps whose random numbers fit in memory.
Within a segment, the paths are split into *tasks* that run on separate threads. The *columns*
of a state are all the numbers that the kernel keeps for one path, including its d coordinates.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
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
"""The approximate number of random numbers in one segment."""

Draws: TypeAlias = tuple[np.ndarray, ...]
"""The random numbers of a segment, as arrays (steps, paths, k). The first array holds the standard
normal draws for the Brownian increments. If the scheme needs more, its further normal draws and its
exponential draws follow."""
Draw: TypeAlias = Callable[[range], Draws]
"""Returns the random numbers for a range of step numbers."""


class _Segment(NamedTuple):
    """What the backward pass needs to know about one segment.

    Attributes:
        numbers: The step numbers.
        states: Each task's state before the segment, (columns, paths).
        draws: The random numbers, or None if they are to be drawn again.
    """

    numbers: range
    states: list[np.ndarray]
    draws: Draws | None


@dataclass
class CompiledSolve:
    """Solves a batch of paths in the kernel, and backpropagates through them.

    Attributes:
        positions: The times to save, counted in steps from the start.
        starts: The initial states, (paths, columns), in the autograd graph if there is one.
        trained: The flat vector of the model's values that require a gradient, in the same graph.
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
        """Return the solve from ``y0`` (paths, d), or the reason why it cannot be compiled."""
        positions = grid.positions(times)
        program = Paths(scheme, treated.channels, grid, None, lie_between_steps(positions))
        starts = program.starts(y0)
        trial = trial_of(program, to_numpy(starts), treated.probes)
        kernel = checked_kernel(program, trial, host, treated.probes.model)
        if isinstance(kernel, str):
            return kernel
        backend, trained = kernel
        return cls(program, backend, positions, starts, trained)

    def run(
        self,
        draw: Draw,
        keeps: str = "nothing",
        watched_steps: Sequence[int] = (),
        watch: Callable[[int, np.ndarray], None] | None = None,
    ) -> tuple[Array, str]:
        """Return the saved states (times, paths, d), and a warning about the events or "".

        Args:
            keeps: What to store for :meth:`pull_back`. "nothing" is for a solve without gradients.
                "states" stores the state before each segment, and requires that ``draw`` returns
                the same numbers when called again. "everything" also stores the random numbers.
            watch: Called before each of the ``watched_steps`` with the step's number and the states
                (paths, d) in the solver's variables.
        """
        program = self.program
        starts = to_numpy(self.starts)
        ys = new_result((len(self.positions), len(starts), program.outputs), self.starts)
        paths = np.arange(len(starts))
        stops = program.scheme.layout.columns_of("alive") is not None
        states = [
            start_states(starts[part], paths[part], program.first_active)
            for part in self._path_slices
        ]
        draws_fit = program.grid.steps * self._draws_per_step() <= MOST_DRAWN
        self._draw_again = draw

        def advance(task: tuple[np.ndarray, Steps]) -> Array:
            return integrate_steps(self.backend, *task, drops_finished=stops)

        for numbers in self._cut_into_segments(watched_steps):
            if watch is not None and numbers.start in watched_steps:
                watch(numbers.start, self._scheme_states(states)[:, : program.outputs])
            draws = draw(numbers)
            if keeps != "nothing":
                kept = draws if draws_fit or keeps == "everything" else None
                self._segments.append(_Segment(numbers, [state.copy() for state in states], kept))
            tasks = zip(states, self._steps(numbers, draws, float_view(ys)), strict=True)
            states = list(map(np.asarray, self._map(advance, tasks)))
            del draws, tasks  # free the memory before the next segment's numbers are drawn
        has_events = bool(program.firing_columns)
        summaries = [summary_of(self._scheme_states(states))] if has_events else []
        return ys, program.scheme.check(summaries)

    def pull_back(self, ys_gradient: Array) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradients with respect to ``starts`` and ``trained``.

        ``ys_gradient`` is the gradient with respect to the saved states, (times, paths, d).
        """
        backend = self.backend
        adjoints = [np.zeros(state.shape) for state in self._segments[0].states]
        sums = [np.zeros((1, backend.trained, backend.lanes)) for _ in adjoints]

        def go_back(task: tuple[np.ndarray, Steps, np.ndarray, np.ndarray]) -> Array:
            return sweep_back(backend, *task)

        for numbers, states, draws in reversed(self._segments):
            assert self._draw_again is not None
            draws = self._draw_again(numbers) if draws is None else draws
            steps = self._steps(numbers, draws, float_view(ys_gradient))
            tasks = zip(states, steps, adjoints, sums, strict=True)
            adjoints = list(map(np.asarray, self._map(go_back, tasks)))
        starts_gradient = np.concatenate(adjoints, 1)[self.program.first_active :].T
        return starts_gradient, np.sum(sums, (0, 1, 3))

    def _draws_per_step(self) -> int:
        return len(self.starts) * (self.program.channels + self.program.waits)

    def _cut_into_segments(self, also_at: Sequence[int]) -> list[range]:
        """Return the segments, with extra cuts before the steps in ``also_at``.

        Segments are at least √steps long where possible, so the stored states take little memory.
        """
        steps = self.program.grid.steps
        length = max(MOST_DRAWN // self._draws_per_step(), math.isqrt(steps))
        edges = sorted({*range(0, steps, length), *also_at, steps})
        return [range(*pair) for pair in itertools.pairwise(edges)]

    @cached_property
    def _path_slices(self) -> list[slice]:
        """The paths of each task, which are the same in every segment and in both passes."""
        steps, rows = self.program.grid.steps, self.backend.kernel.rows
        return Runner(None).split(self.backend, len(self.starts), steps, rows)

    def _steps(self, numbers: range, draws: Draws, values: np.ndarray) -> Iterator[Steps]:
        """Return one segment's steps for each task. ``values`` is the array of saved outputs."""
        paths, all_steps = np.arange(len(self.starts)), range(self.program.grid.steps)
        whole = Steps(paths, all_steps, saves=Saves(self.positions, values))
        segment = whole.between(numbers.start, numbers.stop)._replace(given=draws)
        return (segment._replace(paths=paths[part]) for part in self._path_slices)

    def _map(self, job: Callable[..., Array], tasks: Iterator[object]) -> Iterator[Array]:
        return Runner(None).map(self.backend, [(job, task) for task in tasks])

    def _scheme_states(self, states: list[np.ndarray]) -> np.ndarray:
        """Join the scheme's columns of all the tasks' states into one array (paths, columns)."""
        return np.concatenate([state[self.program.scheme_columns] for state in states], 1).T
