"""The back ends, which run a program's time steps on a batch of paths.

A *program* defines one step in array code (see ``programs``). Running it on symbols records a
*tape* of scalar operations, which can be compiled to a *kernel*. There are three ways to run it:

* :class:`KernelBackend` runs the compiled kernel.
* :class:`ArrayBackend` runs the program's own array code, in NumPy or torch.
* :meth:`KernelBackend.in_numpy` evaluates the tape in NumPy, without compiling.

A program's state is an array (paths, columns). The back ends hold its transpose, (columns, paths).
A *save* is an output that is written at a requested *position*, which is a time counted in steps.
Gradients with respect to the *trained* values, those that require a gradient, accumulate in an
array (slots, values, lanes). Each pair of a slot and a SIMD lane holds the sum over one group of
paths.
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
    copy,
    float_view,
    is_tensor,
    like,
    namespace,
    on_host,
    to_device_of,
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

_COUNTERS_AT_ONCE = 2**12
"""With few paths, random numbers are generated for several steps in one call, using about this many
counters of the generator."""


@dataclass(frozen=True)
class ArrayBackend:
    """Runs a program's array code directly.

    Attributes:
        template: An array with the library, dtype and device to compute in.
        by_row: Whether to step one path at a time, because each path is at a different time.
        cost: The estimated nanoseconds for one step of one path. It determines the size of tasks.
        drops_finished: Whether paths that have ended may be removed from the batch.
        copying: How each task gets private copies of the model, or None to use the model itself.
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
        """The fewest paths in a task that make the overhead of each array operation negligible."""
        return 16 if self.by_row else 4096 if on_host(self.template) else 2**22

    @property
    def most_paths(self) -> float:
        """The most paths in a task. This limits the memory when each path copies the model."""
        return 64 if self.copying is not None and self.copying.per_path else math.inf

    @contextlib.contextmanager
    def for_task(self, starts: np.ndarray, steps: Steps) -> Iterator[ArrayBackend]:
        """Yield the back end for one task, with fresh copies of the model if those are needed.

        ``starts`` holds the initial states, (paths, d) or (1, d).
        """
        if self.copying is None:
            yield self
            return
        path_starts = self.array(
            np.broadcast_to(starts, (len(steps.paths), starts.shape[1])).copy()
        )
        with self._without_warnings_or_gradients():
            program, check = self.copying.begin(self.program, path_starts, steps.paths, steps.noise)
        yield replace(self, program=program, copying=None)
        check()

    def array(self, values: object) -> Array:
        """Convert ``values`` to the kind of array that this back end computes with."""
        return like(values, self.template)

    def advance(self, state: Array, steps: Steps) -> Array:
        """Return the state after the ``steps``, and write their saves along the way."""

        def write(k: int, rows: Array | slice, outputs: Array) -> None:
            assert steps.saves is not None
            steps.saves.values[k, rows] = like(outputs, steps.saves.values)

        with self._without_warnings_or_gradients():
            return self._advanced(state, steps, write)

    def _advanced(
        self, state: Array, steps: Steps, on_save: Callable[[int, Array | slice, Array], None]
    ) -> Array:
        """Take the steps, log any events, and return the final state.

        For each save, ``on_save`` is called with its index, the paths' indices in the saved array,
        and the outputs (paths, outputs).
        """
        positions = [] if steps.saves is None else steps.saves.positions.tolist()
        rows = slice(None) if steps.saves is None else _rows_in(steps.saves.values, steps)
        xp = namespace(state)
        columns = self.program.firing_columns
        firings = []
        saved = 0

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
            # The firing columns are pairs of an event's number, negative for none, and its time.
            events, times = (
                to_numpy(xp.stack(firings)).reshape(-1, 2, len(steps.paths)).swapaxes(0, 1)
            )
            fired = np.nonzero(events >= 0)
            steps.log(np.column_stack([steps.paths[fired[1]], events[fired], times[fired]]))
        return state

    def _draws(self, steps: Steps, state: Array) -> Iterator[Array]:
        """Yield each step's random numbers, (draws, paths). Those not supplied are generated."""
        program, supplied = self.program, steps.given
        sources = [_step_by_step(part[:, _rows_in(part, steps)], state) for part in supplied]
        # The first two supplied arrays hold normal draws, and a third holds exponential draws.
        # A step needs ``program.channels`` normal draws and ``program.waits`` exponential ones.
        supplied_normals = sum(part.shape[2] for part in supplied[:2])
        if supplied_normals < program.channels:
            generated = self._generate(normals, program.channels, steps, state)
            sources.append(draws[supplied_normals:] for draws in generated)
        if program.waits and len(supplied) < 3:
            sources.append(self._generate(waits, program.waits, steps, state))
        for parts in zip(*sources, strict=False):
            yield parts[0] if len(parts) == 1 else namespace(state).concatenate(parts)

    def _generate(
        self, source: Callable[..., list[Lanes]], count: int, steps: Steps, state: Array
    ) -> Iterator[Array]:
        """Yield ``count`` random numbers for each path and step, as arrays (count, paths).

        The generator ``source`` is counter-based. Each counter gives four numbers, which serve a
        block of four consecutive steps.
        """
        path_numbers = to_device_of(steps.paths.astype(np.int64), state)
        xp, start = namespace(state), steps.numbers.start
        # A GPU may lack float64, so a single-precision model draws in single precision there.
        single = self.template.dtype.itemsize < 8 and not on_host(state)
        # Each call of ``source`` covers this many blocks of four steps.
        most_blocks = _COUNTERS_AT_ONCE // (count * len(path_numbers))
        blocks = max(1, min(most_blocks, len(steps.numbers) // 4 + 1))
        counters = to_device_of(np.arange(blocks * count, dtype=np.int64)[:, None], state)
        for first_block in range(start // 4, steps.numbers.stop, blocks):
            numbers = xp.stack(
                source(path_numbers, counters + first_block * count, steps.noise, single), 1
            )
            yield from like(numbers, state).reshape(-1, count, len(path_numbers))[
                max(0, start - 4 * first_block) :
            ]

    @contextlib.contextmanager
    def _without_warnings_or_gradients(self) -> Iterator[None]:
        """Silence NumPy's warnings and disable autograd. Each thread must do this for itself."""
        torch = namespace(self.template) if is_tensor(self.template) else None
        with np.errstate(all="ignore"), torch.no_grad() if torch else contextlib.nullcontext():
            yield

    def _step(self, n: float, state: Array, draws: Array) -> Array:
        if not self.by_row:
            return self.program.step(n, state, draws)
        rows = [self.program.step(n, state[[i]], draws[[i]]) for i in range(len(state))]
        return namespace(state).concatenate(rows)


def _step_by_step(numbers: Array, state: Array) -> Iterator[Array]:
    """Split ``numbers`` (steps, paths, k) into one array (k, paths) for each step."""
    return (like(step_numbers, state).T for step_numbers in numbers)


def _rows_in(values: Array, steps: Steps) -> Array | slice:
    """Return the indices of the paths of ``steps`` along the second axis of ``values``."""
    if len(steps.paths) == values.shape[1]:
        return slice(None)
    return to_device_of(steps.paths - steps.first_path, values)


@dataclass(frozen=True)
class KernelBackend:
    """Runs a compiled kernel. Its attributes mean the same as those of :class:`ArrayBackend`.

    Attributes:
        tables: Two flat arrays that the kernel reads: the trained values, and the other constants.
    """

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
        """Return the state after the ``steps``. The argument ``state`` may be overwritten."""
        state = self.array(state)
        self.kernel.run(state, _with_numpy_views(steps), self.tables)
        return state

    def advance_back(self, state: Array, steps: Steps, weights: Array, sums: np.ndarray) -> Array:
        arrays = self.array(state), self.array(weights)
        return self.kernel.run_back(*arrays, sums, _with_numpy_views(steps), self.tables)

    def groups(self, paths: np.ndarray, slots: int) -> np.ndarray:
        return group_of(paths, slots)

    def in_numpy(self, functions: Functions) -> ArrayBackend:
        """Return a back end that evaluates the kernel's tapes with these NumPy ``functions``."""
        program = _TapeProgram(self, functions)
        cost = 30.0 + len(self.kernel.step.forward.operations)
        return ArrayBackend(program, NO_VALUES, False, cost)


def _with_numpy_views(steps: Steps) -> Steps:
    """Return the ``steps`` with any tensors in them replaced by NumPy views."""
    steps = steps._replace(given=tuple(map(float_view, steps.given)))
    if steps.saves is not None:
        steps = steps._replace(saves=steps.saves._replace(values=float_view(steps.saves.values)))
    return steps


@dataclass(frozen=True)
class _TapeProgram:
    """A program that evaluates a kernel's tapes in NumPy, for all paths at once."""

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
    """A back end that can backpropagate through its steps."""

    @property
    def trained(self) -> int:
        """The number of trained values."""

    @property
    def lanes(self) -> int:
        """The length of the last axis of the array in which gradients accumulate."""

    @property
    def stretch(self) -> int:
        """The most steps that one call of :meth:`advance_back` may cover."""

    def advance_back(self, state: Array, steps: Steps, weights: Array, sums: np.ndarray) -> Array:
        """Return the gradient with respect to ``state``, the state before the ``steps``.

        ``weights`` is the gradient with respect to the state after the steps, and ``steps.saves``
        holds the gradients with respect to the saved outputs. The gradient with respect to the
        trained values is added to ``sums``.
        """

    def groups(self, paths: np.ndarray, slots: int) -> np.ndarray:
        """Return the group, slot·lanes + lane, to which each path of one call adds its gradient."""
