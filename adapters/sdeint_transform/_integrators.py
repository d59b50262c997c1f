"""sdeint's integrators, run on the transformed equation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias, cast

import numpy as np
import sdeint
from numpy.typing import ArrayLike

from sde_transform_plugin._arguments import check_output_size
from sde_transform_plugin._declarations import JumpsArgument, declares_any, is_auto, is_off
from sde_transform_plugin._errors import warn
from sde_transform_plugin._results.display import Bar, progress_bar
from sde_transform_plugin._treat.choice import AFFORDABLE, Treatment
from sde_transform_plugin._treat.paths import check_region
from sde_transform_plugin._treat.treated import EULER_FACTOR

from ._calls import on_own_clock
from ._model import ArgumentError, Coefficient, Equation, Noise, read_equation, read_grid, step_of
from ._prepare import CacheEntry, Prepared, check_complex, needs_nothing, prepare
from ._problem import SRI2_FACTOR, Problem, read_request

Integrator: TypeAlias = Callable[..., np.ndarray]
DoubleIntegrals: TypeAlias = Callable[..., tuple[object, np.ndarray]]
"""One of sdeint's ``Ikpw`` and its like."""


@dataclass(frozen=True)
class _Transformed:
    equation: Equation
    times: np.ndarray
    prepared: Prepared
    entry: CacheEntry

    def run(self, integrator: Integrator, **arguments: object) -> np.ndarray:
        equation, times = self.equation, self.times
        problem, arguments = (
            Problem(equation, times, self.prepared),
            _checked(arguments, equation, times),
        )
        insisted = self.prepared.treated.choice is not AFFORDABLE
        with progress_bar(len(times) - 1, "step", None if insisted else False) as bar:
            f = problem.f if bar.disable else _with_bar(problem.f, bar, times)
            z = integrator(f, problem.G, problem.y0.copy(), times, **arguments)
        self.entry.after_solving()
        with equation.preserve_state():
            y = problem.to_original(z, times)
        y[0] = np.where(z[0] == problem.y0, equation.y0, y[0])
        return y.astype(equation.dtype, copy=False)


def _with_bar(f: Coefficient, bar: Bar, times: np.ndarray) -> Coefficient:
    start, dt = times[0], step_of(times)

    def counted(z: np.ndarray, t: float) -> ArrayLike:
        if (step := int((t - start) / dt)) > bar.n + 15:
            bar.update(step - bar.n)
        return f(z, t)

    return counted


@dataclass(frozen=True)
class _AsGiven:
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


def _set_up(
    problem: tuple[Coefficient, Noise, ArrayLike, ArrayLike],
    options: tuple[JumpsArgument, Treatment, float | None],
    factor: float,
    stratonovich: bool,
) -> _Transformed | _AsGiven:
    """``options`` are ``jumps``, ``treatment`` and ``kappa``."""
    (f, G, y0, tspan), jumps = problem, options[0]
    G = G if callable(G) or not np.iterable(G) else tuple(G)
    times, start = read_grid(tspan), np.asarray(y0)
    own = isinstance(tspan, (list, tuple, range)) or (
        type(tspan) is np.ndarray and tspan.dtype.kind == "i"
    )
    request = read_request(times, *options, factor)
    host = _AsGiven(f, G, y0, cast(np.ndarray, tspan) if own else times, stratonovich)
    check_output_size((len(times), start.size), "Use simulate(..., save_at=...).")
    if is_off(jumps):
        return host
    f, G = (on_own_clock(each, tspan, y0) for each in (f, G))
    entry = CacheEntry(f, G, start, jumps)
    host = replace(host, entry=entry)
    if is_auto(jumps) and start.dtype.kind in "fciu" and entry.is_continuous(start, request):
        return host
    if start.dtype.kind == "c" and not declares_any(jumps):
        check_complex(f, start, request, entry)
        return host
    equation = read_equation(f, G, y0, times[0], stratonovich)
    if is_auto(jumps) and needs_nothing(equation, request, entry):
        return host
    prepared = prepare(equation, request, entry)
    if not prepared.treated.change.maps:
        return replace(host, prepared=prepared)
    return _Transformed(equation, times, prepared, entry)


def _checked(
    arguments: dict[str, object], equation: Equation, times: np.ndarray
) -> dict[str, object]:
    m, checked = equation.channels, dict(arguments)
    for name, shape in (("dW", (m,)), ("I", (m, m)), ("J", (m, m))):
        if arguments.get(name) is not None:
            checked[name] = _read_noise(name, arguments[name], (len(times) - 1, *shape))
    return checked


def _read_noise(name: str, values: object, shape: tuple[int, ...]) -> np.ndarray:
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
    f: Coefficient,
    G: Noise,
    y0: ArrayLike,
    tspan: ArrayLike,
    dW: ArrayLike | None = None,
    generator: np.random.Generator | None = None,
    *,
    jumps: JumpsArgument = "auto",
    treatment: Treatment = "auto",
    kappa: float | None = None,
) -> np.ndarray:
    """Solve dy = f dt + G dW by ``sdeint.itoEuler`` on the transformed equation.

    Args:
        f: The drift ``f(y, t)``, which returns (d,).
        G: The noise ``G(y, t)``, which returns (d, m); or a list of m functions for its columns.
        y0: The start, (d,). If it is a number, f and G get and return numbers.
        tspan: Equally spaced times, (T,). The ramp's width is matched to their step.
        dW: The increments, (T − 1, m). By default they are drawn.
        generator: What draws them.
        jumps: Where the drift jumps: numbers, ``Threshold``, ``Plane`` and ``Surface``. By default
            they are found, and ``[]`` turns the transform off.
        treatment: "auto" transforms where that pays, and "transform" at any cost.
        kappa: Use the paper's spline, with |g′ − 1| ≤ κ, instead of the step-matched ramp.

    Returns:
        The solution in the user's variables, (T, d).

    Raises:
        ValueError, TypeError: For a bad argument. One that sdeint takes too gives an
            ``SDEValueError`` as well.
        UntransformableError: If a declared jump has no change of variables.

    References:
        Leobacher and Szölgyenyi, "A numerical method for SDEs with discontinuous drift", BIT
        Numerical Mathematics 56 (2016).

    Example:
        >>> import numpy as np, sdeint_transform as st
        >>> f, G = lambda y, t: -np.sign(y), lambda y, t: 1.0  # dX = −sign(X) dt + dW
        >>> st.itoEuler(f, G, 0.1, np.linspace(0, 1, 65)).shape
        (65, 1)
    """
    solve = _set_up((f, G, y0, tspan), (jumps, treatment, kappa), EULER_FACTOR, False)
    return solve.run(sdeint.itoEuler, dW=dW, generator=generator)


def itoSRI2(
    f: Coefficient,
    G: Noise,
    y0: ArrayLike,
    tspan: ArrayLike,
    Imethod: DoubleIntegrals = sdeint.Ikpw,
    dW: ArrayLike | None = None,
    I: ArrayLike | None = None,
    generator: np.random.Generator | None = None,
    *,
    jumps: JumpsArgument = "auto",
    treatment: Treatment = "auto",
    kappa: float | None = None,
) -> np.ndarray:
    """``sdeint.itoSRI2`` on the transformed equation.

    Args:
        Imethod: Draws the double integrals, unless they are given as ``I``, (T − 1, m, m).

    The other arguments, the result (T, d) and the errors are those of :func:`itoEuler`.

    References:
        Rößler, "Runge–Kutta methods for the strong approximation of solutions of stochastic
        differential equations", SIAM Journal on Numerical Analysis 48 (2010).

    Example:
        >>> import numpy as np, sdeint_transform as st
        >>> f, G = lambda y, t: -np.sign(y), lambda y, t: 1.0  # dX = −sign(X) dt + dW
        >>> st.itoSRI2(f, G, 0.1, np.linspace(0, 1, 65)).shape
        (65, 1)
    """
    solve = _set_up((f, G, y0, tspan), (jumps, treatment, kappa), SRI2_FACTOR, False)
    return solve.run(sdeint.itoSRI2, Imethod=Imethod, dW=dW, I=I, generator=generator)


def itoint(
    f: Coefficient,
    G: Noise,
    y0: ArrayLike,
    tspan: ArrayLike,
    generator: np.random.Generator | None = None,
    *,
    jumps: JumpsArgument = "auto",
    treatment: Treatment = "auto",
    kappa: float | None = None,
) -> np.ndarray:
    """``sdeint.itoint`` on the transformed equation.

    The arguments, the result (T, d) and the errors are those of :func:`itoEuler`.

    Example:
        >>> import numpy as np, sdeint_transform as st
        >>> f, G = lambda y, t: -np.sign(y), lambda y, t: 1.0  # dX = −sign(X) dt + dW
        >>> st.itoint(f, G, 0.1, np.linspace(0, 1, 65)).shape
        (65, 1)
    """
    solve = _set_up((f, G, y0, tspan), (jumps, treatment, kappa), SRI2_FACTOR, False)
    return solve.run(sdeint.itoint, generator=generator)


def stratHeun(
    f: Coefficient,
    G: Noise,
    y0: ArrayLike,
    tspan: ArrayLike,
    dW: ArrayLike | None = None,
    generator: np.random.Generator | None = None,
    *,
    jumps: JumpsArgument = "auto",
    treatment: Treatment = "auto",
    kappa: float | None = None,
) -> np.ndarray:
    """Solve dy = f dt + G ∘ dW.

    Only the Itô form of the transformed equation is Lipschitz, and Heun's method cannot solve an
    Itô form. So when there is a jump, ``sdeint.itoSRI2`` runs instead, with a warning. It is given
    no Lévy areas, so that like Heun's method it depends on ``dW`` alone.

    The arguments, the result (T, d) and the errors are those of :func:`itoEuler`.

    Example:
        >>> import numpy as np, sdeint_transform as st
        >>> f, G = lambda y, t: -np.sign(y), lambda y, t: 1.0  # dX = −sign(X) dt + dW
        >>> st.stratHeun(f, G, 0.1, np.linspace(0, 1, 65), jumps=[]).shape
        (65, 1)
    """
    solve = _set_up((f, G, y0, tspan), (jumps, treatment, kappa), SRI2_FACTOR, True)
    if not isinstance(solve, _Transformed):
        return solve.run(sdeint.stratHeun, dW=dW, generator=generator)
    warn(
        "stratHeun cannot solve the transformed equation, which is in Itô's form, so itoSRI2 "
        "solves that instead. stratSRS2 and stratint keep their own scheme and do not warn."
    )

    def without_areas(dW: np.ndarray, h: float, **_: object) -> tuple[None, np.ndarray]:
        return None, (dW[:, :, None] * dW[:, None] - h * np.eye(dW.shape[1])) / 2

    return solve.run(sdeint.itoSRI2, Imethod=without_areas, dW=dW, generator=generator)


def stratSRS2(
    f: Coefficient,
    G: Noise,
    y0: ArrayLike,
    tspan: ArrayLike,
    Jmethod: DoubleIntegrals = sdeint.Jkpw,
    dW: ArrayLike | None = None,
    J: ArrayLike | None = None,
    generator: np.random.Generator | None = None,
    *,
    jumps: JumpsArgument = "auto",
    treatment: Treatment = "auto",
    kappa: float | None = None,
) -> np.ndarray:
    """Solve dy = f dt + G ∘ dW by Rößler's scheme.

    SRS2 and SRI2 are one scheme, fed with Stratonovich's or Itô's double integrals. The
    transformed equation is in Itô's form, so it gets I = J − h/2.

    Args:
        Jmethod: Draws the double integrals, unless they are given as ``J``, (T − 1, m, m).

    The other arguments, the result (T, d) and the errors are those of :func:`itoEuler`.

    References:
        Rößler, "Runge–Kutta methods for the strong approximation of solutions of stochastic
        differential equations", SIAM Journal on Numerical Analysis 48 (2010).

    Example:
        >>> import numpy as np, sdeint_transform as st
        >>> f, G = lambda y, t: -np.sign(y), lambda y, t: 1.0  # dX = −sign(X) dt + dW
        >>> st.stratSRS2(f, G, 0.1, np.linspace(0, 1, 65)).shape
        (65, 1)
    """
    solve = _set_up((f, G, y0, tspan), (jumps, treatment, kappa), SRI2_FACTOR, True)
    if not isinstance(solve, _Transformed):
        return solve.run(sdeint.stratSRS2, Jmethod=Jmethod, dW=dW, J=J, generator=generator)
    m = solve.equation.channels
    half_step = step_of(solve.times) / 2 * np.eye(m)

    def Imethod(*args: object, **kwargs: object) -> tuple[object, np.ndarray]:
        areas, integrals = Jmethod(*args, **kwargs)
        return areas, integrals - half_step

    I = None if J is None else _read_noise("J", J, (len(solve.times) - 1, m, m)) - half_step
    return solve.run(sdeint.itoSRI2, Imethod=Imethod, dW=dW, I=I, generator=generator)


def stratint(
    f: Coefficient,
    G: Noise,
    y0: ArrayLike,
    tspan: ArrayLike,
    generator: np.random.Generator | None = None,
    *,
    jumps: JumpsArgument = "auto",
    treatment: Treatment = "auto",
    kappa: float | None = None,
) -> np.ndarray:
    """Solve dy = f dt + G ∘ dW by :func:`stratSRS2`, as ``sdeint.stratint`` does.

    The arguments, the result (T, d) and the errors are those of :func:`itoEuler`.

    Example:
        >>> import numpy as np, sdeint_transform as st
        >>> f, G = lambda y, t: -np.sign(y), lambda y, t: 1.0  # dX = −sign(X) dt + dW
        >>> st.stratint(f, G, 0.1, np.linspace(0, 1, 65)).shape
        (65, 1)
    """
    return stratSRS2(
        f, G, y0, tspan, generator=generator, jumps=jumps, treatment=treatment, kappa=kappa
    )


def stratKP2iS(
    f: Coefficient,
    G: Noise,
    y0: ArrayLike,
    tspan: ArrayLike,
    Jmethod: DoubleIntegrals = sdeint.Jkpw,
    gam: ArrayLike | None = None,
    al1: ArrayLike | None = None,
    al2: ArrayLike | None = None,
    rtol: float = 1e-4,
    dW: ArrayLike | None = None,
    J: ArrayLike | None = None,
    generator: np.random.Generator | None = None,
    *,
    jumps: JumpsArgument = "auto",
    treatment: Treatment = "auto",
    kappa: float | None = None,
) -> np.ndarray:
    """``sdeint.stratKP2iS`` for a drift without jumps. One with jumps is refused.

    Args:
        Jmethod: Draws the double integrals, unless they are given as ``J``, (T − 1, m, m).
        gam, al1, al2, rtol: The scheme's parameters, each (d,), and its implicit step's tolerance.

    The other arguments, the result (T, d) and the errors are those of :func:`itoEuler`.

    Example:
        >>> import numpy as np, sdeint_transform as st
        >>> st.stratKP2iS(lambda y, t: -y, lambda y, t: 1.0, 0.1, np.linspace(0, 1, 65)).shape
        (65, 1)
    """
    solve = _set_up((f, G, y0, tspan), (jumps, treatment, kappa), SRI2_FACTOR, True)
    if isinstance(solve, _Transformed):
        place = solve.prepared.treated.jumps[0].place
        raise ArgumentError(
            f"The drift jumps at {place}. stratKP2iS's implicit step may "
            "have no solution there, and it cannot solve the transformed equation, which is in "
            "Itô's form. Use stratSRS2 or stratint."
        )
    options = {"Jmethod": Jmethod, "gam": gam, "al1": al1, "al2": al2, "rtol": rtol}
    return solve.run(sdeint.stratKP2iS, dW=dW, J=J, generator=generator, **options)
