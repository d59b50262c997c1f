"""Translating a tape, the traced scalar operations of one path, to LLVM IR for a block of paths.

A *block* is the set of paths that one call of the generated function handles. The function first
computes the values that all paths share. The other operations are split into *stages*. A stage is
either a matrix product, or a loop over the block in SIMD vectors of ``WIDTH`` *lanes*, with one
path per lane. Short stages keep the compile time proportional to the length of the tape.

Inputs and outputs lie in *rows*, which hold one value for each path, and whose addresses are in the
*frame* (see ``frame``). Values are passed between stages in *scratch* rows. Throughout, ``n`` is
the index of an operation in the tape, and ("v", n) refers to its result, while ("", value) is a
literal. ``tape.Reference`` lists the other kinds of reference, and ``tape.Operation`` explains
"product", "outer", "item" and "deposit". A "take" reads one entry of a lookup table.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence

from .._trace.primitives import PRIMITIVES, TO_SINGLE
from .._trace.tape import EFFECTS, Operation, Reference, Tape
from .elementary import POLYNOMIALS, VALID_BELOW
from .frame import BLOCK, PITCH, Frame
from .ir import FLOAT, INTEGER, POINTER, SINGLE, WIDTH, Function, Module, Value, operate, select

Place = tuple[int, int]
"""The location of a row: the entry of the :class:`Frame` that points to a group of rows, and the
row's index in that group."""

_STAGE_INSTRUCTIONS = 400
"""The approximate number of instructions in a stage."""
_MATRIX_OPS = ("product", "outer")


def instructions(operation: Operation) -> int:
    """Return the approximate number of instructions that an operation takes per vector of paths."""
    op, _, varies = operation
    if not varies:
        return 1
    if op == "take":
        return 20
    is_elementary_function = op in PRIMITIVES and not PRIMITIVES[op].llvm and op not in _INLINE
    return 40 if is_elementary_function else 1


def _divmod(a: Value, b: Value) -> tuple[Value, Value]:
    """Emit Python's ``divmod(a, b)``.

    A fused multiply-add gives the exact remainder. Its sign shows whether a / b was rounded up to
    an integer, in which case the quotient is too large by 1.
    """
    quotient = operate("floor", a / b)
    remainder = select(quotient == 0.0, a, a.function.foreign("llvm.fma", [-quotient, b, a]))
    too_large = (remainder != 0.0) & ((remainder < 0.0) ^ (b < 0.0))
    quotient = select(
        (remainder != remainder) & (b != 0.0), math.nan, quotient - select(too_large, 1.0, 0.0)
    )
    return quotient, remainder + select(too_large, b, 0.0)


_INLINE: dict[str, Callable[..., Value]] = {
    "where": select,
    TO_SINGLE: lambda a: a.astype(SINGLE).astype(FLOAT),
    "logical_not": lambda a: ~a,
    "maximum": lambda a, b: select((a < b) | (b != b), b, a),
    "minimum": lambda a, b: select((b < a) | (b != b), b, a),
    "floor_divide": lambda a, b: _divmod(a, b)[0],
    "remainder": lambda a, b: _divmod(a, b)[1],
}
"""The operations that are emitted as a few other instructions."""


def write(
    tape: Tape, inputs: Sequence[Place | None], outputs: Sequence[Reference]
) -> tuple[str, int]:
    """Return the IR of a function ``run(frame)``, and the number of scratch rows that it needs.

    ``inputs`` gives the location of each input of the tape, where None stands for the clock (the
    step number, or a saved time measured in steps). The ``outputs`` are written to consecutive rows
    of ``Frame.OUT``, except for the operations that accumulate a gradient, which have no result.
    """
    writer = _Writer(tape, inputs, outputs)
    # The outer product reads 2·BLOCK rows at a time, so it may read past the last row. (BLOCK
    # counts matrix rows, and is unrelated to the block of paths.)
    return str(writer.module), writer.rows + 2 * BLOCK


class _Writer:
    """Plans the stages and the scratch memory for a tape, and emits its code into ``module``.

    Attributes:
        rows: The number of scratch rows reserved so far.
        shared_word_of: For each value that all paths share, the index of the word that holds it.
            These words fill the first scratch rows.
        targets: For each value that is still to be stored, the rows that it must be stored in.
        stage_of: The stage of each computed operation that differs between paths.
        scratch_row_of: The scratch row from which later stages read a result. For a matrix product,
            this is the first of several rows.
        vector_row_of: For each matrix operation, the first scratch row of its input vector.
    """

    def __init__(
        self, tape: Tape, inputs: Sequence[Place | None], outputs: Sequence[Reference]
    ) -> None:
        self.tape = tape
        self.inputs = inputs
        self.module = Module()
        self._for_large_arguments: dict[str, Function] = {}
        operations = tape.operations
        order = list(self._depth_first([n for kind, n in outputs if kind == "v"]))
        computed = [n for n in order if not self._is_in_memory(n)]
        shared = [n for n in computed if not operations[n].varies]
        self.shared_word_of = {n: k for k, n in enumerate(shared)}
        self.rows = math.ceil(len(shared) / PITCH)

        self.targets: dict[Reference, list[Place]] = {}
        results = (x for x in outputs if x[0] != "v" or operations[x[1]].op not in EFFECTS)
        for row, reference in enumerate(results):
            self.targets.setdefault(reference, []).append((Frame.OUT, row))
        stages = list(self._split_into_stages([n for n in computed if operations[n].varies]))
        self.stage_of = {n: k for k, stage in enumerate(stages) for n in stage}
        self.scratch_row_of: dict[int, int] = {}
        self.vector_row_of = {
            n: self._reserve_matrix_rows(n) for n in computed if operations[n].op in _MATRIX_OPS
        }
        self._reserve_rows_between_stages()

        self.main = self.module.function("run", POINTER)
        self._emit_all(shared, stages)

    def _reserve_rows_between_stages(self) -> None:
        """Give a scratch row to each value that is computed in one stage and used in another."""
        for n, stage in self.stage_of.items():
            if n in self.vector_row_of:  # The arguments of a matrix operation already have rows.
                continue
            for kind, arg in self.tape.operations[n].args:
                from_other_stage = kind == "v" and self.stage_of.get(arg, stage) != stage
                if from_other_stage and arg not in self.scratch_row_of:
                    self.scratch_row_of[arg] = self._reserve(("v", arg))

    def _emit_all(self, shared: list[int], stages: list[list[int]]) -> None:
        """Emit the operations that all paths share, then the stages, then any remaining copies."""
        for start in range(0, len(shared), _STAGE_INSTRUCTIONS // 2):
            self._emit_stage(shared[start : start + _STAGE_INSTRUCTIONS // 2], [], wide=False)
        for stage in stages:
            if stage[0] in self.vector_row_of:
                self._emit_matrix_call(stage[0])
            else:
                self._emit_stage(stage, self._pending_copies() if stage is stages[-1] else [])
        self._emit_stage([], self._pending_copies())

    def for_large_arguments(self, op: str) -> Function:
        """Return a function that corrects the polynomial approximation of ``op`` in one vector.

        The function takes pointers to the results and to the arguments. It recomputes, with the C
        library, each lane whose argument is too large for the polynomial.
        """
        if op not in self._for_large_arguments:
            f = self._for_large_arguments[op] = self.module.function(
                f"large_{op}", POINTER, POINTER
            )
            values, arguments = f.arguments
            for i in f.loop(0, WIDTH):
                with f.when(abs(x := (arguments + i).load()) >= VALID_BELOW[op]):
                    (values + i).store(operate(op, x))
        return self._for_large_arguments[op]

    def _is_in_memory(self, n: int) -> bool:
        """Return whether an operation's value only has to be loaded, and not computed."""
        op, args, _ = self.tape.operations[n]
        return op in ("input", "item") or (op == "take" and args[1][0] == "")

    def _depth_first(self, results: list[int]) -> Iterator[int]:
        """Yield the operations that the ``results`` need, each after its arguments.

        Depth-first order keeps few intermediate values alive at a time.
        """
        visited: set[int] = set()
        pending = [(n, False) for n in reversed(results)]
        while pending:
            n, arguments_done = pending.pop()
            if arguments_done:
                yield n
            elif n not in visited:
                visited.add(n)
                args = reversed(self.tape.operations[n].args)
                pending += [(n, True), *((arg, False) for kind, arg in args if kind == "v")]

    def _split_into_stages(self, order: list[int]) -> Iterator[list[int]]:
        """Group consecutive operations into stages. A matrix operation gets a stage to itself."""
        stage: list[int] = []
        size = 0
        for n in order:
            op = self.tape.operations[n].op
            if stage and (op in _MATRIX_OPS or size >= _STAGE_INSTRUCTIONS):
                yield stage
                stage, size = [], 0
            stage.append(n)
            size += (
                _STAGE_INSTRUCTIONS if op in _MATRIX_OPS else instructions(self.tape.operations[n])
            )
        if stage:
            yield stage

    def _reserve(self, reference: Reference) -> int:
        """Reserve a scratch row in which a value is to be stored, and return the row's index."""
        self.targets.setdefault(reference, []).append((Frame.SCRATCH, self.rows))
        self.rows += 1
        return self.rows - 1

    def _reserve_matrix_rows(self, n: int) -> int:
        """Reserve the scratch rows of a matrix operation, and return the index of the first.

        The rows of the input vector come first, followed by those for the results of a "product" or
        for the second vector (the *weights*) of an "outer".
        """
        op, args, _ = self.tape.operations[n]
        # Six arguments describe the matrix. The others are the entries of the vectors.
        first = min(map(self._reserve, args[6:]))
        if op == "product":
            self.scratch_row_of[n] = self.rows
            matrix_rows = args[2][1]
            self.rows += matrix_rows + BLOCK  # The runtime may write past the last result.
        return first

    def _pending_copies(self, among: Sequence[Reference] | None = None) -> list[Reference]:
        """Return the values that must still be stored in rows, but that no stage computes.

        These are, for example, inputs and constants. ``among`` restricts the values considered.
        """
        references = dict.fromkeys(self.targets if among is None else among)
        return [
            x
            for x in references
            if x in self.targets and (x[0] != "v" or x[1] not in self.stage_of)
        ]

    def _emit_matrix_call(self, n: int) -> None:
        """Emit a call of the runtime's matrix product or outer product."""
        op, args, _ = self.tape.operations[n]
        self._emit_stage([], self._pending_copies(args[6:]))
        # The matrix has m rows, and starts at entry ``first`` of the lookup table.
        table, first, m, columns, row_stride, column_stride = (value for _, value in args[:6])
        f = self.main
        frame = f.arguments[0]
        vector = (frame + Frame.SCRATCH).load(POINTER) + self.vector_row_of[n] * PITCH
        if op == "product":
            callee, matrix = Frame.PRODUCT, _table(frame, table)[0] + first
        else:
            callee, matrix = Frame.OUTER, (frame + Frame.SUMS).load(POINTER) + first * WIDTH
        lanes = (frame + Frame.LANES).load(INTEGER)
        results_or_weights = vector + columns * PITCH
        f.call(
            (frame + callee).load(POINTER),
            matrix,
            results_or_weights,
            vector,
            m,
            columns,
            row_stride,
            column_stride,
            lanes,
        )

    def _emit_stage(self, stage: list[int], copies: list[Reference], wide: bool = True) -> None:
        """Emit and call a function that computes a ``stage`` and stores the ``copies``.

        A long list of copies is spread over several functions. If ``wide`` is false, the operations
        are shared by all paths, and are computed once instead of in a loop over the lanes.
        """
        size = _STAGE_INSTRUCTIONS
        chunks = [copies[start : start + size] for start in range(0, len(copies), size)]
        if stage and not chunks:
            chunks = [[]]
        for k, chunk in enumerate(chunks):
            f = self.module.function(f"stage{len(self.module.functions)}", POINTER)
            self.main.call(f, *self.main.arguments)
            code = _Stage(self, f)
            for lane in f.loop(0, code.lanes, WIDTH) if wide else [None]:
                code.lane = lane
                if k == 0:
                    for n in stage:
                        code.compute(n)
                for reference in chunk:
                    code.write(reference)


def _table(frame: Value, n: int) -> tuple[Value, Value]:
    """Load the address and the last index of the tape's lookup table number ``n``.

    ``Frame.DATA`` points to the address of the constants, followed by this pair for each table.
    """
    words = (frame + Frame.DATA).load(POINTER) + (1 + 2 * n)
    return words.load(POINTER), (words + 1).load(INTEGER)


class _Stage:
    """Emits the body of one stage's function.

    Attributes:
        lane: The index of the current vector's first path, or None in a stage of shared values.
        values: The results that this function has already computed or loaded.
        addresses: The addresses in the frame, from ``Frame.FIXED`` to ``Frame.DATA``.
    """

    def __init__(self, writer: _Writer, f: Function) -> None:
        self.writer = writer
        self.f = f
        self.frame = f.arguments[0]
        self.lane: Value | None = None
        self.values: dict[int, Value] = {}
        self.lanes = (self.frame + Frame.LANES).load(INTEGER)
        self.addresses = {
            x: (self.frame + x).load(POINTER) for x in range(Frame.FIXED, Frame.DATA + 1)
        }
        self.constants = self.addresses[Frame.DATA].load(POINTER)
        self.tables = [_table(self.frame, n) for n in range(len(writer.tape.tables))]

    def compute(self, n: int) -> None:
        """Emit operation ``n``, and store its result if it is needed outside this stage."""
        op, references, _ = self.writer.tape.operations[n]
        args = [self.read(x) for x in references if x[0] != "table"]
        if op == "deposit":
            return self._deposit(references[0], *args)
        if op == "take":
            table, last = self.tables[references[0][1]]
            index = _clipped_index(args[0], last)
            if index.wide:
                value = self.f.each_lane(lambda at: (table + at).load(), [index])
            else:
                value = (table + index).load()
        else:
            wide = any(x.wide for x in args)
            args = [self.f.value(x, x.kind, wide) for x in args]
            function = _INLINE.get(op) or (POLYNOMIALS.get(op) if wide else None)
            value = function(*args) if function else operate(op, *args)
            if wide and op in VALID_BELOW:
                value = self._corrected_where_large(op, args[0], value)
        self.values[n] = value
        if self.lane is None:
            (self.addresses[Frame.SCRATCH] + self.writer.shared_word_of[n]).store(
                value.astype(FLOAT)
            )
        elif ("v", n) in self.writer.targets:
            self.write(("v", n))

    def _corrected_where_large(self, op: str, x: Value, value: Value) -> Value:
        """Return the polynomial's ``value``, recomputed in the lanes where ``x`` is too large for
        it."""
        f = self.f
        result = f.variable(value)
        with f.when((abs(x) >= VALID_BELOW[op]).as_bits() != 0, is_rare=True):
            f.call(self.writer.for_large_arguments(op), result, f.variable(x))
        return result.load(FLOAT, True)

    def write(self, reference: Reference) -> None:
        """Store a value in all of its target rows."""
        value = self.f.value(self.read(reference), FLOAT, True)
        for place in self.writer.targets.pop(reference):
            self._address_of(place).store(value)

    def read(self, reference: Reference) -> Value:
        """Return the value of a constant, a literal or an operation, loading it if necessary."""
        kind, n = reference
        if kind != "v":
            return (self.constants + n).load() if kind else self.f.value(n, FLOAT)
        if n not in self.values:
            self.values[n] = self._load(n)
        return self.values[n]

    def _load(self, n: int) -> Value:
        """Load the result of an operation that this stage does not compute."""
        writer = self.writer
        op, args, _ = writer.tape.operations[n]
        if op == "input":
            place = writer.inputs[args[0][1]]
            return (self.frame + Frame.CLOCK).load() if place is None else self._load_row(place)
        if op == "item":
            return self._load_row((Frame.SCRATCH, writer.scratch_row_of[args[0][1]] + args[1][1]))
        if n in writer.shared_word_of:
            value = (self.addresses[Frame.SCRATCH] + writer.shared_word_of[n]).load()
        elif n in writer.scratch_row_of:
            value = self._load_row((Frame.SCRATCH, writer.scratch_row_of[n]))
        else:  # This is a "take" with a literal index.
            return (self.tables[args[0][1]][0] + int(args[1][1])).load()
        # Booleans are stored as the floats 0 and 1.
        return value > 0.0 if PRIMITIVES[op].result == "truth" else value

    def _deposit(self, reference: Reference, index: Value, value: Value) -> None:
        """Add ``value`` to the gradient of one trained parameter, which has a sum for each lane."""
        sums = self.addresses[Frame.SUMS]
        value = self.f.value(value, FLOAT, True)
        at = int(reference[1]) if reference[0] == "" else _clipped_index(index, self.tables[0][1])
        if isinstance(at, int) or not at.wide:
            parts = [(sums + at * WIDTH, value)]
        else:
            parts = [(sums + (at.lane(k) * WIDTH + k), value.lane(k)) for k in range(WIDTH)]
        for total, part in parts:
            total.store(total.load(FLOAT, part.wide) + part)

    def _address_of(self, place: Place) -> Value:
        return self.addresses[place[0]] + self.lane + place[1] * PITCH

    def _load_row(self, place: Place) -> Value:
        return self._address_of(place).load(FLOAT, True)


def _clipped_index(index: Value, last: Value) -> Value:
    """Convert a float index to an integer between 0 and ``last``. NaN becomes 0."""
    index = select(index > 0.0, index, 0.0)
    return select(index < last, index, last).astype(INTEGER)
