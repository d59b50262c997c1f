"""Writing a tape out as code for one block of paths.

What all paths share is worked out first. The rest runs in stages, each a loop over the lanes or a
product with a matrix. Short stages keep the time to compile in proportion to the tape.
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
"""A word of the :data:`Frame` that points to rows, and one of those."""

_STAGE = 400
"""Roughly the instructions in a stage."""
_MATRICES = ("product", "outer")


def instructions(operation: Operation) -> int:
    """Roughly how many it takes, for each vector of paths."""
    op, _, varies = operation
    if op == "take":
        return 20 if varies else 1
    return 1 if op not in PRIMITIVES or PRIMITIVES[op].llvm or op in _INLINE or not varies else 40


def _divided(a: Value, b: Value) -> tuple[Value, Value]:
    """Python's ``divmod``. A fused multiply-add makes the rest exact, which shows whether the
    quotient was rounded up to a whole number."""
    quotient = operate("floor", a / b)
    rest = select(quotient == 0.0, a, a.function.foreign("llvm.fma", [-quotient, b, a]))
    over = (rest != 0.0) & ((rest < 0.0) ^ (b < 0.0))
    quotient = select((rest != rest) & (b != 0.0), math.nan, quotient - select(over, 1.0, 0.0))
    return quotient, rest + select(over, b, 0.0)


_INLINE: dict[str, Callable[..., Value]] = {
    "where": select,
    TO_SINGLE: lambda a: a.astype(SINGLE).astype(FLOAT),
    "logical_not": lambda a: ~a,
    "maximum": lambda a, b: select((a < b) | (b != b), b, a),
    "minimum": lambda a, b: select((b < a) | (b != b), b, a),
    "floor_divide": lambda a, b: _divided(a, b)[0],
    "remainder": lambda a, b: _divided(a, b)[1],
}


def write(
    tape: Tape, inputs: Sequence[Place | None], outputs: Sequence[Reference]
) -> tuple[str, int]:
    """The function ``run``, and the rows of scratch that it needs. Input 0 is the clock.

    ``outputs`` are those to work out. Apart from effects, they fill the rows of ``Frame.OUT``.
    """
    writer = _Writer(tape, inputs, outputs)
    return str(writer.module), writer.rows + 2 * BLOCK


class _Writer:
    def __init__(
        self, tape: Tape, inputs: Sequence[Place | None], outputs: Sequence[Reference]
    ) -> None:
        self.tape, self.inputs, self.module = tape, inputs, Module()
        self._for_large_arguments: dict[str, Function] = {}
        operations = tape.operations
        order = list(self._depth_first([n for kind, n in outputs if kind == "v"]))
        computed = [n for n in order if not self._is_read(n)]
        shared = [n for n in computed if not operations[n].varies]
        self.shared = {n: k for k, n in enumerate(shared)}
        self.rows = math.ceil(len(shared) / PITCH)

        # Each value is written to its rows as soon as it is known, or else in a last stage.
        self.targets: dict[Reference, list[Place]] = {}
        results = (x for x in outputs if x[0] != "v" or operations[x[1]].op not in EFFECTS)
        for row, reference in enumerate(results):
            self.targets.setdefault(reference, []).append((Frame.OUT, row))
        stages = list(self._stages([n for n in computed if operations[n].varies]))
        self.stage_of = {n: k for k, stage in enumerate(stages) for n in stage}
        self.homes: dict[int, int] = {}
        self.vectors = {n: self._allot(n) for n in computed if operations[n].op in _MATRICES}
        for n, own in self.stage_of.items():
            for kind, arg in operations[n].args if n not in self.vectors else ():
                apart = kind == "v" and self.stage_of.get(arg, own) != own
                if apart and arg not in self.homes:
                    self.homes[arg] = self._reserve(("v", arg))

        self.main = self.module.function("run", POINTER)
        for start in range(0, len(shared), _STAGE // 2):
            self._stage(shared[start : start + _STAGE // 2], [], False)
        for stage in stages:
            if stage[0] in self.vectors:
                self._matrix(stage[0])
            else:
                self._stage(stage, self._copies() if stage is stages[-1] else [])
        self._stage([], self._copies())

    def for_large_arguments(self, op: str) -> Function:
        """A function of two vectors in memory: the polynomial's values, and its arguments."""
        if op not in self._for_large_arguments:
            f = self._for_large_arguments[op] = self.module.function(
                f"large_{op}", POINTER, POINTER
            )
            values, arguments = f.arguments
            for i in f.loop(0, WIDTH):
                with f.when(abs(x := (arguments + i).load()) >= VALID_BELOW[op]):
                    (values + i).store(operate(op, x))
        return self._for_large_arguments[op]

    def _is_read(self, n: int) -> bool:
        """Whether it lies in memory already."""
        op, args, _ = self.tape.operations[n]
        return op in ("input", "item") or (op == "take" and args[1][0] == "")

    def _depth_first(self, results: list[int]) -> Iterator[int]:
        """In this order few values are alive at once."""
        seen: set[int] = set()
        pending = [(n, False) for n in reversed(results)]
        while pending:
            n, ready = pending.pop()
            if ready:
                yield n
            elif n not in seen:
                seen.add(n)
                args = reversed(self.tape.operations[n].args)
                pending += [(n, True), *((arg, False) for kind, arg in args if kind == "v")]

    def _stages(self, order: list[int]) -> Iterator[list[int]]:
        stage: list[int] = []
        size = 0
        for n in order:
            op = self.tape.operations[n].op
            if stage and (op in _MATRICES or size >= _STAGE):
                yield stage
                stage, size = [], 0
            stage.append(n)
            size += _STAGE if op in _MATRICES else instructions(self.tape.operations[n])
        if stage:
            yield stage

    def _reserve(self, reference: Reference) -> int:
        self.targets.setdefault(reference, []).append((Frame.SCRATCH, self.rows))
        self.rows += 1
        return self.rows - 1

    def _allot(self, n: int) -> int:
        """Rows for a matrix's vector, and after them for its results or weights."""
        op, args, _ = self.tape.operations[n]
        first = min(map(self._reserve, args[6:]))
        if op == "product":
            self.homes[n] = self.rows
            self.rows += args[2][1] + BLOCK
        return first

    def _copies(self, among: Sequence[Reference] | None = None) -> list[Reference]:
        """The values that have rows to go to, and that no stage works out."""
        references = dict.fromkeys(self.targets if among is None else among)
        return [
            x
            for x in references
            if x in self.targets and (x[0] != "v" or x[1] not in self.stage_of)
        ]

    def _matrix(self, n: int) -> None:
        op, args, _ = self.tape.operations[n]
        self._stage([], self._copies(args[6:]))
        f, (table, first, m, size, down, across) = self.main, (x for _, x in args[:6])
        frame = f.arguments[0]
        vector = (frame + Frame.SCRATCH).load(POINTER) + self.vectors[n] * PITCH
        if op == "product":
            callee, matrix = Frame.PRODUCT, _table(frame, table)[0] + first
        else:
            callee, matrix = Frame.OUTER, (frame + Frame.SUMS).load(POINTER) + first * WIDTH
        lanes = (frame + Frame.LANES).load(INTEGER)
        others = vector + size * PITCH
        f.call((frame + callee).load(POINTER), matrix, others, vector, m, size, down, across, lanes)

    def _stage(self, stage: list[int], copies: list[Reference], wide: bool = True) -> None:
        for start in range(0, len(copies), _STAGE) if stage == [] or len(copies) > _STAGE else [0]:
            f = self.module.function(f"stage{len(self.module.functions)}", POINTER)
            self.main.call(f, *self.main.arguments)
            code = _Stage(self, f)
            for lane in f.loop(0, code.lanes, WIDTH) if wide else [None]:
                code.lane = lane
                for n in stage * (not start):
                    code.work_out(n)
                for reference in copies[start : start + _STAGE]:
                    code.write(reference)


def _table(frame: Value, n: int) -> tuple[Value, Value]:
    """``Frame.DATA`` has the constants' address, and then each table's with its last index."""
    words = (frame + Frame.DATA).load(POINTER) + (1 + 2 * n)
    return words.load(POINTER), (words + 1).load(INTEGER)


class _Stage:
    """One function, with the values that it has at hand."""

    def __init__(self, writer: _Writer, f: Function) -> None:
        self.writer, self.f, self.frame = writer, f, f.arguments[0]
        self.lane: Value | None = None
        self.values: dict[int, Value] = {}
        self.lanes = (self.frame + Frame.LANES).load(INTEGER)
        self.rows = {x: (self.frame + x).load(POINTER) for x in range(Frame.FIXED, Frame.DATA + 1)}
        self.constants = self.rows[Frame.DATA].load(POINTER)
        self.tables = [_table(self.frame, n) for n in range(len(writer.tape.tables))]

    def work_out(self, n: int) -> None:
        op, references, _ = self.writer.tape.operations[n]
        args = [self.read(x) for x in references if x[0] != "table"]
        if op == "deposit":
            return self._deposit(references[0], *args)
        if op == "take":
            table, last = self.tables[references[0][1]]
            index = _index(args[0], last)
            gather = self.f.each_lane if index.wide else lambda load, args: load(*args)
            value = gather(lambda at: (table + at).load(), [index])
        else:
            wide = any(x.wide for x in args)
            args = [self.f.value(x, x.kind, wide) for x in args]
            function = _INLINE.get(op) or (POLYNOMIALS.get(op) if wide else None)
            value = function(*args) if function else operate(op, *args)
            if wide and op in VALID_BELOW:
                value = self._mended_where_large(op, args[0], value)
        self.values[n] = value
        if self.lane is None:
            (self.rows[Frame.SCRATCH] + self.writer.shared[n]).store(value.astype(FLOAT))
        elif ("v", n) in self.writer.targets:
            self.write(("v", n))

    def _mended_where_large(self, op: str, x: Value, value: Value) -> Value:
        """Take C's function in the lanes whose argument ``x`` is too large for the polynomial."""
        f, result = self.f, self.f.variable(value)
        with f.when((abs(x) >= VALID_BELOW[op]).as_bits() != 0, is_rare=True):
            f.call(self.writer.for_large_arguments(op), result, f.variable(x))
        return result.load(FLOAT, True)

    def write(self, reference: Reference) -> None:
        value = self.f.value(self.read(reference), FLOAT, True)
        for place in self.writer.targets.pop(reference):
            self._at(place).store(value)

    def read(self, reference: Reference) -> Value:
        kind, n = reference
        if kind != "v":
            return (self.constants + n).load() if kind else self.f.value(n, FLOAT)
        if n not in self.values:
            self.values[n] = self._loaded(n)
        return self.values[n]

    def _loaded(self, n: int) -> Value:
        writer = self.writer
        op, args, _ = writer.tape.operations[n]
        if op == "input":
            place = writer.inputs[args[0][1]]
            return (self.frame + Frame.CLOCK).load() if place is None else self._row(place)
        if op == "item":
            return self._row((Frame.SCRATCH, writer.homes[args[0][1]] + args[1][1]))
        if n in writer.shared:
            value = (self.rows[Frame.SCRATCH] + writer.shared[n]).load()
        elif n in writer.homes:
            value = self._row((Frame.SCRATCH, writer.homes[n]))
        else:
            return (self.tables[args[0][1]][0] + int(args[1][1])).load()
        return value > 0.0 if PRIMITIVES[op].result == "truth" else value

    def _deposit(self, reference: Reference, index: Value, value: Value) -> None:
        """Each lane has sums of its own."""
        sums, value = self.rows[Frame.SUMS], self.f.value(value, FLOAT, True)
        at = int(reference[1]) if reference[0] == "" else _index(index, self.tables[0][1])
        if isinstance(at, int) or not at.wide:
            parts = [(sums + at * WIDTH, value)]
        else:
            parts = [(sums + (at.lane(k) * WIDTH + k), value.lane(k)) for k in range(WIDTH)]
        for total, part in parts:
            total.store(total.load(FLOAT, part.wide) + part)

    def _at(self, place: Place) -> Value:
        return self.rows[place[0]] + self.lane + place[1] * PITCH

    def _row(self, place: Place) -> Value:
        return self._at(place).load(FLOAT, True)


def _index(index: Value, last: Value) -> Value:
    index = select(index > 0.0, index, 0.0)
    return select(index < last, index, last).astype(INTEGER)
