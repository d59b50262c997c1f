"""Turns the arguments of an integrator into a solve, and runs it with one of sdeint's methods.

Every integrator starts with :func:`set_up`, which looks for jumps and chooses one of two solves. A
:class:`PlainSolve` passes the user's equation to sdeint unchanged. A :class:`TreatedSolve` passes
an equation in which the jumps are treated, either by a change of variables or by *whole steps*:
steps that this package computes itself, because they depend on the Brownian increment. Either solve
is wrapped in a :class:`CheckedSolve`, which solves again if the path reveals a jump that the search
missed.
"""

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

from ._calls import with_sdeint_time_type
from ._model import ArgumentError, Coefficient, Equation, Noise, read_equation, read_grid, step_size
from ._prepare import (
    CacheEntry,
    Job,
    Prepared,
    cache_entry_for,
    prepare,
    revise,
    warn_if_complex_drift_jumps,
)
from ._steps import StepCode, make_move
from ._transform import TransformedEquation, read_job

Integrator: TypeAlias = Callable[..., np.ndarray]
"""One of sdeint's integrators, such as ``sdeint.itoEuler``."""


@dataclass
class RandomNumbers:
    """The random numbers for all the steps of a solve, which are drawn before it starts.

    Attributes:
        dW: The Brownian increments (steps, m). If the user gave none, they are drawn on first use,
            exactly as sdeint would draw them, and are kept in case the solve is repeated.
        generator: The user's ``generator`` argument.
    """

    equation: Equation
    times: np.ndarray
    dW: object
    generator: object

    def for_scheme(self, scheme: Scheme) -> list[np.ndarray]:
        """Return the random numbers that the scheme's steps need, as arrays with one row per step.

        The first array holds the Brownian increments. If the scheme needs further numbers, as for
        walls or events, an array of normal draws and an array of exponential draws follow.
        """
        steps = len(self.times) - 1
        layout = scheme.layout
        if self.dW is None:
            dt = step_size(self.times)
            self.dW = sdeint.deltaW(steps, self.equation.channels, dt, self.generator)
        arrays = [np.asarray(self.dW, float)]
        if layout.normals or layout.exponentials:
            rng = np.random.default_rng(cast("np.random.Generator | None", self.generator))
            arrays.append(rng.standard_normal((steps, layout.normals)))
            arrays.append(rng.standard_exponential((steps, layout.exponentials)))
        return arrays


@dataclass(frozen=True)
class TreatedSolve:
    """A solve in which the jumps, walls, events or stops of the equation are treated.

    Attributes:
        prepared: The treatment, and the code for its steps.
        shows_progress: Whether a progress bar appears if the solve takes long.
    """

    equation: Equation
    times: np.ndarray
    prepared: Prepared
    shows_progress: bool = False

    def run(self, integrator: Integrator, **arguments: object) -> np.ndarray:
        """Return the path (times, d) in the original variables. ``arguments`` go to sdeint."""
        equation, times = self.equation, self.times
        arguments = checked_noise(arguments, equation, times)
        if self.prepared.treated.needs_whole_steps:
            return self._solve_in_whole_steps(integrator, arguments).astype(
                equation.dtype, copy=False
            )
        transformed = TransformedEquation(equation, times, self.prepared)
        z = self._integrate(integrator, transformed.f, transformed.G, transformed.y0, arguments)
        with equation.preserve_state():
            y = transformed.to_original(z, times)
        # Mapping y0 forth and back rounds it, so restore the exact y0. If the model has changed
        # z[0] by writing into its argument, keep the changed value instead.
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
        """Run sdeint's integrator on f and G, with a progress bar if one is wanted."""
        show = None if self.shows_progress else False  # None shows the bar after a delay
        with progress_bar(len(self.times) - 1, "step", show) as bar:
            f = f if bar.disable else _with_progress(f, bar, self.times)
            return integrator(f, G, y0.copy(), self.times, **arguments)

    def _solve_in_whole_steps(
        self, integrator: Integrator, arguments: dict[str, object]
    ) -> np.ndarray:
        """Return the path (times, d), with each step computed by a ``Scheme``.

        A step has room for a limited number of firings of each event, called *slots*. If an event
        needs more, ``with_enough_slots`` repeats the attempt with more slots.
        """
        equation = self.equation
        numbers = RandomNumbers(equation, self.times, arguments["dW"], arguments.get("generator"))

        def attempt(interruptions: Interruptions) -> tuple[np.ndarray, str]:
            """Return the path, and the warning to give or an empty string."""
            scheme, code, step_warning = self.prepared.whole_step(equation, interruptions)
            draws = np.hstack(numbers.for_scheme(scheme))
            states = self._take_steps(integrator, scheme, code, draws)
            y = np.ascontiguousarray(scheme.observe(self.times[0], states))
            return y, f"{step_warning} {scheme.check([summary_of(states[-1:])])}".strip()

        y, message = with_enough_slots(equation.interruptions, attempt)
        if message:
            warn(message)
        return y

    def _take_steps(
        self, integrator: Integrator, scheme: Scheme, code: StepCode | None, draws: np.ndarray
    ) -> np.ndarray:
        """Let sdeint's Euler loop take the scheme's steps, and return the states (times, columns).

        A state holds the d coordinates and then any values that the scheme carries between steps.
        ``draws`` has one row of random numbers for each step.

        sdeint computes y + f·dt + G·dW. It is given f = 0, dW = 1, and the step's whole change of
        state as G. Passing the change as f would need a division by dt, and so cause rounding
        errors.
        """
        equation = self.equation
        t0, dt = float(self.times[0]), step_size(self.times)
        move = make_move(equation, self.prepared.treated, scheme, code)
        start = np.asarray(scheme.start(t0, equation.y0[None]))[0]
        zero_drift = np.zeros(len(start))

        def G(y: np.ndarray, t: float) -> np.ndarray:
            return move(y, t, draws[int((t - t0) / dt + 0.5)].tolist())[:, None]

        unit_increments: dict[str, object] = {"dW": np.ones((len(draws), 1))}
        return self._integrate(integrator, lambda y, t: zero_drift, G, start, unit_increments)


def _with_progress(f: Coefficient, bar: Bar, times: np.ndarray) -> Coefficient:
    """Wrap the drift so that its calls advance the progress bar, once in 16 steps."""
    start, dt = times[0], step_size(times)

    def f_with_progress(z: np.ndarray, t: float) -> ArrayLike:
        if (step := int((t - start) / dt)) > bar.n + 15:
            bar.update(step - bar.n)
        return f(z, t)

    return f_with_progress


@dataclass(frozen=True)
class PlainSolve:
    """A solve in which sdeint gets the user's equation without any treatment.

    To keep the overhead small, the arguments normally go straight to sdeint. They are examined only
    if they look unusual or if sdeint raises an error.
    """

    f: Coefficient
    G: Noise
    y0: ArrayLike
    times: np.ndarray
    stratonovich: bool

    def run(self, integrator: Integrator, **arguments: object) -> np.ndarray:
        """Return the path (times, d). ``arguments`` go to the integrator."""
        start = np.asarray(self.y0)
        noises = (arguments.get(name) for name in ("dW", "I", "J"))
        start_is_usual = start.dtype.kind in "fci" and start.ndim < 2 and np.isfinite(start).all()
        if not (start_is_usual and all(map(_is_absent_or_finite_array, noises))):
            return self._run_adapted(integrator, arguments)
        try:
            return integrator(self.f, self.G, self.y0, self.times, **arguments)
        except (sdeint.SDEValueError, AttributeError, IndexError, TypeError, ValueError):
            if start.dtype.kind == "c":  # the checks below are for real equations only
                raise
            # If an argument is invalid, these two calls raise a clearer error than sdeint did.
            equation = read_equation(self.f, self.G, self.y0, self.times[0], self.stratonovich)
            checked_noise(arguments, equation, self.times)
            if equation.native:  # sdeint accepts this form of f and G, so adapting cannot help
                raise
            return self._run_adapted(integrator, arguments)

    def _run_adapted(self, integrator: Integrator, arguments: dict[str, object]) -> np.ndarray:
        """Check all the arguments, convert them to the shapes that sdeint needs, and solve."""
        equation = read_equation(self.f, self.G, self.y0, self.times[0], self.stratonovich)
        y0 = np.asarray(self.y0, equation.dtype).reshape(-1)
        return integrator(
            *equation.adapted_functions(),
            y0,
            self.times,
            **checked_noise(arguments, equation, self.times),
        )


def _is_absent_or_finite_array(values: object) -> bool:
    return values is None or (type(values) is np.ndarray and bool(np.isfinite(values).all()))


Solve: TypeAlias = TreatedSolve | PlainSolve


@dataclass(frozen=True)
class CheckedSolve:
    """A solve that is repeated, with a new treatment, if its path reveals a missed jump.

    Attributes:
        first: The solve that is run first.
        revised: A function that checks the first path. It returns the solve to run instead, or None
            if no jump was missed. The attribute itself is None if the search for jumps left nothing
            to check.
    """

    first: Solve
    revised: Callable[[np.ndarray], Solve | None] | None = None

    def run(self, integrate: Callable[[Solve], np.ndarray], generator: object) -> np.ndarray:
        """Return the final path. ``integrate`` computes the path of one solve.

        Before a second solve, ``generator`` is rewound, so that both solves draw the same numbers.
        """
        if self.revised is None:
            return integrate(self.first)
        bit_generator = getattr(generator, "bit_generator", None)
        initial_state = None if bit_generator is None else bit_generator.state
        y = integrate(self.first)
        second = self.revised(y)
        if second is None:
            return y
        if bit_generator is not None:
            bit_generator.state = initial_state
        return integrate(second)


def set_up(
    problem: tuple[Coefficient, Noise, ArrayLike, ArrayLike],
    options: tuple[JumpsArgument, Treatment, float | None, ReflectArgument, Interruptions],
    method: Literal["euler", "ito", "stratonovich"],
) -> CheckedSolve:
    """Check an integrator's arguments, look for jumps, and return the solve to run.

    Args:
        problem: The arguments ``f``, ``G``, ``y0`` and ``tspan``.
        options: The arguments ``jumps``, ``treatment``, ``kappa`` and ``reflect``, and an object
            that holds ``events`` and ``stop``.
        method: "euler" for ``itoEuler``, "ito" for the other Itô integrators, and "stratonovich"
            for the Stratonovich integrators.
    """
    f, G, y0, tspan = problem
    jumps, treatment, kappa, reflect, interruptions = options
    if not callable(G) and np.iterable(G):
        G = tuple(G)
    times = read_grid(tspan)
    start = np.asarray(y0)
    is_euler = method == "euler"
    stratonovich = method == "stratonovich"
    job = read_job(
        times,
        jumps,
        treatment,
        kappa,
        method="euler" if is_euler else "sri2",
        whole_steps=is_euler,
        reflect=reflect,
        interruptions=interruptions,
    )
    # sdeint passes the entries of tspan to the model as t. A plain solve therefore keeps a tspan of
    # Python numbers or integers as it is, so that the model sees the same types as with sdeint.
    keeps_tspan = isinstance(tspan, (list, tuple, range)) or (
        type(tspan) is np.ndarray and tspan.dtype.kind == "i"
    )
    plain = PlainSolve(f, G, y0, cast(np.ndarray, tspan) if keeps_tspan else times, stratonovich)
    check_output_size((len(times), start.size), "Use simulate(..., save_at=...).")

    # The cases that need no treatment are tested in the order of their cost.
    no_walls_or_events = reflect is None and not interruptions
    if is_off(jumps) and no_walls_or_events:
        return CheckedSolve(plain)
    f, G = (with_sdeint_time_type(function, tspan, y0) for function in (f, G))
    cache_entry = cache_entry_for(f, G, start, jumps, *interruptions.events, interruptions.stops)
    nothing_declared = is_auto(jumps) and no_walls_or_events
    if nothing_declared and start.dtype.kind in "fciu" and cache_entry.is_known_continuous(job):
        return CheckedSolve(plain)
    if nothing_declared and start.dtype.kind == "c":
        warn_if_complex_drift_jumps(f, start, job)
        return CheckedSolve(plain)
    equation = read_equation(f, G, y0, times[0], stratonovich, reflect, interruptions=interruptions)
    if nothing_declared and cache_entry.traces_of(equation, job).are_continuous:
        return CheckedSolve(plain)
    return _find_and_treat(equation, times, job, cache_entry, plain)


def _find_and_treat(
    equation: Equation, times: np.ndarray, job: Job, cache_entry: CacheEntry, plain: PlainSolve
) -> CheckedSolve:
    """Return the solve for a model that may jump. ``plain`` is used if nothing is treated."""

    def solve_for(prepared: Prepared) -> Solve:
        if not prepared.treated.changes_model:
            return plain
        # A treatment that the user asks for is applied at any cost, so the solve may be slow.
        requested = declares_any(job.jumps) or job.request.treatment != "auto"
        return TreatedSolve(equation, times, prepared, shows_progress=requested)

    def revised(y: np.ndarray) -> Solve | None:
        visits = Visits.of_paths(times, y[:, None])
        second = revise(equation, job, cache_entry, first.treated, visits)
        return None if second is None else solve_for(second)

    first = prepare(equation, job, cache_entry)
    if message := first.treated.warning():
        warn(message)
    # The "watch" holds whatever the search could not decide and must check on the solve's states.
    return CheckedSolve(solve_for(first), revised if first.treated.findings.watch else None)


def checked_noise(
    arguments: dict[str, object], equation: Equation, times: np.ndarray
) -> dict[str, object]:
    """Return a copy of ``arguments`` in which any dW, I and J are checked and made arrays."""
    m = equation.channels
    checked = dict(arguments)
    for name, shape in (("dW", (m,)), ("I", (m, m)), ("J", (m, m))):
        if arguments.get(name) is not None:
            checked[name] = read_noise(name, arguments[name], (len(times) - 1, *shape))
    return checked


def read_noise(name: str, values: object, shape: tuple[int, ...]) -> np.ndarray:
    """Return the argument called ``name`` as an array, which must be finite and of this shape."""
    values = np.asarray(values)
    if values.shape != shape:
        raise ArgumentError(
            f"{name} has shape {values.shape}, but must have {shape}: one row for each step of "
            "tspan, and one column for each column of G."
        )
    if not np.isfinite(values).all():
        raise ArgumentError(f"{name} must be finite, but holds NaN or infinity.")
    return values
