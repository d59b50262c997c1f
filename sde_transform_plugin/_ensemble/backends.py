"""Three ways to run a program: a fused kernel, its tape in NumPy, or the array code itself.

States are (columns, paths), and ``given`` normal numbers (steps, channels, paths).
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .._arrays import beside, is_tensor, like, namespace, on_host, to_numpy
from .._trace.tape import Tape
from .._types import Array, Real
from .programs import Program
from .random_numbers import Noise, normals, waits


@dataclass(frozen=True)
class ArrayBackend:
    """The program on arrays, wherever ``template`` lives.

    Attributes:
        by_row: Whether to step one path at a time, because each has a time of its own.
        cost: Roughly the nanoseconds of one step of one path. It sizes the tasks.
        drops_finished: Whether paths that have ended may be dropped from the batch.
    """

    program: Program
    template: Array
    by_row: bool
    cost: float
    drops_finished: bool = True
    threaded: ClassVar[bool] = False

    @property
    def least_paths(self) -> int:
        """Fewer paths in a task would not hide the overhead of each array operation."""
        return 16 if self.by_row else 4096 if on_host(self.template) else 2**22

    def array(self, values: np.ndarray) -> Array:
        return like(values, self.template)

    def advance(
        self, state: Array, paths: np.ndarray, steps: range, noise: Noise, given: Array | None
    ) -> Array:
        ids, xp = beside(paths, state), namespace(state)
        single = self.template.dtype.itemsize < 8 and not on_host(state)  # it may lack float64
        sources = [(normals, self.program.channels * (given is None)), (waits, self.program.waits)]
        sources = [(source, count) for source, count in sources if count]
        with self._working():
            for n in steps:
                if n == steps.start or n % 4 == 0:  # a counter gives the numbers of four steps
                    drawn = [
                        like(source(ids, n // 4 * count, count, noise, single), state)
                        for source, count in sources
                    ]
                draws = [] if given is None else [like(given[n - steps.start], state)]
                draws += [each.reshape(4, -1, len(paths))[n % 4] for each in drawn]
                state = self._step(float(n), state.T, xp.concatenate(draws).T).T
        return state

    def observe(self, t: float, state: Array) -> Array:
        with self._working():
            return self.program.observe(t, state.T).T

    @contextlib.contextmanager
    def _working(self) -> Iterator[None]:
        """Both settings are each thread's own, so a worker has to make them itself."""
        torch = namespace(self.template) if is_tensor(self.template) else None
        with np.errstate(all="ignore"), torch.no_grad() if torch else contextlib.nullcontext():
            yield

    def _step(self, n: float, state: Array, draws: Array) -> Array:
        if not self.by_row:
            return self.program.step(n, state, draws)
        rows = [self.program.step(n, state[[i]], draws[[i]]) for i in range(len(state))]
        return namespace(state).concatenate(rows)


@dataclass(frozen=True)
class TracedProgram:
    """A traced program as a program again, vectorised by NumPy."""

    stepping: Tape
    observing: Tape
    channels: int
    waits: int

    def step(self, n: Real, state: Array, draws: Array) -> Array:
        return self.stepping.evaluate([n, *state.T, *draws.T], len(state)).T

    def observe(self, t: Real, state: Array) -> Array:
        return self.observing.evaluate([t, *state.T], len(state)).T


@dataclass(frozen=True)
class KernelBackend:
    """A traced program compiled by Numba. Kernels are made on first use, in each process."""

    program: TracedProgram
    least_paths: ClassVar[int] = 128
    drops_finished: ClassVar[bool] = True
    threaded: ClassVar[bool] = True

    @property
    def cost(self) -> float:
        return 1.0 + len(self.program.stepping.operations) / 50

    def array(self, values: np.ndarray) -> np.ndarray:
        return values

    def advance(
        self, state: Array, paths: np.ndarray, steps: range, noise: Noise, given: Array | None
    ) -> Array:
        state = np.ascontiguousarray(state)
        given = np.empty((0, 0, 0)) if given is None else np.ascontiguousarray(to_numpy(given))
        kernel, data = self._kernels()[0], _data(self.program.stepping)
        kernel(state, paths, steps.start, steps.stop, *noise, given, *data)
        return state

    def observe(self, t: float, state: Array) -> Array:
        out = np.empty((len(self.program.observing.outputs), state.shape[1]))
        self._kernels()[1](np.ascontiguousarray(state), t, out, *_data(self.program.observing))
        return out

    def _kernels(self) -> tuple[Callable[..., None], Callable[..., None]]:
        if "_made" not in vars(self):
            from .kernel import advance_kernel, observe_kernel

            program = self.program
            made = (
                advance_kernel(program.stepping, program.channels, program.waits),
                observe_kernel(program.observing),
            )
            vars(self)["_made"] = made
        return vars(self)["_made"]

    def __getstate__(self) -> dict[str, object]:
        return {"program": self.program}


Backend = ArrayBackend | KernelBackend


def _data(tape: Tape) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    return tape.constants, (*tape.tables, np.empty(0))
