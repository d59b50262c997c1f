"""Tracing a program to kernels, checking them against it, and remembering them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .. import _tolerances as tolerances
from .._arrays import to_numpy
from .._fingerprint import Cache, Fingerprint
from .._kernel.kernel import Kernel, Steps
from .._kernel.random_numbers import Noise
from .._trace.arrays import traced
from .._trace.derivative import pull_back
from .._trace.graph import Graph, UntraceableError
from .._trace.tape import IN_NUMPY, Tape
from .._treat.transform.map import rebuilt
from .._types import Array
from .backends import ArrayBackend, KernelBackend
from .programs import Program

_UNKNOWN = (
    "it uses the state or the time in a way that works on plain numbers only ({}). Write that part "
    "with arithmetic, where() and the usual functions"
)
_DIFFERS = (
    "it gives other values on symbols than on numbers, as when it tests their type or keeps state. "
    "Make it a plain function of the state and the time"
)

Tables = Callable[[Fingerprint], tuple[Array, Array]]
"""From a program's fingerprint to its trained and its given values, each flat."""


class Reader:
    """Makes the parts of one program fit for tracing. NumPy's are so already.

    Attributes:
        reusable: Whether the trace holds for any program with the same fingerprint.
    """

    reusable = True

    def __call__(self, part: object) -> object:
        return part

    def tables(self) -> Tables:
        """Once the trace is finished."""
        return lambda _: (np.empty(0), np.empty(0))


class Host:
    """What tracing has to know of the model's library; here, of NumPy.

    Attributes:
        traces: Whether to trace at all.
        differentiates: Whether a gradient is wanted.
        attempts: Its ways of reading a model, which are tried in turn.
    """

    traces, differentiates, attempts = True, False, 1

    def fingerprint(self, program: Program) -> Fingerprint:
        return Fingerprint(program)

    def reader(self, graph: Graph, found: Fingerprint, attempt: int) -> Reader:
        """Input 1 + ``PATH`` of the graph is a path's row in the batch."""
        return Reader()

    def untraced(self, backend: ArrayBackend, trial: Trial) -> tuple[ArrayBackend, Array]:
        """The back end to use without a kernel, and its trained values."""
        return backend, np.empty(0)


class Trial(NamedTuple):
    """Two sets of states (columns, paths), the first with the start; the last time and step."""

    states: Callable[[], list[np.ndarray]]
    end: float
    steps: int


@dataclass
class Traced:
    """What came of tracing a program.

    Attributes:
        refusal: Why it has no ``backend``, if it has none.
        uncompiled: The nanoseconds that it has run in NumPy, as they are reckoned.
    """

    backend: KernelBackend | None = None
    tables: Tables | None = None
    refusal: str = ""
    uncompiled: float = 0.0

    def at(self, found: Fingerprint) -> tuple[KernelBackend, Array]:
        """The back end for a program's present values, and those that are trained."""
        assert self.backend is not None
        assert self.tables is not None
        values = self.tables(found)
        return replace(self.backend, tables=tuple(map(to_numpy, values))), values[0]


traces: Cache[list[Traced]] = Cache(64)


def trace(direct: ArrayBackend, host: Host, trial: Trial) -> tuple[Traced, Fingerprint]:
    found = host.fingerprint(direct.program)
    known = traces.of(found.key, [])
    if known:
        return known[0], found
    states, made = trial.states(), Traced()
    for attempt in range(host.attempts):
        graph = Graph()
        reader = host.reader(graph, found, attempt)
        try:
            program = rebuilt(direct.program, reader, shortcuts=False, buckets=None)
            made = Traced(_kernels(program, graph, len(states[0]), host), reader.tables())
            break
        except Exception as error:
            cause = error if isinstance(error, UntraceableError) else error.__cause__  # NumPy's
            said = str(cause) if isinstance(cause, UntraceableError) else _UNKNOWN.format(error)
            made = made if attempt else Traced(refusal=said)
    if made.backend and not _agree(direct, made.at(found)[0].in_numpy(IN_NUMPY), states, trial):
        return Traced(refusal=_DIFFERS), found
    known += [made] * reader.reusable
    return made, found


def _kernels(program: Program, graph: Graph, columns: int, host: Host) -> KernelBackend:
    first = program.first_active if host.differentiates else columns
    count = columns + program.channels + program.waits
    inputs = [graph.input(1 + n, active=first <= n < columns) for n in range(count)]
    clock, row = graph.clock(), traced([inputs])

    def kernel(results: Array, repeats: bool) -> Kernel:
        outputs, backward = list(results[0]), None
        channels, waits = (program.channels, program.waits) if repeats else (0, 0)
        if host.differentiates:
            weighted = outputs[first:] if repeats else outputs
            weights = [
                graph.input(1 + columns + channels + waits + n) for n in range(len(weighted))
            ]
            backward = Tape.of(pull_back(weighted, weights, inputs[first:columns]))
        return Kernel(Tape.of(outputs), columns, channels, waits, repeats, backward, first)

    with np.errstate(all="ignore"):
        stepped = program.step(clock, row[:, :columns], row[:, columns:])
        observed = program.observe(clock, row[:, :columns])
        return KernelBackend(kernel(stepped, True), kernel(observed, False), ())


def _agree(
    direct: ArrayBackend, taped: ArrayBackend, states: list[np.ndarray], trial: Trial
) -> bool:
    single = direct.template.dtype.itemsize < 8
    tolerance = tolerances.TRACE_IN_SINGLE if single else tolerances.TRACE

    def results(backend: ArrayBackend, state: np.ndarray, n: int) -> np.ndarray:
        steps = Steps(np.arange(state.shape[1]), range(n, n + 1), Noise.from_seed(0))
        start = backend.array(state)
        parts = backend.advance(start, steps), backend.observe(trial.end, start)
        return np.concatenate([to_numpy(part) for part in parts])

    for n, state in zip((0, trial.steps * 5 // 6), states, strict=True):
        try:
            expected = results(direct, state, n)
        except Exception:  # a trial state lies outside the model's domain
            state = states[0] if not direct.drops_finished else states[0][:, :1]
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
