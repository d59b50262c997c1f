"""Three ways to run a program: a fused kernel, its tape in NumPy, or the array code itself.

States are (columns, paths), and ``given`` normal numbers (steps, channels, paths).
"""

from __future__ import annotations

import importlib
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .._arrays import Array, beside, is_tensor, like, namespace, to_numpy
from .._trace.arrays import traced
from .._trace.graph import Graph, UntraceableError
from .._trace.tape import Tape
from .._trees import rebuilt
from .noise import Noise, normals
from .programs import Program

MOST_FUSED_OPERATIONS = 2500
"""Numba's compile time grows faster than the code; past this it would outlast most solves."""


@dataclass(frozen=True)
class Direct:
    """The program on arrays, wherever ``template`` lives.

    Attributes:
        by_row: Whether to step one path at a time, because each has a time of its own.
        cost: Roughly the nanoseconds of one step of one path. It sizes the tasks.
        thins: Whether paths that have ended may be dropped from the batch.
    """

    program: Program
    template: Array
    by_row: bool
    cost: float
    thins: bool = True
    threaded: ClassVar[bool] = False

    @property
    def least_paths(self) -> int:
        """Fewer paths in a task would not hide the overhead of each array operation."""
        on_host = not is_tensor(self.template) or self.template.device.type == "cpu"
        return 16 if self.by_row else 4096 if on_host else 2**22

    def array(self, values: np.ndarray) -> Array:
        return like(values, self.template)

    def advance(
        self, state: Array, paths: np.ndarray, steps: range, noise: Noise, given: Any
    ) -> Array:
        channels, ids = self.program.channels, beside(paths, state)
        with np.errstate(all="ignore"):
            for n in steps:
                if given is None and (n == steps.start or n % 4 == 0):
                    drawn = like(normals(ids, n // 4 * channels, channels, noise), state)
                if given is None:
                    draws = drawn[n % 4 * channels : (n % 4 + 1) * channels]
                else:
                    draws = like(given[n - steps.start], state)
                state = self._step(float(n), state.T, draws.T).T
        return state

    def observe(self, t: float, state: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.program.observe(t, state.T).T

    def _step(self, n: float, state: Array, draws: Array) -> Array:
        if not self.by_row:
            return self.program.step(n, state, draws)
        rows = [self.program.step(n, state[[i]], draws[[i]]) for i in range(len(state))]
        return namespace(state).concatenate(rows)


@dataclass(frozen=True)
class Taped:
    """A traced program as a program again, vectorised by NumPy."""

    stepping: Tape
    observing: Tape
    channels: int

    def step(self, n: Any, state: np.ndarray, normals: np.ndarray) -> np.ndarray:
        return self.stepping.evaluate([n, *state.T, *normals.T], len(state)).T

    def observe(self, t: float, state: np.ndarray) -> np.ndarray:
        return self.observing.evaluate([t, *state.T], len(state)).T


@dataclass(frozen=True)
class Fused:
    """A traced program compiled by Numba. Kernels are made on first use, in each process."""

    program: Taped
    least_paths: ClassVar[int] = 128
    thins: ClassVar[bool] = True
    threaded: ClassVar[bool] = True

    @property
    def cost(self) -> float:
        return 1.0 + len(self.program.stepping.operations) / 50

    def array(self, values: np.ndarray) -> np.ndarray:
        return values

    def advance(
        self, state: Array, paths: np.ndarray, steps: range, noise: Noise, given: Any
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
                advance_kernel(program.stepping, program.channels),
                observe_kernel(program.observing),
            )
            vars(self)["_made"] = made
        return vars(self)["_made"]

    def __getstate__(self) -> dict[str, Any]:
        return {"program": self.program}


Engine = Direct | Fused


def _data(tape: Tape) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    return tape.constants, (*tape.tables, np.empty(0))


def choose_engine(
    direct: Direct,
    trial: np.ndarray,
    times: tuple[float, int],
    symbolic: Callable[[Any], Any] | None,
) -> tuple[Engine, str]:
    """The fastest engine for a program, and why it is not the fused one, if it is not.

    ``symbolic`` makes each part of the program fit for tracing; None rules tracing out. The trace
    must agree with the program on the ``trial`` states, up to the last time and step in ``times``.
    """
    if symbolic is None:
        return direct, ""
    try:
        taped = _trace(rebuilt(direct.program, symbolic, shortcuts=False, buckets=None), len(trial))
    except Exception as error:
        reason = (
            str(error)
            if isinstance(error, UntraceableError)
            else f"{type(error).__name__}: {error}"
        )
        return direct, f"the model cannot be compiled ({reason})"
    size = len(taped.stepping.operations)
    vectorised = Direct(taped, np.empty(0), False, 30.0 + size)
    if not _agree(direct, vectorised, trial, times):
        return direct, "the model cannot be compiled (its trace gives other values than it does)"
    if size > MOST_FUSED_OPERATIONS:
        reason = f"the model cannot be compiled in good time (a step takes {size:,} operations)"
    elif not _has_numba():
        reason = 'Numba is missing (install sde-transform-plugin with its "numba" extra)'
    else:
        return Fused(taped), ""
    return direct if is_tensor(direct.template) and not direct.by_row else vectorised, reason


def _has_numba() -> bool:
    try:
        importlib.import_module("numba")
    except ImportError:
        return False
    return True


def _trace(program: Program, columns: int) -> Taped:
    graph = Graph()
    clock = graph.input(0, varies=False)
    row = traced([[graph.input(1 + n) for n in range(columns + program.channels)]])
    state, draws = row[:, :columns], row[:, columns:]
    with np.errstate(all="ignore"):
        stepped, observed = program.step(clock, state, draws), program.observe(clock, state)
    return Taped(Tape.of(list(stepped[0])), Tape.of(list(observed[0])), program.channels)


def _agree(direct: Direct, taped: Direct, trial: np.ndarray, times: tuple[float, int]) -> bool:
    tolerance = 1e-6 if direct.template.dtype.itemsize == 8 else 1e-2
    noise = Noise.from_seed(0)

    def results(engine: Direct, state: np.ndarray, n: int) -> np.ndarray:
        paths, start = np.arange(state.shape[1]), engine.array(state)
        stepped = engine.advance(start, paths, range(n, n + 1), noise, None)
        return np.concatenate([to_numpy(stepped), to_numpy(engine.observe(times[0], start))])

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


def thread_count() -> int:
    """As many as Numba would use, without starting its own pool to ask."""
    import numba

    pool = sys.modules.get("numba.np.ufunc.parallel")
    started = getattr(pool, "_is_initialized", False)
    return numba.get_num_threads() if started else numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
