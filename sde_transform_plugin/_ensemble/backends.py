"""Three ways to run a program: a fused kernel, its tape in NumPy, or the array code itself.

States are (columns, paths). A gradient by the trained values is summed up in an array (slots,
values, lanes), whose first and last axes part the paths into groups.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import ClassVar, Protocol

import numpy as np

from .._arrays import (
    NO_VALUES,
    beside,
    copy,
    float_view,
    is_tensor,
    like,
    namespace,
    on_host,
    to_numpy,
)
from .._kernel.elementary import Lanes
from .._kernel.frame import LANES
from .._kernel.ir import WIDTH
from .._kernel.kernel import Kernel, group_of
from .._kernel.random_numbers import normals, waits
from .._kernel.steps import Steps
from .._trace.tape import Functions, Tape
from .._types import Array, Real
from .copies import Copying
from .programs import Program

_DRAWN_AT_ONCE = 2**12
"""Counters, if the paths are few."""


@dataclass(frozen=True)
class ArrayBackend:
    """The program on arrays, wherever ``template`` lives.

    Attributes:
        by_row: Whether to step one path at a time, because each has a time of its own.
        cost: Roughly the nanoseconds of one step of one path. It sizes the tasks.
        drops_finished: Whether paths that have ended may be dropped from the batch.
        copying: How each task gets its own copies of the model, if it needs any.
    """

    program: Program
    template: Array
    by_row: bool
    cost: float
    drops_finished: bool = True
    copying: Copying | None = None
    threaded: ClassVar[bool] = False

    @property
    def outputs(self) -> int:
        return self.program.outputs

    @property
    def least_paths(self) -> int:
        """Fewer paths in a task would not hide the overhead of each array operation."""
        return 16 if self.by_row else 4096 if on_host(self.template) else 2**22

    @property
    def most_paths(self) -> float:
        """Copies of the model take memory."""
        return 64 if self.copying is not None and self.copying.per_path else math.inf

    @contextlib.contextmanager
    def for_task(self, starts: np.ndarray, steps: Steps) -> Iterator[ArrayBackend]:
        """The back end for one solve of some paths, from their ``starts`` (paths or 1, d)."""
        if self.copying is None:
            yield self
            return
        first = self.array(np.broadcast_to(starts, (len(steps.paths), starts.shape[1])).copy())
        with self._working():
            program, check = self.copying.begin(self.program, first, steps.paths, steps.noise)
        yield replace(self, program=program, copying=None)
        check()

    def array(self, values: object) -> Array:
        return like(values, self.template)

    def advance(self, state: Array, steps: Steps) -> Array:
        """The state after the ``steps``. Their saves are written on the way."""

        def write(k: int, rows: Array | slice, outputs: Array) -> None:
            assert steps.saves is not None
            steps.saves.values[k, rows] = like(outputs, steps.saves.values)

        with self._working():
            return self._advanced(state, steps, write)

    def _advanced(
        self, state: Array, steps: Steps, on_save: Callable[[int, Array | slice, Array], None]
    ) -> Array:
        """``on_save`` gets the number of each save, its rows in the saved values, and the outputs
        (paths, k) for those."""
        positions = [] if steps.saves is None else steps.saves.positions.tolist()
        rows = slice(None) if steps.saves is None else _rows_in(steps.saves.values, steps)
        xp, columns, firings, saved = namespace(state), self.program.firing_columns, [], 0

        def save_up_to(last: float) -> None:
            nonlocal saved
            while saved < len(positions) and positions[saved] <= last:
                on_save(saved, rows, self.program.observe(positions[saved], state.T))
                saved += 1

        for n, draws in zip(steps.numbers, self._draws(steps, state), strict=False):
            save_up_to(n)
            state = self._step(float(n), state.T, draws.T).T
            if steps.log and columns:
                firings.append(copy(state[columns.start : columns.stop]))
        save_up_to(math.inf)
        if steps.log and firings:
            events, times = (
                to_numpy(xp.stack(firings)).reshape(-1, 2, len(steps.paths)).swapaxes(0, 1)
            )
            fired = np.nonzero(events >= 0)
            steps.log(np.column_stack([steps.paths[fired[1]], events[fired], times[fired]]))
        return state

    def _draws(self, steps: Steps, state: Array) -> Iterator[Array]:
        """Each step's random numbers, (columns, paths): the given ones, and then our own."""
        program, given = self.program, steps.given
        sources = [_step_by_step(part[:, _rows_in(part, steps)], state) for part in given]
        if (known := sum(part.shape[2] for part in given[:2])) < program.channels:
            sources.append(x[known:] for x in self._drawn(normals, program.channels, steps, state))
        if program.waits and len(given) < 3:
            sources.append(self._drawn(waits, program.waits, steps, state))
        for parts in zip(*sources, strict=False):
            yield parts[0] if len(parts) == 1 else namespace(state).concatenate(parts)

    def _drawn(
        self, source: Callable[..., list[Lanes]], count: int, steps: Steps, state: Array
    ) -> Iterator[Array]:
        """Each step's numbers (count, paths). A counter gives four."""
        ids = beside(steps.paths.astype(np.int64), state)
        xp, start = namespace(state), steps.numbers.start
        single = self.template.dtype.itemsize < 8 and not on_host(state)  # it may lack float64
        fours = max(1, min(_DRAWN_AT_ONCE // (count * len(ids)), len(steps.numbers) // 4 + 1))
        counters = beside(np.arange(fours * count, dtype=np.int64)[:, None], state)
        for first in range(start // 4, steps.numbers.stop, fours):
            numbers = xp.stack(source(ids, counters + first * count, steps.noise, single), 1)
            yield from like(numbers, state).reshape(-1, count, len(ids))[
                max(0, start - 4 * first) :
            ]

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


def _step_by_step(numbers: Array, state: Array) -> Iterator[Array]:
    return (like(each, state).T for each in numbers)


def _rows_in(values: Array, steps: Steps) -> Array | slice:
    """Where the paths of the ``steps`` lie along the second axis of their ``values``."""
    if len(steps.paths) == values.shape[1]:
        return slice(None)
    return beside(steps.paths - steps.first_path, values)


@dataclass(frozen=True)
class KernelBackend:
    """A traced program, compiled. ``tables`` holds the trained values and the given ones."""

    kernel: Kernel
    tables: tuple[np.ndarray, ...]
    least_paths: ClassVar[int] = LANES
    most_paths: ClassVar[float] = math.inf
    drops_finished: ClassVar[bool] = True
    threaded: ClassVar[bool] = True
    lanes: ClassVar[int] = WIDTH

    @property
    def cost(self) -> float:
        return self.kernel.cost

    @property
    def outputs(self) -> int:
        return self.kernel.outputs

    @property
    def stretch(self) -> int:
        return self.kernel.stretch

    @property
    def trained(self) -> int:
        return len(self.tables[0])

    def for_task(self, starts: np.ndarray, steps: Steps) -> AbstractContextManager[KernelBackend]:
        return contextlib.nullcontext(self)

    def array(self, values: object) -> np.ndarray:
        return np.ascontiguousarray(to_numpy(values))

    def advance(self, state: Array, steps: Steps) -> Array:
        """It may write into ``state``."""
        state = self.array(state)
        self.kernel.run(state, _in_numpy(steps), self.tables)
        return state

    def advance_back(self, state: Array, steps: Steps, weights: Array, sums: np.ndarray) -> Array:
        arrays = self.array(state), self.array(weights)
        return self.kernel.run_back(*arrays, sums, _in_numpy(steps), self.tables)

    def groups(self, paths: np.ndarray, slots: int) -> np.ndarray:
        return group_of(paths, slots)

    def in_numpy(self, functions: Functions) -> ArrayBackend:
        """The same without compiling."""
        program = _OnTapes(self, functions)
        cost = 30.0 + len(self.kernel.step.forward.operations)
        return ArrayBackend(program, NO_VALUES, False, cost)


def _in_numpy(steps: Steps) -> Steps:
    """With NumPy's views of any tensors that the steps hold."""
    steps = steps._replace(given=tuple(map(float_view, steps.given)))
    if steps.saves is not None:
        steps = steps._replace(saves=steps.saves._replace(values=float_view(steps.saves.values)))
    return steps


@dataclass(frozen=True)
class _OnTapes:
    """A traced program as a program again, vectorised by NumPy."""

    traced: KernelBackend
    functions: Functions
    interpolates: ClassVar[bool] = False
    first_active: ClassVar[int] = 0

    @property
    def channels(self) -> int:
        return self.traced.kernel.channels

    @property
    def waits(self) -> int:
        return self.traced.kernel.waits

    @property
    def outputs(self) -> int:
        return self.traced.kernel.outputs

    @property
    def firing_columns(self) -> range:
        return self.traced.kernel.firing_rows

    def step(self, n: Real, state: Array, draws: Array) -> Array:
        return self._run(self.traced.kernel.step.forward, [n, *state.T, *draws.T], len(state))

    def observe(self, position: Real, state: Array) -> Array:
        return self._run(self.traced.kernel.output.forward, [position, *state.T], len(state))

    def _run(self, tape: Tape, inputs: list[Real], count: int) -> Array:
        return tape.evaluate(inputs, count, self.traced.tables, self.functions).T


Backend = ArrayBackend | KernelBackend


class Reversible(Protocol):
    """A back end with gradients."""

    @property
    def trained(self) -> int:
        """How many values have a gradient."""

    @property
    def lanes(self) -> int: ...

    @property
    def stretch(self) -> int:
        """The most steps to go back over in one call."""

    def advance_back(self, state: Array, steps: Steps, weights: Array, sums: np.ndarray) -> Array:
        """The gradient by the ``state`` before the steps, given the ``weights`` of the state after
        them. The saved values of the ``steps`` hold the weights of the saves."""

    def groups(self, paths: np.ndarray, slots: int) -> np.ndarray:
        """For each path of one call, slot·lanes + lane."""
