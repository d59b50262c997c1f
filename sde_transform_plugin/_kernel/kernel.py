"""Running a compiled tape on arrays (rows, paths), forward or back."""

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

_HISTORY = 2**17
"""The words of states and noise that a backward sweep keeps. They should stay in the cache."""


class Tapes(NamedTuple):
    """A tape, and its :func:`pull_back` if a gradient is wanted. The further inputs of that are
    the gradients by the outputs."""

    forward: Tape
    backward: Tape | None = None


class _Code(NamedTuple):
    compiled: Compiled
    scratch: int
    tape: Tape


@dataclass(frozen=True)
class Kernel:
    """The tapes of a program. Each is compiled on first use, in each process.

    The inputs of a tape are the clock, the ``rows`` of a state, ``channels`` normal numbers and
    ``waits`` exponential ones.

    Attributes:
        step: Gives the next state. If it changes the first row, a path has ended once that is 0.
        output: Gives the values to save of a state. Its clock is the position of the save.
        first_active: Only the rows of a state from this one on have a gradient.
        firing_rows: Pairs of rows that hold the number and the time of an event in the last step.
        usual: A shorter tape for the usual step. One more output says where its results do not
            hold, and only there does the whole ``step`` run.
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
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @functools.cached_property
    def size(self) -> int:
        """Roughly the instructions of the code for a step."""
        return sum(map(instructions, self.step.forward.operations))

    @functools.cached_property
    def cost(self) -> float:
        """Roughly the nanoseconds for one step of one path."""
        operations = (self.usual or self.step.forward).operations
        size = (3 * sum(map(instructions, operations)) + self.size) / 4
        products = (each.args for each in operations if each.op == "product")
        entries = sum(m * n for _, _, (_, m), (_, n), *_ in products)
        return 0.5 + 1.5 * (self.channels + self.waits) + (size + entries) / 30

    @property
    def stretch(self) -> int:
        """The most steps to go back over in one call."""
        words = (len(self._moving) + self.channels + self.waits) * PITCH
        return max(8, _HISTORY // max(words, PITCH) // 4 * 4)

    @property
    def outputs(self) -> int:
        return len(self.output.forward.outputs)

    def run(self, state: np.ndarray, steps: Steps, tables: Sequence[np.ndarray]) -> None:
        """Advance the ``state`` in place. Any ``tables`` replace the tapes' first ones."""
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
        """From the ``state`` before the steps, and the ``weights`` of the state after them and of
        the saved values, to the gradient by the first state. The gradient by the trained table is
        added to the ``sums`` (slots, entries, lanes), in the :func:`group_of` each path."""
        gradient, codes = np.zeros(state.shape), {Frame.BACKWARD: self._step_back}
        if steps.saves is not None:
            codes[Frame.OUTPUT] = self._output_back
        arrays = {Frame.SOURCE: state, Frame.WEIGHTS: weights, Frame.GRADIENT: gradient}
        self._sweep(steps, tables, codes, arrays | {Frame.ALL_SUMS: sums})
        return gradient

    @functools.cached_property
    def _moving(self) -> list[int]:
        """The rows that a step changes."""
        tape = self.step.forward

        def stays(row: int, output: Reference) -> bool:
            kind, n = output
            return kind == "v" and tape.operations[n][:2] == ("input", (("", row + 1),))

        return [row for row, output in enumerate(tape.outputs) if not stays(row, output)]

    @functools.cached_property
    def _fixed(self) -> list[int]:
        """The other rows, if some tape reads them."""
        read = set()
        for tape in filter(None, (*self.step, *self.output)):
            results = self._moved(tape) if tape is self.step.forward else tape.outputs
            used = {arg for each in tape.operations for arg in each.args} | {*results}
            inputs = ((n, x) for n, x in enumerate(tape.operations) if x.op == "input")
            read |= {x.args[0][1] - 1 for n, x in inputs if ("v", n) in used}
        return sorted(read & set(range(self.rows)) - set(self._moving))

    def _moved(self, tape: Tape) -> list[Reference]:
        """Those outputs of a step's tape that are the rows which it changes."""
        return [tape.outputs[row] for row in self._moving]

    def _code(self, tape: Tape | None, outputs: Sequence[Reference] | None = None) -> _Code:
        assert tape is not None
        places: list[Place | None] = [None] * (1 + self.rows)
        for word, rows in ((Frame.STATE, self._moving), (Frame.FIXED, self._fixed)):
            for k, row in enumerate(rows):
                places[1 + row] = word, k
        counts = self.channels, self.waits, max(self.rows, self.outputs)
        for word, count in zip((Frame.NORMALS, Frame.WAITS, Frame.ADJOINT), counts, strict=True):
            places += [(word, k) for k in range(count)]
        source, scratch = write(tape, places, tape.outputs if outputs is None else outputs)
        return _Code(compiled(source, "run"), scratch, tape)

    @functools.cached_property
    def _forward(self) -> dict[Frame, _Code]:
        codes = {Frame.FORWARD: self._code(self.step.forward, self._moved(self.step.forward))}
        if (usual := self.usual) is not None:
            codes[Frame.USUAL] = self._code(usual, [*self._moved(usual), usual.outputs[-1]])
        return codes

    @functools.cached_property
    def _step_back(self) -> _Code:
        return self._code(self.step.backward)

    @functools.cached_property
    def _output(self) -> _Code:
        return self._code(self.output.forward)

    @functools.cached_property
    def _output_back(self) -> _Code:
        return self._code(self.output.backward)

    @functools.cached_property
    def _row_lists(self) -> dict[Frame, np.ndarray]:
        lists: dict[Frame, Sequence[int]] = {
            Frame.FIXED_ROWS: self._fixed,
            Frame.MOVING_ROWS: self._moving,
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
        """Fill in a :class:`Frame` with these ``codes`` and ``arrays``, and call the runtime."""
        frame, (sweep, shared) = [0] * len(Frame), _runtime()
        codes = self._forward | codes
        arrays = self._row_lists | arrays | {Frame.PATHS: np.asarray(steps.paths, np.int64)}
        frame[Frame.PRODUCT : Frame.OUTER + 1] = shared.addresses[1:]
        frame[Frame.COUNT] = len(steps.paths)
        frame[Frame.FIRST], frame[Frame.LAST] = steps.numbers.start, steps.numbers.stop
        frame[Frame.KEY0 : Frame.WAIT_COUNT + 1] = *steps.noise, self.channels, self.waits
        frame[Frame.ENDS_EARLY] = self._moving[:1] == [0]
        frame[Frame.UNUSUAL_ROW] = len(self._moving)
        for word, code in codes.items():
            used = (*tables, *code.tape.tables[len(tables) :])
            data = [each for table in used for each in (_address(table), len(table) - 1)]
            arrays[Frame(word + 1)] = np.array([_address(code.tape.constants), *data], np.int64)
            frame[word] = code.compiled.addresses[0]
        for k, given in enumerate(steps.given):
            arrays[Frame(Frame.GIVEN + k)] = strided(cast(np.ndarray, given), steps.first_path)
        frame[Frame.GIVEN_CHANNELS] = sum(given.shape[2] for given in steps.given[:2])
        frame[Frame.NOISE_STEPS] = 4
        if len(steps.paths) <= FEW_PATHS:  # enough to fill the lanes with counters
            frame[Frame.NOISE_STEPS] = max(4, 256 >> max(self.channels, self.waits, 1).bit_length())
        if (saves := steps.saves) is not None:
            arrays[Frame.SAVED] = strided(cast(np.ndarray, saves.values), steps.first_path)
            arrays[Frame.POSITIONS] = saves.positions
            frame[Frame.SAVE_COUNT] = len(saves.positions)
        if (sums := arrays.get(Frame.ALL_SUMS)) is not None:
            frame[Frame.SUMS_SIZE], frame[Frame.SLOTS] = sums[0].size, len(sums)
        if firings := len(self.firing_rows) // 2 if steps.log else 0:
            most = len(steps.paths) * len(steps.numbers) * firings
            arrays[Frame.LOG] = np.empty((most + 1, 3))  # only pages that are written take memory
            frame[Frame.FIRING_ROW] = self._moving.index(self.firing_rows[0])
            frame[Frame.FIRINGS] = firings
        for word, array in arrays.items():
            assert array.flags.c_contiguous
            assert array.itemsize == 8
            frame[word] = _address(array)
        workspace = self._workspace(frame, max(code.scratch for code in codes.values()))
        packed = np.array(frame, np.int64)
        sweep(_address(packed))
        del workspace
        if firings and steps.log:
            steps.log(arrays[Frame.LOG][: packed[Frame.LOGGED]].copy())

    def _workspace(self, frame: list[int], scratch: int) -> np.ndarray:
        """Memory for the rows of a block. Their addresses are entered in the ``frame``."""
        kept_steps, state_rows, adjoint_rows = 0, len(self._moving) + 1, 0
        if frame[Frame.BACKWARD]:
            kept_steps = frame[Frame.LAST] - frame[Frame.FIRST]
            state_rows = adjoint_rows = max(state_rows, self.rows - self.first_active)
        frame[Frame.STATE_SIZE] = state_rows * PITCH
        noise_steps = kept_steps + 2 * frame[Frame.NOISE_STEPS]  # it is generated ahead
        rows = {
            Frame.IDS: 1,
            Frame.ALL_FIXED: len(self._fixed),
            Frame.STATES: (kept_steps + 2) * state_rows,
            Frame.ADJOINTS: 2 * adjoint_rows,
            Frame.ALL_NORMALS: noise_steps * self.channels,
            Frame.ALL_WAITS: noise_steps * self.waits,
            Frame.OUTPUTS: self.outputs,
            Frame.SPARE: 5,
            Frame.SCRATCH: scratch,
        }
        workspace = np.empty((sum(rows.values()) + 1) * PITCH)
        address = -(-_address(workspace) // (8 * WIDTH)) * (8 * WIDTH)  # aligned for vectors
        for word, count in rows.items():
            frame[word], address = address, address + 8 * PITCH * count
        return workspace


def group_of(paths: np.ndarray, slots: int) -> np.ndarray:
    """The slot and the lane, as one number, to which each path of one call adds its gradient."""
    position = np.arange(len(paths))
    return paths[position // LANES * LANES] // LANES % slots * WIDTH + position % WIDTH


def _address(array: np.ndarray) -> int:
    return array.ctypes.data


@functools.cache
def _runtime() -> tuple[Callable[[int], None], Compiled]:
    shared = compiled(runtime(register_width()), "sweep", "product", "outer")
    return ctypes.CFUNCTYPE(None, ctypes.c_void_p)(shared.addresses[0]), shared
