"""Writing a tape out as a Numba kernel, with the paths as the inner loop."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable

import numba
import numpy as np

from .._trace.primitives import PRIMITIVES, written
from .._trace.tape import Reference, Tape
from . import simd_math
from .simd_math import LANES

_ACCURATE = ("exp", "log", "sin", "cos", "tanh")
"""Outside the lanes, these are the C library's."""

# Input 0 of a tape is the step's number or the time, then come the state's rows, then the noise's.
_ADVANCE = """
def kernel(state, paths, first, last, key0, key1, stream, given, constants, tables):
    {constants}
    work, noise = np.zeros({size} * LANES), np.zeros({channels} * 4 * LANES)
    spare = np.zeros({waits} * 4 * LANES)
    ids = np.zeros(LANES, np.int64)
    for start in range(0, len(paths), LANES):
        count = min(LANES, len(paths) - start)
        for i in range(LANES):
            lane = start + min(i, count - 1)
            ids[i] = paths[lane]
            {load}
        for n in range(first, last):
            if len(given):
                for j in range({channels}):
                    for i in range(count):
                        row = n % 4 * {channels} + j
                        noise[row * LANES + i] = given[n - first, j, start + i]
            elif n == first or n % 4 == 0:
                fill_normals(noise, ids, n // 4 * {channels}, {channels}, key0, key1, stream)
            if {waits} and (n == first or n % 4 == 0):
                fill_waits(spare, ids, n // 4 * {waits}, {waits}, key0, key1, stream)
            draws, clock = noise[n % 4 * {channels} * LANES :], float(n)
            waits = spare[n % 4 * {waits} * LANES :]
            {uniform}
            for i in range(LANES):
                {varying}
            if {ends_early} and n % 8 == 7:
                active = 0
                for i in range(LANES):
                    active += work[i] > 0.0
                if active == 0:
                    break
        for i in range(count):
            {store}
"""
_OBSERVE = """
def kernel(state, clock, out, constants, tables):
    {constants}
    {uniform}
    for i in range(state.shape[1]):
        {varying}
"""
_TABLES = "UniTuple(f8[::1], {})"
_compiling = threading.Lock()


def advance_kernel(tape: Tape, channels: int, waits: int) -> Callable[..., None]:
    """Takes the steps from ``first`` to ``last``, in place."""
    size = len(tape.outputs)

    def read(row: int) -> str:
        buffers = ("waits", size + channels), ("draws", size), ("work", 0)
        return next(f"{name}[{(row - at) * LANES} + i]" for name, at in buffers if row >= at)

    inputs = {
        ("v", n): op.args[0][1] - 1 for n, op in enumerate(tape.operations) if op.op == "input"
    }
    changed = [row for row, output in enumerate(tape.outputs) if inputs.get(output) != row]
    used = {arg for operation in tape.operations for arg in operation.args}
    used |= {tape.outputs[row] for row in changed}
    loaded = sorted(
        {row for key, row in inputs.items() if key in used and 0 <= row < size} | {*changed}
    )
    source = _ADVANCE.format(
        size=size,
        channels=channels,
        waits=waits,
        ends_early=0 in changed,
        load=_joined([f"{read(row)} = state[{row}, lane]" for row in loaded]),
        store=_joined([f"state[{row}, start + i] = {read(row)}" for row in changed]),
        **_body(tape, read, [(read(row), tape.outputs[row]) for row in changed], used),
    )
    arguments = "f8[:, ::1], i8[::1], i8, i8, i8, i8, i8, f8[:, :, ::1], f8[::1]"
    return _compiled(source, arguments, len(tape.tables))


def observe_kernel(tape: Tape) -> Callable[..., None]:
    writes = [(f"out[{row}, i]", output) for row, output in enumerate(tape.outputs)]
    used = {arg for operation in tape.operations for arg in operation.args} | {*tape.outputs}
    source = _OBSERVE.format(**_body(tape, lambda row: f"state[{row}, i]", writes, used))
    return _compiled(source, "f8[:, ::1], f8, f8[:, ::1], f8[::1]", len(tape.tables))


def _body(
    tape: Tape,
    read: Callable[[int], str],
    writes: list[tuple[str, Reference]],
    used: set[Reference],
) -> dict[str, str]:
    lines: dict[bool, list[str]] = {False: [], True: []}
    for n, (op, references, varies) in enumerate(tape.operations):
        args = [_name(reference) for reference in references]
        if op == "input":
            value = "clock" if references[0][1] == 0 else read(references[0][1] - 1)
        elif op in _ACCURATE and not varies:
            value = f"np.{op}({args[0]})"
        else:
            value = written(PRIMITIVES[op].kernel, args)
        if ("v", n) in used:
            lines[varies].append(f"v{n} = {value}")
    lines[True] += [f"{target} = {_name(reference)}" for target, reference in writes]
    constants = [f"c{n} = constants[{n}]" for n in range(len(tape.constants))]
    constants += [f"table{n} = tables[{n}]" for n in range(len(tape.tables))]
    parts = {"constants": constants, "uniform": lines[False], "varying": lines[True]}
    return {name: _joined(part) for name, part in parts.items()}


def _name(reference: Reference) -> str:
    return f"{reference[0]}{reference[1]}"


def _joined(statements: list[str]) -> str:
    return "; ".join(statements) or "pass"


def _compiled(source: str, arguments: str, tables: int) -> Callable[..., None]:
    with _compiling:
        return _compile(source, f"void({arguments}, {_TABLES.format(tables + 1)})")


@functools.lru_cache(maxsize=128)
def _compile(source: str, signature: str) -> Callable[..., None]:
    space = {
        "np": np,
        "simd_math": simd_math,
        "LANES": LANES,
        "fill_normals": simd_math.fill_normals,
        "fill_waits": simd_math.fill_waits,
    }
    exec(source, space)
    return numba.njit(signature, **simd_math.OPTIONS)(space["kernel"])  # type: ignore[call-overload]
