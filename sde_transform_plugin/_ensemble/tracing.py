"""Tracing a program to kernels, checking them against it, and remembering them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .. import _tolerances as tolerances
from .._arrays import NO_VALUES, is_tensor, to_numpy
from .._find.probes import Probes
from .._fingerprint import Cache, Fingerprint
from .._kernel.kernel import Kernel, Tapes
from .._kernel.random_numbers import Noise
from .._kernel.steps import Steps
from .._model import Model
from .._trace.arrays import traced
from .._trace.derivative import pull_back
from .._trace.graph import Graph, UntraceableError
from .._trace.tape import IN_NUMPY, Tape
from .._treat.scheme import usual_and_whole
from .._treat.transform.map import rebuilt
from .._types import Array
from .backends import ArrayBackend, Backend, KernelBackend
from .execution import outputs_at, sample_states
from .programs import Program

_UNKNOWN = (
    "it uses the state or the time in a way that works on plain numbers only ({}). Write that part "
    "with arithmetic, where() and the usual functions"
)
_DIFFERS = (
    "it gives other values on symbols than on numbers, as when it tests their type. Make it a "
    "plain function of the state and the time"
)

_CHECKED_TIMES = 3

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
        return lambda _: (NO_VALUES, NO_VALUES)


class Host:
    """What tracing has to know of the model's library; here, of NumPy.

    Attributes:
        traces: Whether to trace at all.
        differentiates: Whether a gradient is wanted.
        is_trusted: Whether the same code has passed the check of its trace, for other values.
        attempts: Its ways of reading a model, which are tried in turn.
        batches_copies: Whether the rows of a batch can share one copy of a model that is random or
            keeps state, and yet be independent solves.
        checking_calls: How often the library calls a model to check it, before the first step.
    """

    traces, differentiates, attempts, batches_copies = True, False, 1, False
    is_trusted = False

    def __init__(self, checking_calls: int = 1) -> None:
        self.checking_calls = checking_calls

    def in_float64(self, model: Model) -> AbstractContextManager[object]:
        """A context in which a copy of the model computes in float64."""
        return model.probing()

    def fingerprint(self, program: Program) -> Fingerprint:
        return Fingerprint(program)

    def reader(self, graph: Graph, found: Fingerprint, attempt: int) -> Reader:
        """Input 1 + ``PATH`` of the graph is a path's row in the batch."""
        return Reader()

    def untraced(self, backend: ArrayBackend, trial: Trial) -> tuple[ArrayBackend, Array]:
        """The back end to use without a kernel, and its trained values."""
        return backend, NO_VALUES


class Trial(NamedTuple):
    """What a trace is checked on: states (columns, paths) at the start, and a function that gives
    others from far and wide. Then the number of steps."""

    start: np.ndarray
    scattered: Callable[[], np.ndarray]
    steps: int

    @classmethod
    def of(cls, probes: Probes, start: np.ndarray, columns: list[slice], steps: int) -> Trial:
        """With states like ``start``, whose ``columns`` hold coordinates of the model."""
        start = start if probes.model.fixed_rows else np.repeat(start[:, :1], 8, 1)

        def scattered() -> np.ndarray:
            states = start.copy()
            for part in columns:
                states[part] = probes.scatter(8).reshape(-1, len(probes.length))[: start.shape[1]].T
            return states

        return cls(start, scattered, steps)


@dataclass
class Traced:
    """What came of tracing a program.

    Attributes:
        refusal: Why it has no ``backend``, if it has none.
        checked: Whether it has been compared with the model.
        uncompiled: The nanoseconds that it has run in NumPy, as they are reckoned.
        undefined_steps: Steps at which a tabulated function has no value. The model may not call
            it there; if it does, the check lets it raise its own error.
    """

    backend: KernelBackend | None = None
    tables: Tables | None = None
    refusal: str = ""
    checked: bool = False
    uncompiled: float = 0.0
    undefined_steps: Sequence[int] = ()

    def at(self, found: Fingerprint) -> tuple[KernelBackend, Array]:
        """The back end for a program's present values, and those that are trained."""
        assert self.backend is not None
        assert self.tables is not None
        values = self.tables(found)
        return replace(self.backend, tables=tuple(map(to_numpy, values))), values[0]


traces: Cache[list[Traced]] = Cache(64)


def trace(direct: ArrayBackend, host: Host, columns: int, steps: int) -> tuple[Traced, Fingerprint]:
    """Trace a program for states of so many ``columns``, unless it has been traced before.

    If it takes a fixed number of ``steps``, a last attempt tabulates the functions of the time that
    cannot be traced. Otherwise ``steps`` is 0.
    """
    found = host.fingerprint(direct.program)
    known = traces.of(found.key, [])
    if known:
        return known[0], found
    made = Traced()
    for attempt in range(host.attempts + bool(steps)):
        graph = Graph()
        graph.tabulated_steps = steps if attempt == host.attempts else 0
        reader = host.reader(graph, found, attempt)
        try:
            program = rebuilt(direct.program, reader, shortcuts=False, buckets=None)
            backend = _kernels(program, graph, columns, host)
            made = Traced(backend, reader.tables(), undefined_steps=sorted(graph.undefined_steps))
            break
        except Exception as error:
            made = made if attempt else Traced(refusal=_refusal_for(error))
    if graph.behaviour.remembers:  # the model's own memory was ruled out before
        raise ValueError(
            "A payoff or a declared surface keeps state between calls, which all paths would "
            "share. Make that memory a coordinate of the state."
        )
    if graph.behaviour.draws:
        made = Traced(refusal="a payoff or a declared surface draws random numbers")
    known += [made] * reader.reusable
    return made, found


def _refusal_for(error: Exception) -> str:
    if isinstance(error, RecursionError):
        return "its calls nest too deeply to be traced. Write the recursion as a loop"
    cause = error if isinstance(error, UntraceableError) else error.__cause__  # NumPy wraps ours
    return str(cause) if isinstance(cause, UntraceableError) else _UNKNOWN.format(error)


def _kernels(program: Program, graph: Graph, columns: int, host: Host) -> KernelBackend:
    first = program.first_active if host.differentiates else columns
    count = columns + program.channels + program.waits
    inputs = [graph.input(1 + n, active=first <= n < columns) for n in range(count)]
    clock, row = graph.clock(), traced([inputs])

    def stepped(skipped: list[Array] | None) -> Array:
        own = rebuilt(program, lambda x: x, skipped=skipped)
        return own.step(clock, row[:, :columns], row[:, columns:])

    def tapes(results: Array, first_weighted: int) -> Tapes:
        outputs, backward = list(results[0]), None
        if host.differentiates:
            weighted = outputs[first_weighted:]
            weights = [graph.input(1 + count + n) for n in range(len(weighted))]
            backward = Tape.of(pull_back(weighted, weights, inputs[first:columns]))
        return Tapes(Tape.of(outputs), backward)

    with np.errstate(all="ignore"):
        usual, whole = usual_and_whole(stepped)
        if program.interpolates:  # a table has no values between the steps
            graph.tabulated_steps = 0
        kernel = Kernel(
            step=tapes(whole, first),
            output=tapes(program.observe(clock, row[:, :columns]), 0),
            rows=columns,
            channels=program.channels,
            waits=program.waits,
            first_active=first,
            firing_rows=program.firing_columns,
            usual=None if usual is None else Tape.of(list(usual[0])),
        )
    return KernelBackend(kernel, ())


def check_trace(
    traced: Traced, fast: Backend, kernels: KernelBackend, direct: ArrayBackend, host: Host,
    model: Model, trial: Trial,
) -> None:  # fmt: skip
    """Compare one step of the trace with one of the model itself, and refuse it if they differ.

    The states are those that the ``fast`` back end visits, and some scattered ones. Both sides
    compute in float64, so the verdict does not depend on the model's dtype.
    """
    paths, noise = np.arange(trial.start.shape[1]), Noise.from_seed(0)
    whole = Steps(paths, range(trial.steps), noise)
    samples = sample_states(fast, fast.array(trial.start.copy()), whole, _CHECKED_TIMES)
    template = direct.template
    wide = template.double() if is_tensor(template) else NO_VALUES
    direct = replace(
        direct, program=rebuilt(direct.program, lambda x: x, shortcuts=False), template=wide
    )

    def results(backend: ArrayBackend, n: int, state: np.ndarray) -> np.ndarray:
        start, one = backend.array(state), Steps(paths, range(n, n + 1), noise)
        origin = np.where(np.isfinite(state), state, 0.0)
        observed = to_numpy(outputs_at(backend, trial.steps, start)).T
        return np.concatenate([to_numpy(backend.advance(start, one)) - origin, observed])

    for n in traced.undefined_steps:
        with host.in_float64(model):
            results(direct, n, trial.start)
    for n, state in (*samples, (trial.steps * 5 // 6, trial.scattered())):
        try:
            with host.in_float64(model):
                expected = results(direct, n, state)
        except Exception:
            if n == 0:
                raise
            continue  # a state lies outside the model's domain
        if not _agree(results(kernels.in_numpy(IN_NUMPY), n, state), expected, state):
            traced.refusal = _DIFFERS
            break
    traced.checked = True


def _agree(got: np.ndarray, expected: np.ndarray, state: np.ndarray) -> bool:
    """Whether the moves, and what is reported, are the same."""
    with np.errstate(invalid="ignore"):
        sizes = np.where(np.isfinite(expected), abs(expected), 0.0)
        slack = tolerances.TRACE * (sizes + np.median(sizes, 1, keepdims=True))
        slack += (
            tolerances.REORDERING * 2.0**-52 * np.where(np.isfinite(state), abs(state), 0).max(0)
        )
        differ = abs(got - expected) > slack
    return not (differ | (np.isnan(got) & np.isfinite(expected))).any()
