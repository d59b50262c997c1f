"""The kernel: a model's compiled code, and the Python side of running it on many paths.

A *tape* is the traced list of scalar operations for one path. A :class:`Kernel` compiles the tapes
of a model's step and output, and calls the shared loop in ``runtime`` to do a *sweep*: forwards to
simulate the paths, or backwards to compute gradients. All arguments are passed in one array, the
*frame*, whose layout is described in ``frame``.

States are arrays (rows, paths), with one row for each variable that a path carries. *Tables* are
flat arrays of parameters or data that a tape reads. The first table holds the trained parameters,
which are those that require a gradient.
"""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from .._trace.tape import Reference, Tape
from .compiler import Compiled, compiled, register_width
from .frame import FEW_PATHS, LANES, PITCH, Frame, strided
from .ir import WIDTH
from .runtime import runtime
from .steps import Steps
from .writing import Place, instructions, write

_HISTORY_WORDS = 2**17
"""How many 8-byte words of states and noise a backward sweep may store. They should fit in the
processor's cache."""


class Tapes(NamedTuple):
    """A tape and, if a gradient is wanted, the tape of its reverse-mode derivative.

    The backward tape has the forward tape's inputs, followed by the gradients with respect to the
    forward tape's outputs.
    """

    forward: Tape
    backward: Tape | None = None


class _Code(NamedTuple):
    """A compiled tape, with the number of ``scratch`` rows that it needs for
    intermediate results."""

    compiled: Compiled
    scratch: int
    tape: Tape


@dataclass(frozen=True)
class Kernel:
    """The tapes that simulate one model. Each is compiled on first use, in each process.

    The inputs of a tape are the clock (the step number), the state, the normal draws and the
    exponential draws, in that order.

    Attributes:
        step: The tapes that compute the next state. If the forward tape changes row 0, that row
            is taken to be a flag that becomes 0 when the path has ended.
        output: The tapes that compute the values to save from a state. Their clock is the output
            time, measured in steps.
        rows: The number of rows in a state.
        channels: The number of standard normal draws for one path and step.
        waits: The number of standard exponential draws for one path and step.
        first_active: The first row of the state that has a gradient. All later rows have one too.
        firing_rows: Pairs of rows that hold the number and the time of an event in the latest step.
        usual: A shorter tape for a step that leaves out rare cases, such as events. It has one
            extra output, which flags the paths for which the complete ``step`` must run.
    """

    step: Tapes
    output: Tapes
    rows: int
    channels: int
    waits: int
    first_active: int = 0
    firing_rows: range = range(0)
    usual: Tape | None = None

    def __getstate__(self) -> dict[str, object]:
        """Leave out the cached properties, since compiled code cannot be pickled."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @functools.cached_property
    def size(self) -> int:
        """The approximate number of instructions in the code for a step."""
        return sum(map(instructions, self.step.forward.operations))

    @functools.cached_property
    def cost(self) -> float:
        """The estimated time for one step of one path, in nanoseconds."""
        operations = (self.usual or self.step.forward).operations
        # Assume that the complete step is needed a quarter of the time.
        size = (3 * sum(map(instructions, operations)) + self.size) / 4
        products = (operation.args for operation in operations if operation.op == "product")
        matrix_entries = sum(m * n for _, _, (_, m), (_, n), *_ in products)
        return 0.5 + 1.5 * (self.channels + self.waits) + (size + matrix_entries) / 30

    @property
    def stretch(self) -> int:
        """The most steps that one call of :meth:`run_back` should cover."""
        words = (len(self._moving_rows) + self.channels + self.waits) * PITCH
        return max(8, _HISTORY_WORDS // max(words, PITCH) // 4 * 4)

    @property
    def outputs(self) -> int:
        """The number of values that are saved for each path at each output time."""
        return len(self.output.forward.outputs)

    def run(self, state: np.ndarray, steps: Steps, tables: Sequence[np.ndarray]) -> None:
        """Advance the ``state`` (rows, paths) in place.

        ``tables`` holds the current values of the first ``len(tables)`` tables. Any further table
        is read from the tape itself.
        """
        codes = {} if steps.saves is None else {Frame.OUTPUT: self._output}
        self._sweep(steps, tables, codes, {Frame.SOURCE: state})

    def run_back(
        self,
        state: np.ndarray,
        weights: np.ndarray,
        sums: np.ndarray,
        steps: Steps,
        tables: Sequence[np.ndarray],
    ) -> np.ndarray:
        """Backpropagate through the steps, and return the gradient with respect to ``state``.

        Args:
            state: The state (rows, paths) before the steps.
            weights: The gradient (rows, paths) with respect to the state after the steps. The
                gradients with respect to the saved values are read from ``steps.saves``.
            sums: An array (slots, table entries, lanes), to which the gradient with respect to the
                trained table is added. :func:`group_of` gives the slot and lane of each path.
        """
        gradient = np.zeros(state.shape)
        codes = {Frame.BACKWARD: self._step_back}
        if steps.saves is not None:
            codes[Frame.OUTPUT] = self._output_back
        arrays = {Frame.SOURCE: state, Frame.WEIGHTS: weights, Frame.GRADIENT: gradient}
        self._sweep(steps, tables, codes, arrays | {Frame.ALL_SUMS: sums})
        return gradient

    @functools.cached_property
    def _moving_rows(self) -> list[int]:
        """The rows that a step changes."""
        tape = self.step.forward

        def is_own_input(row: int, output: Reference) -> bool:
            # Input 0 is the clock, so the input for a row has the number row + 1.
            kind, n = output
            return kind == "v" and tape.operations[n][:2] == ("input", (("", row + 1),))

        return [row for row, output in enumerate(tape.outputs) if not is_own_input(row, output)]

    @functools.cached_property
    def _fixed_rows(self) -> list[int]:
        """The rows that a step leaves unchanged, and that at least one tape reads."""
        read = set()
        for tape in filter(None, (*self.step, *self.output)):
            results = self._moving_outputs(tape) if tape is self.step.forward else tape.outputs
            used = {arg for operation in tape.operations for arg in operation.args} | {*results}
            inputs = ((n, x) for n, x in enumerate(tape.operations) if x.op == "input")
            read |= {x.args[0][1] - 1 for n, x in inputs if ("v", n) in used}
        return sorted(read & set(range(self.rows)) - set(self._moving_rows))

    def _moving_outputs(self, tape: Tape) -> list[Reference]:
        """Return the outputs of a step's tape for the rows that the step changes."""
        return [tape.outputs[row] for row in self._moving_rows]

    def _compile(self, tape: Tape | None, outputs: Sequence[Reference] | None = None) -> _Code:
        """Compile the code that computes these ``outputs`` of a tape, or by default all of them."""
        assert tape is not None
        # Where each of the tape's inputs lies in memory. The clock and unused rows have no place.
        places: list[Place | None] = [None] * (1 + self.rows)
        for word, rows in ((Frame.STATE, self._moving_rows), (Frame.FIXED, self._fixed_rows)):
            for k, row in enumerate(rows):
                places[1 + row] = word, k
        counts = self.channels, self.waits, max(self.rows, self.outputs)
        for word, count in zip((Frame.NORMALS, Frame.WAITS, Frame.ADJOINT), counts, strict=True):
            places += [(word, k) for k in range(count)]
        source, scratch = write(tape, places, tape.outputs if outputs is None else outputs)
        return _Code(compiled(source, "run"), scratch, tape)

    @functools.cached_property
    def _forward(self) -> dict[Frame, _Code]:
        codes = {
            Frame.FORWARD: self._compile(self.step.forward, self._moving_outputs(self.step.forward))
        }
        if (usual := self.usual) is not None:
            codes[Frame.USUAL] = self._compile(
                usual, [*self._moving_outputs(usual), usual.outputs[-1]]
            )
        return codes

    @functools.cached_property
    def _step_back(self) -> _Code:
        return self._compile(self.step.backward)

    @functools.cached_property
    def _output(self) -> _Code:
        return self._compile(self.output.forward)

    @functools.cached_property
    def _output_back(self) -> _Code:
        return self._compile(self.output.backward)

    @functools.cached_property
    def _row_lists(self) -> dict[Frame, np.ndarray]:
        """The lists of row indices that the runtime needs, each preceded by its length."""
        lists: dict[Frame, Sequence[int]] = {
            Frame.FIXED_ROWS: self._fixed_rows,
            Frame.MOVING_ROWS: self._moving_rows,
            Frame.ACTIVE_ROWS: range(self.first_active, self.rows),
        }
        return {word: np.array([len(rows), *rows], np.int64) for word, rows in lists.items()}

    def _sweep(
        self,
        steps: Steps,
        tables: Sequence[np.ndarray],
        codes: dict[Frame, _Code],
        arrays: dict[Frame, np.ndarray],
    ) -> None:
        """Fill in a frame with these ``codes`` and ``arrays``, and call the runtime on it."""
        sweep, runtime_code = _runtime()
        codes = self._forward | codes
        # The frame holds only addresses, so this dictionary keeps the arrays alive during the call.
        arrays = self._row_lists | arrays | {Frame.PATHS: np.asarray(steps.paths, np.int64)}
        frame = [0] * len(Frame)
        frame[Frame.PRODUCT : Frame.OUTER + 1] = runtime_code.addresses[1:]
        frame[Frame.COUNT] = len(steps.paths)
        frame[Frame.FIRST], frame[Frame.LAST] = steps.numbers.start, steps.numbers.stop
        frame[Frame.ENDS_EARLY] = self._moving_rows[:1] == [0]
        frame[Frame.UNUSUAL_ROW] = len(self._moving_rows)
        for word, code in codes.items():
            frame[word] = code.compiled.addresses[0]
            # In the frame, the word after a code's address locates its constants and tables.
            arrays[Frame(word + 1)] = _data_words(code.tape, tables)
        self._describe_noise(steps, frame, arrays)
        if (saves := steps.saves) is not None:
            arrays[Frame.SAVED] = strided(cast(np.ndarray, saves.values), steps.first_path)
            arrays[Frame.POSITIONS] = saves.positions
            frame[Frame.SAVE_COUNT] = len(saves.positions)
        if (sums := arrays.get(Frame.ALL_SUMS)) is not None:
            frame[Frame.SUMS_SIZE], frame[Frame.SLOTS] = sums[0].size, len(sums)
        firings = len(self.firing_rows) // 2 if steps.log else 0
        if firings:
            # The log has room for the worst case, but only the pages that are written use memory.
            most_events = len(steps.paths) * len(steps.numbers) * firings
            arrays[Frame.LOG] = np.empty((most_events + 1, 3))
            frame[Frame.FIRING_ROW] = self._moving_rows.index(self.firing_rows[0])
            frame[Frame.FIRINGS] = firings
        for word, array in arrays.items():
            assert array.flags.c_contiguous
            assert array.itemsize == 8
            frame[word] = _address(array)
        workspace = self._workspace(frame, max(code.scratch for code in codes.values()))
        packed = np.array(frame, np.int64)
        sweep(_address(packed))
        del workspace  # It had to stay alive until the sweep returned.
        if firings and steps.log:
            steps.log(arrays[Frame.LOG][: packed[Frame.LOGGED]].copy())

    def _describe_noise(
        self, steps: Steps, frame: list[int], arrays: dict[Frame, np.ndarray]
    ) -> None:
        """Enter the generator's settings in ``frame``, and the caller's draws in ``arrays``."""
        frame[Frame.KEY0 : Frame.WAIT_COUNT + 1] = *steps.noise, self.channels, self.waits
        for k, draws in enumerate(steps.given):
            arrays[Frame(Frame.GIVEN + k)] = strided(cast(np.ndarray, draws), steps.first_path)
        frame[Frame.GIVEN_CHANNELS] = sum(draws.shape[2] for draws in steps.given[:2])
        frame[Frame.NOISE_STEPS] = 4
        if len(steps.paths) <= FEW_PATHS:
            # So few paths cannot fill the vectors, so fill them with the draws of many steps.
            frame[Frame.NOISE_STEPS] = max(4, 256 >> max(self.channels, self.waits, 1).bit_length())

    def _workspace(self, frame: list[int], scratch: int) -> np.ndarray:
        """Allocate the working memory for one block of paths, and put its addresses in
        ``frame``."""
        kept_steps = adjoint_rows = 0
        state_rows = len(self._moving_rows) + 1  # The extra row is for the usual step's flag.
        if frame[Frame.BACKWARD]:
            kept_steps = frame[Frame.LAST] - frame[Frame.FIRST]
            state_rows = adjoint_rows = max(state_rows, self.rows - self.first_active)
        frame[Frame.STATE_SIZE] = state_rows * PITCH
        noise_steps = kept_steps + 2 * frame[Frame.NOISE_STEPS]  # Noise is generated ahead.
        rows = {
            Frame.IDS: 1,
            Frame.ALL_FIXED: len(self._fixed_rows),
            Frame.STATES: (kept_steps + 2) * state_rows,
            Frame.ADJOINTS: 2 * adjoint_rows,
            Frame.ALL_NORMALS: noise_steps * self.channels,
            Frame.ALL_WAITS: noise_steps * self.waits,
            Frame.OUTPUTS: self.outputs,
            Frame.SPARE: 5,
            Frame.SCRATCH: scratch,
        }
        workspace = np.empty((sum(rows.values()) + 1) * PITCH)
        # Round the address up to a multiple of a vector's size.
        address = -(-_address(workspace) // (8 * WIDTH)) * (8 * WIDTH)
        for word, count in rows.items():
            frame[word] = address
            address += 8 * PITCH * count
        return workspace


def group_of(paths: np.ndarray, slots: int) -> np.ndarray:
    """Return slot·WIDTH + lane for each path: where ``run_back`` accumulates the path's gradient.

    A *lane* is a position in a SIMD vector, and a *slot* is one of several separate accumulators.
    The slot is determined by the number of the first path in the same block of ``LANES`` paths.
    """
    position = np.arange(len(paths))
    return paths[position // LANES * LANES] // LANES % slots * WIDTH + position % WIDTH


def _data_words(tape: Tape, tables: Sequence[np.ndarray]) -> np.ndarray:
    """Return the address of the tape's constants, then each table's address and last index."""
    words = [_address(tape.constants)]
    for table in (*tables, *tape.tables[len(tables) :]):
        words += [_address(table), len(table) - 1]
    return np.array(words, np.int64)


def _address(array: np.ndarray) -> int:
    return array.ctypes.data


@functools.cache
def _runtime() -> tuple[Callable[[int], None], Compiled]:
    """Return the shared ``sweep`` function, and the compiled module that contains it."""
    runtime_code = compiled(runtime(register_width()), "sweep", "product", "outer")
    return ctypes.CFUNCTYPE(None, ctypes.c_void_p)(runtime_code.addresses[0]), runtime_code
