"""From the arguments of one of sdeint's integrators to a solve that it can run."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias, cast

import numpy as np
import sdeint
from numpy.typing import ArrayLike

from sde_transform_plugin._arguments import check_output_size
from sde_transform_plugin._declarations import JumpsArgument, declares_any, is_auto, is_off
from sde_transform_plugin._results.display import Bar, progress_bar
from sde_transform_plugin._treat.choice import AFFORDABLE, EULER_FACTOR, Treatment, check_walls
from sde_transform_plugin._treat.paths import check_region
from sde_transform_plugin._walls import ReflectArgument

from ._calls import on_own_clock
from ._model import ArgumentError, Coefficient, Equation, Noise, read_equation, read_grid, step_of
from ._prepare import CacheEntry, Prepared, check_complex, needs_nothing, prepare
from ._problem import SRI2_FACTOR, Problem, read_request
from ._steps import draws_of, make_move

Integrator: TypeAlias = Callable[..., np.ndarray]


@dataclass(frozen=True)
class TreatedSolve:
    equation: Equation
    times: np.ndarray
    prepared: Prepared
    entry: CacheEntry

    def run(self, integrator: Integrator, **arguments: object) -> np.ndarray:
        equation, times, treated = self.equation, self.times, self.prepared.treated
        arguments = _checked(arguments, equation, times)
        if treated.sees_noise:
            y = self._integrate(integrator, *self._seeing_the_noise(arguments), arguments)
            check_region(treated, y)
            y = y if equation.walls is None else equation.walls.between(y)
            return y.astype(equation.dtype, copy=False)
        problem = Problem(equation, times, self.prepared)
        z = self._integrate(integrator, problem.f, problem.G, problem.y0, arguments)
        with equation.preserve_state():
            y = problem.to_original(z, times)
        y[0] = np.where(z[0] == problem.y0, equation.y0, y[0])
        return y.astype(equation.dtype, copy=False)

    def _integrate(
        self,
        integrator: Integrator,
        f: Coefficient,
        G: Coefficient,
        y0: np.ndarray,
        arguments: dict[str, object],
    ) -> np.ndarray:
        insisted = self.prepared.treated.choice is not AFFORDABLE
        with progress_bar(len(self.times) - 1, "step", None if insisted else False) as bar:
            f = f if bar.disable else _with_bar(f, bar, self.times)
            states = integrator(f, G, y0.copy(), self.times, **arguments)
        self.entry.after_solving()
        return states

    def _seeing_the_noise(
        self, arguments: dict[str, object]
    ) -> tuple[Coefficient, Coefficient, np.ndarray]:
        """An equation whose drift makes each step's whole move, from increments that are drawn
        beforehand as sdeint would draw them."""
        equation, start, dt = self.equation, float(self.times[0]), step_of(self.times)
        steps, m, generator = len(self.times) - 1, equation.channels, arguments.get("generator")
        if arguments["dW"] is None:
            arguments["dW"] = sdeint.deltaW(steps, m, dt, generator)
        draws = np.asarray(arguments["dW"], float)
        if waits := draws_of(equation, self.prepared.treated) - m:
            source = np.random.default_rng(cast("np.random.Generator | None", generator))
            draws = np.hstack([draws, source.standard_exponential((steps, waits))])
        move = make_move(equation, self.prepared.treated, self.prepared.code)
        silence = np.zeros((len(equation.y0), equation.channels))

        def f(y: np.ndarray, t: float) -> np.ndarray:
            return move(y, t, draws[int((t - start) / dt + 0.5)].tolist())

        return f, lambda y, t: silence, equation.y0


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
    entry: CacheEntry | None = None
    prepared: Prepared | None = None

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
                _checked(arguments, equation, self.times)
                if equation.native:
                    raise
                y = self._adapted(integrator, arguments)
        else:
            y = self._adapted(integrator, arguments)
        if self.entry is not None:
            self.entry.after_solving()
        if self.prepared is not None:
            check_region(self.prepared.treated, y)
        return y

    def _adapted(self, integrator: Integrator, arguments: dict[str, object]) -> np.ndarray:
        equation = read_equation(self.f, self.G, self.y0, self.times[0], self.stratonovich)
        y0 = np.asarray(self.y0, equation.dtype).reshape(-1)
        return integrator(
            *equation.as_given(), y0, self.times, **_checked(arguments, equation, self.times)
        )


def set_up(
    problem: tuple[Coefficient, Noise, ArrayLike, ArrayLike],
    options: tuple[JumpsArgument, Treatment, float | None, ReflectArgument],
    method: Literal["euler", "ito", "stratonovich"],
) -> TreatedSolve | HostSolve:
    """``options`` are ``jumps``, ``treatment``, ``kappa`` and ``reflect``."""
    (f, G, y0, tspan), (jumps, treatment, kappa, reflect) = problem, options
    G = G if callable(G) or not np.iterable(G) else tuple(G)
    times, start = read_grid(tspan), np.asarray(y0)
    own = isinstance(tspan, (list, tuple, range)) or (
        type(tspan) is np.ndarray and tspan.dtype.kind == "i"
    )
    euler, stratonovich = method == "euler", method == "stratonovich"
    request = read_request(
        times, jumps, treatment, kappa, EULER_FACTOR if euler else SRI2_FACTOR, euler
    )
    check_walls(reflect, request.recipe, "itoEuler")
    host = HostSolve(f, G, y0, cast(np.ndarray, tspan) if own else times, stratonovich)
    check_output_size((len(times), start.size), "Use simulate(..., save_at=...).")
    free = reflect is None
    if is_off(jumps) and free:
        return host
    f, G = (on_own_clock(each, tspan, y0) for each in (f, G))
    entry = CacheEntry(f, G, start, jumps)
    host = replace(host, entry=entry)
    if (
        is_auto(jumps)
        and free
        and start.dtype.kind in "fciu"
        and entry.is_continuous(start, request)
    ):
        return host
    if start.dtype.kind == "c" and free and not declares_any(jumps):
        check_complex(f, start, request, entry)
        return host
    equation = read_equation(f, G, y0, times[0], stratonovich, reflect)
    if is_auto(jumps) and free and needs_nothing(equation, request, entry):
        return host
    prepared = prepare(equation, request, entry)
    if not (prepared.treated.jumps or prepared.treated.sees_noise):
        return replace(host, prepared=prepared)
    return TreatedSolve(equation, times, prepared, entry)


def _checked(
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
