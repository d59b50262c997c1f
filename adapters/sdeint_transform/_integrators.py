"""sdeint's integrators, run on the transformed equation."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import sdeint
from numpy.typing import ArrayLike

from sde_transform_plugin._interface import (
    EventsArgument,
    Interruptions,
    JumpsArgument,
    ReflectArgument,
    StopArgument,
    Treatment,
    warn,
)

from ._compiled_solve import run_compiled
from ._model import ArgumentError, Coefficient, Noise, step_of
from ._solve import Solve, TreatedSolve, read_noise, set_up

DoubleIntegrals: TypeAlias = Callable[..., tuple[object, np.ndarray]]
"""One of sdeint's ``Ikpw`` and its like."""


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
    reflect: ReflectArgument = None,
    events: EventsArgument = None,
    stop: StopArgument = None,
    compile: bool = False,
) -> np.ndarray:
    """Solve dy = f dt + G dW by ``sdeint.itoEuler`` on the treated equation.

    Args:
        f: The drift ``f(y, t)``, which returns (d,).
        G: The noise ``G(y, t)``, which returns (d, m); or a list of m functions for its columns.
        y0: The start, (d,). If it is a number, f and G get and return numbers.
        tspan: Equally spaced times, (T,). The ramp's width is matched to their step.
        dW: The increments, (T − 1, m). By default they are drawn.
        generator: What draws them, and the further numbers that walls, events, stops and jumps of
            the noise take.
        jumps: Where the drift or the noise jumps: numbers, ``Threshold``, ``Plane`` and
            ``Surface``. By default they are found, and ``[]`` turns every treatment off.
        treatment: "transform" or "bridge", at any cost. "auto" transforms where that costs
            little and the step resolves the jumps, and otherwise takes the bridge.
        kappa: Use the paper's spline, with g′ within κ of 1, instead of the step-matched ramp.
        reflect: Walls ``(low, high)``; each is None, a number, or one value a coordinate.
        events: A list of ``Event`` and ``PoissonEvent``, which change the state.
        stop: One or more places at which the path ends and then stays: a ``Threshold``, ``Plane``
            or ``Surface``, and in one dimension a number. Only this integrator takes walls,
            events and stops.
        compile: Have a compiled kernel make the steps, which repays its set-up from some thousands
            of steps on. The path is the same to rounding. Only this integrator has it.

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
    solve = set_up(
        (f, G, y0, tspan),
        (jumps, treatment, kappa, reflect, Interruptions.of(events, stop)),
        "euler",
    )
    if compile:
        return solve.run(lambda each: run_compiled(each, dW, generator), generator)
    return solve.run(lambda each: each.run(sdeint.itoEuler, dW=dW, generator=generator), generator)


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
    reflect: ReflectArgument = None,
    events: EventsArgument = None,
    stop: StopArgument = None,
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
    solve = set_up(
        (f, G, y0, tspan), (jumps, treatment, kappa, reflect, Interruptions.of(events, stop)), "ito"
    )
    return solve.run(
        lambda each: each.run(sdeint.itoSRI2, Imethod=Imethod, dW=dW, I=I, generator=generator),
        generator,
    )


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
    reflect: ReflectArgument = None,
    events: EventsArgument = None,
    stop: StopArgument = None,
) -> np.ndarray:
    """``sdeint.itoint`` on the transformed equation.

    The arguments, the result (T, d) and the errors are those of :func:`itoEuler`.

    Example:
        >>> import numpy as np, sdeint_transform as st
        >>> f, G = lambda y, t: -np.sign(y), lambda y, t: 1.0  # dX = −sign(X) dt + dW
        >>> st.itoint(f, G, 0.1, np.linspace(0, 1, 65)).shape
        (65, 1)
    """
    solve = set_up(
        (f, G, y0, tspan), (jumps, treatment, kappa, reflect, Interruptions.of(events, stop)), "ito"
    )
    return solve.run(lambda each: each.run(sdeint.itoint, generator=generator), generator)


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
    reflect: ReflectArgument = None,
    events: EventsArgument = None,
    stop: StopArgument = None,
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

    def without_areas(dW: np.ndarray, h: float, **_: object) -> tuple[None, np.ndarray]:
        return None, (dW[:, :, None] * dW[:, None] - h * np.eye(dW.shape[1])) / 2

    def run(solve: Solve) -> np.ndarray:
        if not isinstance(solve, TreatedSolve):
            return solve.run(sdeint.stratHeun, dW=dW, generator=generator)
        warn(
            "stratHeun cannot solve the transformed equation, which is in Itô's form, so itoSRI2 "
            "solves that instead. stratSRS2 and stratint keep their own scheme and do not warn."
        )
        return solve.run(sdeint.itoSRI2, Imethod=without_areas, dW=dW, generator=generator)

    options = jumps, treatment, kappa, reflect, Interruptions.of(events, stop)
    return set_up((f, G, y0, tspan), options, "stratonovich").run(run, generator)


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
    reflect: ReflectArgument = None,
    events: EventsArgument = None,
    stop: StopArgument = None,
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

    def run(solve: Solve) -> np.ndarray:
        if not isinstance(solve, TreatedSolve):
            return solve.run(sdeint.stratSRS2, Jmethod=Jmethod, dW=dW, J=J, generator=generator)
        m = solve.equation.channels
        half_step = step_of(solve.times) / 2 * np.eye(m)

        def Imethod(*args: object, **kwargs: object) -> tuple[object, np.ndarray]:
            areas, integrals = Jmethod(*args, **kwargs)
            return areas, integrals - half_step

        I = None if J is None else read_noise("J", J, (len(solve.times) - 1, m, m)) - half_step
        return solve.run(sdeint.itoSRI2, Imethod=Imethod, dW=dW, I=I, generator=generator)

    options = jumps, treatment, kappa, reflect, Interruptions.of(events, stop)
    return set_up((f, G, y0, tspan), options, "stratonovich").run(run, generator)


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
    reflect: ReflectArgument = None,
    events: EventsArgument = None,
    stop: StopArgument = None,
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
        f,
        G,
        y0,
        tspan,
        generator=generator,
        jumps=jumps,
        treatment=treatment,
        kappa=kappa,
        reflect=reflect,
        events=events,
        stop=stop,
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
    reflect: ReflectArgument = None,
    events: EventsArgument = None,
    stop: StopArgument = None,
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

    def run(solve: Solve) -> np.ndarray:
        if isinstance(solve, TreatedSolve):
            raise ArgumentError(
                f"The drift jumps at {solve.prepared.treated.drift.jumps[0].place}. stratKP2iS's "
                "implicit step may have no solution there, and it cannot solve the transformed "
                "equation, which is in Itô's form. Use stratSRS2 or stratint."
            )
        scheme = {"Jmethod": Jmethod, "gam": gam, "al1": al1, "al2": al2, "rtol": rtol}
        return solve.run(sdeint.stratKP2iS, dW=dW, J=J, generator=generator, **scheme)

    options = jumps, treatment, kappa, reflect, Interruptions.of(events, stop)
    return set_up((f, G, y0, tspan), options, "stratonovich").run(run, generator)
