"""sdeint's integrators, run on the transformed equation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeGuard

import numpy as np
import sdeint

from sde_transform_plugin._errors import check_output_size, warn
from sde_transform_plugin._jumps import declares_any, is_auto
from sde_transform_plugin._paths import check_region
from sde_transform_plugin._transform import EULER_FACTOR, Transform

from ._inputs import ArgumentError, Equation, read_equation, read_grid, step_of
from ._problem import SRI2_FACTOR, Problem, prepare

Function = Callable[..., Any]


@dataclass(frozen=True)
class _Solve:
    equation: Equation
    times: np.ndarray
    transform: Transform

    def run(self, integrator: Function, **arguments: Any) -> np.ndarray:
        equation, times, m = self.equation, self.times, self.equation.channels
        for name, shape in (("dW", (m,)), ("I", (m, m)), ("J", (m, m))):
            if arguments.get(name) is not None:
                arguments[name] = _read_noise(name, arguments[name], (len(times) - 1, *shape))
        if not self.transform.change.stages:
            y0 = equation.y0.astype(equation.dtype)
            y = integrator(*equation.as_given(), y0, times, **arguments)
            check_region(self.transform, y)
            return y
        problem = Problem(equation, times, self.transform)
        z = integrator(problem.f, problem.G, problem.y0.copy(), times, **arguments)
        y = problem.to_original(z, times)
        y[0] = np.where(z[0] == problem.y0, equation.y0, y[0])
        return y.astype(equation.dtype, copy=False)


@dataclass(frozen=True)
class _Complex:
    """An equation that goes to the host as it is."""

    problem: tuple[Any, ...]

    def run(self, integrator: Function, **arguments: Any) -> np.ndarray:
        return integrator(*self.problem, **arguments)


def _transformed(solve: _Solve | _Complex) -> TypeGuard[_Solve]:
    return isinstance(solve, _Solve) and bool(solve.transform.change.stages)


def _set_up(
    problem: tuple[Any, Any, Any, Any], jumps: Any, kappa: Any, factor: float, stratonovich: bool
) -> _Solve | _Complex:
    f, G, y0, tspan = problem
    if np.iscomplexobj(y0) and not declares_any(jumps):
        if is_auto(jumps):
            warn("A complex equation is not searched for jumps. Pass jumps=[] if it has none.")
        return _Complex(problem)
    times = read_grid(tspan)
    equation = read_equation(f, G, y0, times[0], stratonovich)
    check_output_size((len(times), len(equation.y0)), "Use simulate(..., save_at=...).")
    made = prepare(equation, step_of(times), (times[0], times[-1]), jumps, kappa, factor)
    return _Solve(equation, times, made)


def _read_noise(name: str, values: Any, shape: tuple[int, ...]) -> np.ndarray:
    values = np.asarray(values)
    if values.shape != shape:
        raise ArgumentError(
            f"{name} has shape {values.shape}, but must have {shape}: one row for each step of "
            "tspan, and one column for each column of G."
        )
    if not np.isfinite(values).all():
        raise ArgumentError(f"{name} must be finite, but holds NaN or infinity.")
    return values


def itoEuler(
    f: Function,
    G: Any,
    y0: Any,
    tspan: Any,
    dW: Any = None,
    generator: np.random.Generator | None = None,
    *,
    jumps: Any = "auto",
    kappa: float | None = None,
) -> np.ndarray:
    """Solve dy = f dt + G dW by ``sdeint.itoEuler`` on the transformed equation.

    Args:
        f, G, y0, tspan, dW, generator: As in sdeint.
        jumps: Where the drift jumps: numbers, ``Threshold``, ``Plane`` and ``Surface``. By default
            they are searched for.
        kappa: Use the paper's spline, with |g′ − 1| ≤ κ, instead of the step-matched ramp.

    Returns:
        The solution in the user's variables, shape (len(tspan), d).
    """
    solve = _set_up((f, G, y0, tspan), jumps, kappa, EULER_FACTOR, False)
    return solve.run(sdeint.itoEuler, dW=dW, generator=generator)


def itoSRI2(
    f: Function,
    G: Any,
    y0: Any,
    tspan: Any,
    Imethod: Function = sdeint.Ikpw,
    dW: Any = None,
    I: Any = None,
    generator: np.random.Generator | None = None,
    *,
    jumps: Any = "auto",
    kappa: float | None = None,
) -> np.ndarray:
    """``sdeint.itoSRI2`` on the transformed equation; see :func:`itoEuler`."""
    solve = _set_up((f, G, y0, tspan), jumps, kappa, SRI2_FACTOR, False)
    return solve.run(sdeint.itoSRI2, Imethod=Imethod, dW=dW, I=I, generator=generator)


def itoint(
    f: Function,
    G: Any,
    y0: Any,
    tspan: Any,
    generator: np.random.Generator | None = None,
    *,
    jumps: Any = "auto",
    kappa: float | None = None,
) -> np.ndarray:
    """``sdeint.itoint`` on the transformed equation; see :func:`itoEuler`."""
    solve = _set_up((f, G, y0, tspan), jumps, kappa, SRI2_FACTOR, False)
    return solve.run(sdeint.itoint, generator=generator)


def stratHeun(
    f: Function,
    G: Any,
    y0: Any,
    tspan: Any,
    dW: Any = None,
    generator: np.random.Generator | None = None,
    *,
    jumps: Any = "auto",
    kappa: float | None = None,
) -> np.ndarray:
    """Solve dy = f dt + G ∘ dW; see :func:`itoEuler`.

    Only the Itô form of the transformed equation is Lipschitz, and Heun's method cannot solve an
    Itô form. So when there is a jump, ``sdeint.itoSRI2`` runs instead, with a warning. It is given
    no Lévy areas, so that like Heun's method it depends on ``dW`` alone.
    """
    solve = _set_up((f, G, y0, tspan), jumps, kappa, SRI2_FACTOR, True)
    if not _transformed(solve):
        return solve.run(sdeint.stratHeun, dW=dW, generator=generator)
    warn(
        "stratHeun cannot solve the transformed equation, which is in Itô's form, so itoSRI2 "
        "solves that instead. stratSRS2 and stratint keep their own scheme and do not warn."
    )

    def without_areas(dW: np.ndarray, h: float, **_: Any) -> tuple[None, np.ndarray]:
        return None, (dW[:, :, None] * dW[:, None] - h * np.eye(dW.shape[1])) / 2

    return solve.run(sdeint.itoSRI2, Imethod=without_areas, dW=dW, generator=generator)


def stratSRS2(
    f: Function,
    G: Any,
    y0: Any,
    tspan: Any,
    Jmethod: Function = sdeint.Jkpw,
    dW: Any = None,
    J: Any = None,
    generator: np.random.Generator | None = None,
    *,
    jumps: Any = "auto",
    kappa: float | None = None,
) -> np.ndarray:
    """Solve dy = f dt + G ∘ dW by Rößler's scheme; see :func:`itoEuler`.

    SRS2 and SRI2 are one scheme, fed with Stratonovich's or Itô's double integrals. The
    transformed equation is in Itô's form, so it gets I = J − h/2.
    """
    solve = _set_up((f, G, y0, tspan), jumps, kappa, SRI2_FACTOR, True)
    if not _transformed(solve):
        return solve.run(sdeint.stratSRS2, Jmethod=Jmethod, dW=dW, J=J, generator=generator)
    m = solve.equation.channels
    half_step = step_of(solve.times) / 2 * np.eye(m)

    def Imethod(*args: Any, **kwargs: Any) -> tuple[Any, np.ndarray]:
        areas, integrals = Jmethod(*args, **kwargs)
        return areas, integrals - half_step

    I = None if J is None else _read_noise("J", J, (len(solve.times) - 1, m, m)) - half_step
    return solve.run(sdeint.itoSRI2, Imethod=Imethod, dW=dW, I=I, generator=generator)


def stratint(
    f: Function,
    G: Any,
    y0: Any,
    tspan: Any,
    generator: np.random.Generator | None = None,
    *,
    jumps: Any = "auto",
    kappa: float | None = None,
) -> np.ndarray:
    """Solve dy = f dt + G ∘ dW by :func:`stratSRS2`, as ``sdeint.stratint`` does."""
    return stratSRS2(f, G, y0, tspan, generator=generator, jumps=jumps, kappa=kappa)


def stratKP2iS(
    f: Function,
    G: Any,
    y0: Any,
    tspan: Any,
    Jmethod: Function = sdeint.Jkpw,
    gam: Any = None,
    al1: Any = None,
    al2: Any = None,
    rtol: float = 1e-4,
    dW: Any = None,
    J: Any = None,
    generator: np.random.Generator | None = None,
    *,
    jumps: Any = "auto",
    kappa: float | None = None,
) -> np.ndarray:
    """``sdeint.stratKP2iS`` for a drift without jumps. One with jumps is refused."""
    solve = _set_up((f, G, y0, tspan), jumps, kappa, SRI2_FACTOR, True)
    if _transformed(solve):
        raise ArgumentError(
            f"The drift jumps at {solve.transform.jumps[0].place}. stratKP2iS's implicit step may "
            "have no solution there, and it cannot solve the transformed equation, which is in "
            "Itô's form. Use stratSRS2 or stratint."
        )
    options = {"Jmethod": Jmethod, "gam": gam, "al1": al1, "al2": al2, "rtol": rtol}
    return solve.run(sdeint.stratKP2iS, dW=dW, J=J, generator=generator, **options)
