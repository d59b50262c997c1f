"""Choosing a back end: tracing a program, and checking the trace against it."""

from __future__ import annotations

import importlib
from collections.abc import Callable

import numpy as np

from .. import _tolerances as tolerances
from .._arrays import is_tensor, to_numpy
from .._trace.arrays import traced
from .._trace.graph import Graph, UntraceableError
from .._trace.tape import Tape
from .._treat.transform.map import rebuilt
from .backends import ArrayBackend, Backend, KernelBackend, TracedProgram
from .programs import Program
from .random_numbers import Noise

MOST_FUSED_OPERATIONS = 2500
"""Numba's compile time grows faster than the code; past this it would outlast most solves."""
_UNKNOWN = (
    "it uses the state or the time in a way that works on plain numbers only ({}). Write that part "
    "with arithmetic, where() and the usual functions"
)
_DIFFERS = (
    "it gives other values on symbols than on numbers, as when it tests their type or keeps state. "
    "Make it a plain function of the state and the time"
)


def select_backend(
    direct: ArrayBackend,
    trial: np.ndarray,
    times: tuple[float, int],
    symbolic: Callable[[object], object] | None,
) -> tuple[Backend, str]:
    """The fastest back end for a program, and why it is not the fused one, if it is not.

    ``symbolic`` makes each part of the program fit for tracing; None rules tracing out. The trace
    must agree with the program on the ``trial`` states, up to the last time and step in ``times``.
    """
    if symbolic is None:
        return direct, ""
    try:
        taped = _trace(rebuilt(direct.program, symbolic, shortcuts=False, buckets=None), len(trial))
    except Exception as error:
        cause = (
            error if isinstance(error, UntraceableError) else error.__cause__
        )  # NumPy wraps what a symbol raises
        return direct, str(cause) if isinstance(cause, UntraceableError) else _UNKNOWN.format(error)
    size = len(taped.stepping.operations)
    vectorised = ArrayBackend(taped, np.empty(0), False, 30.0 + size)
    if not _agree(direct, vectorised, trial, times):
        return direct, _DIFFERS
    if size > MOST_FUSED_OPERATIONS:
        reason = (
            f"a step takes {size:,} scalar operations, and only {MOST_FUSED_OPERATIONS:,} compile "
            "in good time. Simplify the model, or expect this speed"
        )
    elif not _has_numba():
        reason = 'Numba is missing. Install sde-transform-plugin with its "numba" extra'
    else:
        return KernelBackend(taped), ""
    return direct if is_tensor(direct.template) and not direct.by_row else vectorised, reason


def _has_numba() -> bool:
    try:
        importlib.import_module("numba")
    except ImportError:
        return False
    return True


def _trace(program: Program, columns: int) -> TracedProgram:
    graph = Graph()
    clock = graph.clock()
    row = traced([[graph.input(1 + n) for n in range(columns + program.channels + program.waits)]])
    state, draws = row[:, :columns], row[:, columns:]
    with np.errstate(all="ignore"):
        stepped, observed = program.step(clock, state, draws), program.observe(clock, state)
    return TracedProgram(
        Tape.of(list(stepped[0])), Tape.of(list(observed[0])), program.channels, program.waits
    )


def _agree(
    direct: ArrayBackend, taped: ArrayBackend, trial: np.ndarray, times: tuple[float, int]
) -> bool:
    tolerance = (
        tolerances.TRACE if direct.template.dtype.itemsize == 8 else tolerances.TRACE_IN_SINGLE
    )
    noise = Noise.from_seed(0)

    def results(backend: ArrayBackend, state: np.ndarray, n: int) -> np.ndarray:
        paths, start = np.arange(state.shape[1]), backend.array(state)
        stepped = backend.advance(start, paths, range(n, n + 1), noise, None)
        return np.concatenate([to_numpy(stepped), to_numpy(backend.observe(times[0], start))])

    for n, state in zip((0, times[1] * 5 // 6), np.array_split(trial, 2, 1), strict=True):
        try:
            expected = results(direct, state, n)
        except Exception:  # a trial state lies outside the model's domain; the first is the start
            state = trial[:, :1]
            expected = results(direct, state, n)
        got = results(taped, state, n)
        with np.errstate(invalid="ignore"):
            if (
                abs(got - expected) > tolerance * (abs(expected) + abs(expected - state[-1]))
            ).any():
                return False
        if (np.isnan(got) & np.isfinite(expected)).any():
            return False
    return True
