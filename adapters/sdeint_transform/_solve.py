"""From the arguments of one of sdeint's integrators to a solve that it can run."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias, cast

import numpy as np
import sdeint
from numpy.typing import ArrayLike

from sde_transform_plugin._interface import (
    Bar,
    Interruptions,
    JumpsArgument,
    ReflectArgument,
    Scheme,
    Treatment,
    Visits,
    check_output_size,
    declares_any,
    is_auto,
    is_off,
    progress_bar,
    summary_of,
    warn,
    with_enough_slots,
)

from ._calls import on_own_clock
from ._model import ArgumentError, Coefficient, Equation, Noise, read_equation, read_grid, step_of
from ._prepare import Job, Known, Prepared, check_complex, known_of, prepare, revise
from ._steps import StepCode, make_move
from ._transform import TransformedEquation, read_job

Integrator: TypeAlias = Callable[..., np.ndarray]


@dataclass
class StepNumbers:
    """The random numbers of a solve, drawn beforehand. The increments ``dW`` are drawn once, as
    sdeint would draw them, unless they are given."""

    equation: Equation
    times: np.ndarray
    dW: object
    generator: object

    def for_scheme(self, scheme: Scheme) -> list[np.ndarray]:
        """Arrays (steps, k): the increments, and if the scheme takes any, its further normal
        numbers and its exponential ones."""
        steps, layout = len(self.times) - 1, scheme.layout
        if self.dW is None:
            channels, dt = self.equation.channels, step_of(self.times)
            self.dW = sdeint.deltaW(steps, channels, dt, self.generator)
        columns = [np.asarray(self.dW, float)]
        if layout.normals or layout.exponentials:
            source = np.random.default_rng(cast("np.random.Generator | None", self.generator))
            columns.append(source.standard_normal((steps, layout.normals)))
            columns.append(source.standard_exponential((steps, layout.exponentials)))
        return columns


@dataclass(frozen=True)
class TreatedSolve:
    equation: Equation
    times: np.ndarray
    prepared: Prepared
    shows_progress: bool = False

    def run(self, integrator: Integrator, **arguments: object) -> np.ndarray:
        equation, times = self.equation, self.times
        arguments = checked_noise(arguments, equation, times)
        if self.prepared.treated.sees_noise:
            return self._in_whole_steps(integrator, arguments).astype(equation.dtype, copy=False)
        transformed = TransformedEquation(equation, times, self.prepared)
        z = self._integrate(integrator, transformed.f, transformed.G, transformed.y0, arguments)
        with equation.preserve_state():
            y = transformed.to_original(z, times)
        y[0] = np.where(z[0] == transformed.y0, equation.y0, y[0])
        return y.astype(equation.dtype, copy=False)

    def _integrate(
        self,
        integrator: Integrator,
        f: Coefficient,
        G: Coefficient,
        y0: np.ndarray,
        arguments: dict[str, object],
    ) -> np.ndarray:
        with progress_bar(
            len(self.times) - 1, "step", None if self.shows_progress else False
        ) as bar:
            f = f if bar.disable else _with_bar(f, bar, self.times)
            return integrator(f, G, y0.copy(), self.times, **arguments)

    def _in_whole_steps(self, integrator: Integrator, arguments: dict[str, object]) -> np.ndarray:
        equation = self.equation
        numbers = StepNumbers(equation, self.times, arguments["dW"], arguments.get("generator"))

        def attempt(interruptions: Interruptions) -> tuple[np.ndarray, str]:
            scheme, code, advice = self.prepared.whole_step(equation, interruptions)
            draws = np.hstack(numbers.for_scheme(scheme))
            states = self._stepped(integrator, scheme, code, draws)
            y = np.ascontiguousarray(scheme.observe(self.times[0], states))
            return y, f"{advice} {scheme.check([summary_of(states[-1:])])}".strip()

        y, message = with_enough_slots(equation.interruptions, attempt)
        if message:
            warn(message)
        return y

    def _stepped(
        self, integrator: Integrator, scheme: Scheme, code: StepCode | None, draws: np.ndarray
    ) -> np.ndarray:
        """sdeint solves an equation without drift, whose noise is each step's whole move and whose
        increments are 1. Unlike a drift, which it would multiply by the step, that does not round.
        """
        equation, t0, dt = self.equation, float(self.times[0]), step_of(self.times)
        move = make_move(equation, self.prepared.treated, scheme, code)
        start = np.asarray(scheme.start(t0, equation.y0[None]))[0]
        still = np.zeros(len(start))

        def G(y: np.ndarray, t: float) -> np.ndarray:
            return move(y, t, draws[int((t - t0) / dt + 0.5)].tolist())[:, None]

        ones: dict[str, object] = {"dW": np.ones((len(draws), 1))}
        return self._integrate(integrator, lambda y, t: still, G, start, ones)


def _with_bar(f: Coefficient, bar: Bar, times: np.ndarray) -> Coefficient:
    start, dt = times[0], step_of(times)

    def counted(z: np.ndarray, t: float) -> ArrayLike:
        if (step := int((t - start) / dt)) > bar.n + 15:
            bar.update(step - bar.n)
        return f(z, t)

    return counted


@dataclass(frozen=True)
class HostSolve:
    """An equation that goes to the host. It is looked at only if the host cannot take it."""

    f: Coefficient
    G: Noise
    y0: ArrayLike
    times: np.ndarray
    stratonovich: bool

    def run(self, integrator: Integrator, **arguments: object) -> np.ndarray:
        start = np.asarray(self.y0)
        noise = (arguments.get(name) for name in ("dW", "I", "J"))
        usual = start.dtype.kind in "fci" and start.ndim < 2 and np.isfinite(start).all()
        if usual and all(
            x is None or (type(x) is np.ndarray and np.isfinite(x).all()) for x in noise
        ):
            try:
                y = integrator(self.f, self.G, self.y0, self.times, **arguments)
            except (sdeint.SDEValueError, AttributeError, IndexError, TypeError, ValueError):
                if start.dtype.kind == "c":
                    raise
                equation = read_equation(self.f, self.G, self.y0, self.times[0], self.stratonovich)
                checked_noise(arguments, equation, self.times)
                if equation.native:
                    raise
                y = self._adapted(integrator, arguments)
        else:
            y = self._adapted(integrator, arguments)
        return y

    def _adapted(self, integrator: Integrator, arguments: dict[str, object]) -> np.ndarray:
        equation = read_equation(self.f, self.G, self.y0, self.times[0], self.stratonovich)
        y0 = np.asarray(self.y0, equation.dtype).reshape(-1)
        return integrator(
            *equation.as_given(), y0, self.times, **checked_noise(arguments, equation, self.times)
        )


Solve: TypeAlias = TreatedSolve | HostSolve


@dataclass(frozen=True)
class CheckedSolve:
    """The ``first`` solve, and a second if its path shows a jump that no trial had.

    Attributes:
        revised: From a path to the solve that treats such a jump too, or None if it shows none.
            There is no such function if nothing is left to check.
    """

    first: Solve
    revised: Callable[[np.ndarray], Solve | None] | None = None

    def run(self, run: Callable[[Solve], np.ndarray], generator: object) -> np.ndarray:
        """``run`` makes one solve. A second gets the same numbers from the ``generator``."""
        if self.revised is None:
            return run(self.first)
        bits = getattr(generator, "bit_generator", None)
        state = bits and bits.state
        y = run(self.first)
        if (second := self.revised(y)) is None:
            return y
        if bits is not None:
            bits.state = state
        return run(second)


def set_up(
    problem: tuple[Coefficient, Noise, ArrayLike, ArrayLike],
    options: tuple[JumpsArgument, Treatment, float | None, ReflectArgument, Interruptions],
    method: Literal["euler", "ito", "stratonovich"],
) -> CheckedSolve:
    """``options`` are ``jumps``, ``treatment``, ``kappa``, ``reflect``, and events and stops."""
    (f, G, y0, tspan), (jumps, treatment, kappa, reflect, interruptions) = problem, options
    G = G if callable(G) or not np.iterable(G) else tuple(G)
    times, start = read_grid(tspan), np.asarray(y0)
    own = isinstance(tspan, (list, tuple, range)) or (
        type(tspan) is np.ndarray and tspan.dtype.kind == "i"
    )
    euler, stratonovich = method == "euler", method == "stratonovich"
    job = read_job(
        times, jumps, treatment, kappa, "euler" if euler else "sri2", euler, reflect, interruptions
    )
    host = HostSolve(f, G, y0, cast(np.ndarray, tspan) if own else times, stratonovich)
    check_output_size((len(times), start.size), "Use simulate(..., save_at=...).")
    plain = reflect is None and not interruptions
    if is_off(jumps) and plain:
        return CheckedSolve(host)
    f, G = (on_own_clock(each, tspan, y0) for each in (f, G))
    known, undeclared = (
        known_of(f, G, start, jumps, *interruptions.events, interruptions.stops),
        is_auto(jumps) and plain,
    )
    if undeclared and start.dtype.kind in "fciu" and known.is_continuous(job):
        return CheckedSolve(host)
    if undeclared and start.dtype.kind == "c":
        check_complex(f, start, job)
        return CheckedSolve(host)
    equation = read_equation(f, G, y0, times[0], stratonovich, reflect, False, interruptions)
    if undeclared and known.traces_of(equation, job).are_continuous:
        return CheckedSolve(host)
    return _examined(equation, times, job, known, host)


def _examined(
    equation: Equation, times: np.ndarray, job: Job, known: Known, host: HostSolve
) -> CheckedSolve:
    def solve_for(prepared: Prepared) -> Solve:
        at_any_cost = declares_any(job.jumps) or job.request.treatment != "auto"
        treated = TreatedSolve(equation, times, prepared, at_any_cost)
        return treated if prepared.treated.changes_model else host

    def revised(y: np.ndarray) -> Solve | None:
        second = revise(equation, job, known, first.treated, Visits.of_paths(times, y[:, None]))
        return None if second is None else solve_for(second)

    first = prepare(equation, job, known)
    if message := first.treated.warning():
        warn(message)
    return CheckedSolve(solve_for(first), revised if first.treated.findings.watch else None)


def checked_noise(
    arguments: dict[str, object], equation: Equation, times: np.ndarray
) -> dict[str, object]:
    m, checked = equation.channels, dict(arguments)
    for name, shape in (("dW", (m,)), ("I", (m, m)), ("J", (m, m))):
        if arguments.get(name) is not None:
            checked[name] = read_noise(name, arguments[name], (len(times) - 1, *shape))
    return checked


def read_noise(name: str, values: object, shape: tuple[int, ...]) -> np.ndarray:
    values = np.asarray(values)
    if values.shape != shape:
        raise ArgumentError(
            f"{name} has shape {values.shape}, but must have {shape}: one row for each step of "
            "tspan, and one column for each column of G."
        )
    if not np.isfinite(values).all():
        raise ArgumentError(f"{name} must be finite, but holds NaN or infinity.")
    return values
