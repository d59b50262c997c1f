"""The public integrators, which have the names and arguments of sdeint's own.

Each integrator calls ``set_up``, which finds the model's jumps and returns a ``CheckedSolve``. Its
``run`` passes a ``Solve`` to the integrator's callback, and repeats that with a new treatment if
the path reveals a missed jump. If there is nothing to treat, the ``Solve`` passes the equation to
sdeint unchanged. Otherwise it is a ``TreatedSolve``, which integrates the treated equation.

In the shapes below, d is the number of coordinates, m the number of Brownian motions, and T the
number of times.
"""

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
from ._model import ArgumentError, Coefficient, Noise, step_size
from ._solve import Solve, TreatedSolve, read_noise, set_up

DoubleIntegrals: TypeAlias = Callable[..., tuple[object, np.ndarray]]
"""A function that draws the double integrals of Brownian motion, such as ``sdeint.Ikpw``."""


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
    """Solve the Itô equation dy = f dt + G dW by Euler's method, and treat any jumps of the model.

    This replaces ``sdeint.itoEuler``. A jump of the drift is treated in one of two ways. The
    *transform* is a change of variables that removes the jump. The *bridge* averages the drift over
    the Brownian bridge within each step.

    Args:
        f: The drift ``f(y, t)``, which returns an array of shape (d,).
        G: The noise ``G(y, t)``, which returns a matrix of shape (d, m) for m Brownian motions. It
            may also be a list of m functions, one for each column.
        y0: The initial value, of shape (d,). If it is a number, f and G take and return numbers.
        tspan: The T equally spaced times at which the solution is computed.
        dW: The Brownian increments, of shape (T − 1, m). By default they are drawn at random.
        generator: The NumPy random generator. It draws the increments, and any further random
            numbers that walls, events, stops and jumps of the noise need.
        jumps: Where the model jumps. By default the jumps are found automatically. To declare them,
            pass a list of ``Threshold``, ``Plane`` and ``Surface`` objects, or of numbers, which
            stand for thresholds. Pass ``[]`` to leave all jumps untreated.
        treatment: "transform" or "bridge" forces that treatment, even if it is slow. "auto" uses
            the transform if it is cheap and the step is small enough for it, and otherwise uses the
            bridge.
        kappa: A number between 0 and 1. If it is given, the change of variables g is the spline of
            Leobacher and Szölgyenyi, whose slope g′ stays within ``kappa`` of 1. By default, g
            replaces each jump by a continuous ramp whose width suits the step size.
        reflect: Reflecting walls, as a pair ``(low, high)``. Each of the two is None for no wall, a
            number, or a sequence with one value for each coordinate.
        events: A list of ``Event`` and ``PoissonEvent`` objects, which reset the state.
        stop: A place, or a list of places, at which the path stops and then stays constant. A place
            is a ``Threshold``, ``Plane`` or ``Surface``, or in one dimension a number.
        compile: Whether to compile the steps to machine code. This is faster for solves with
            several thousand steps or more, and gives the same path up to rounding.

    The other integrators have no ``compile``, and raise a ``ValueError`` if they are given
    ``reflect``, ``events`` or ``stop``.

    Returns:
        The solution at the times ``tspan``, of shape (T, d), in the original variables.

    Raises:
        ValueError, TypeError: If an argument is invalid. For an argument that sdeint also has,
            the error can be caught as ``SDEValueError`` too.
        UntransformableError: If no change of variables can remove a jump declared in ``jumps``.

    References:
        Leobacher and Szölgyenyi, "A numerical method for SDEs with discontinuous drift", BIT
        Numerical Mathematics 56 (2016).

    Example:
        >>> import numpy as np, sdeint_transform as st
        >>> f, G = lambda y, t: -np.sign(y), lambda y, t: 1.0  # dX = −sign(X) dt + dW
        >>> st.itoEuler(f, G, 0.1, np.linspace(0, 1, 65)).shape
        (65, 1)
    """
    options = jumps, treatment, kappa, reflect, Interruptions.of(events, stop)
    checked = set_up((f, G, y0, tspan), options, "euler")
    if compile:
        return checked.run(lambda solve: run_compiled(solve, dW, generator), generator)
    return checked.run(
        lambda solve: solve.run(sdeint.itoEuler, dW=dW, generator=generator), generator
    )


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
    """Solve the Itô equation dy = f dt + G dW by Rößler's Runge–Kutta method SRI2.

    This replaces ``sdeint.itoSRI2``. Jumps of the drift are removed by a change of variables.

    Args:
        Imethod: The function that draws the double Itô integrals, if ``I`` is not given.
        I: The double Itô integrals of each step, of shape (T − 1, m, m).

    All other arguments, the result and the errors are as for :func:`itoEuler`.

    References:
        Rößler, "Runge–Kutta methods for the strong approximation of solutions of stochastic
        differential equations", SIAM Journal on Numerical Analysis 48 (2010).

    Example:
        >>> import numpy as np, sdeint_transform as st
        >>> f, G = lambda y, t: -np.sign(y), lambda y, t: 1.0  # dX = −sign(X) dt + dW
        >>> st.itoSRI2(f, G, 0.1, np.linspace(0, 1, 65)).shape
        (65, 1)
    """
    options = jumps, treatment, kappa, reflect, Interruptions.of(events, stop)
    checked = set_up((f, G, y0, tspan), options, "ito")
    return checked.run(
        lambda solve: solve.run(sdeint.itoSRI2, Imethod=Imethod, dW=dW, I=I, generator=generator),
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
    """Solve the Itô equation dy = f dt + G dW by the method that ``sdeint.itoint`` chooses.

    Jumps of the drift are removed by a change of variables.

    The arguments, the result and the errors are as for :func:`itoEuler`.

    Example:
        >>> import numpy as np, sdeint_transform as st
        >>> f, G = lambda y, t: -np.sign(y), lambda y, t: 1.0  # dX = −sign(X) dt + dW
        >>> st.itoint(f, G, 0.1, np.linspace(0, 1, 65)).shape
        (65, 1)
    """
    options = jumps, treatment, kappa, reflect, Interruptions.of(events, stop)
    checked = set_up((f, G, y0, tspan), options, "ito")
    return checked.run(lambda solve: solve.run(sdeint.itoint, generator=generator), generator)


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
    """Solve the Stratonovich equation dy = f dt + G ∘ dW by Heun's method.

    This replaces ``sdeint.stratHeun``. If the drift jumps, a change of variables removes the jumps.
    The transformed equation has Lipschitz coefficients only in Itô's form, which Heun's method
    cannot solve. So this function then warns, and uses ``sdeint.itoSRI2`` instead. It sets the Lévy
    areas to zero, so that the result depends only on ``dW``, as it does with Heun's method.

    The arguments, the result and the errors are as for :func:`itoEuler`.

    Example:
        >>> import numpy as np, sdeint_transform as st
        >>> f, G = lambda y, t: -np.sign(y), lambda y, t: 1.0  # dX = −sign(X) dt + dW
        >>> st.stratHeun(f, G, 0.1, np.linspace(0, 1, 65), jumps=[]).shape
        (65, 1)
    """

    def without_areas(dW: np.ndarray, h: float, **_: object) -> tuple[None, np.ndarray]:
        """Return the double Itô integrals (steps, m, m) for step size h and zero Lévy areas."""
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
    """Solve the Stratonovich equation dy = f dt + G ∘ dW by Rößler's Runge–Kutta method SRS2.

    This replaces ``sdeint.stratSRS2``. Jumps of the drift are removed by a change of variables,
    which gives an Itô equation. That equation is solved by SRI2, which is the same method as SRS2
    with Itô integrals I in place of Stratonovich integrals J. To get I, half the step size is
    subtracted from the diagonal of J.

    Args:
        Jmethod: The function that draws the double Stratonovich integrals, if ``J`` is not given.
        J: The double Stratonovich integrals of each step, of shape (T − 1, m, m).

    All other arguments, the result and the errors are as for :func:`itoEuler`.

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
        half_step = step_size(solve.times) / 2 * np.eye(m)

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
    """Solve the Stratonovich equation dy = f dt + G ∘ dW by :func:`stratSRS2`.

    This replaces ``sdeint.stratint``, which uses the same method.

    The arguments, the result and the errors are as for :func:`itoEuler`.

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
    """Solve the Stratonovich equation dy = f dt + G ∘ dW by the implicit ``sdeint.stratKP2iS``.

    This method cannot treat jumps, so a drift with a jump raises a ``ValueError``. Use
    :func:`stratSRS2` or :func:`stratint` for such a drift.

    Args:
        Jmethod: The function that draws the double Stratonovich integrals, if ``J`` is not given.
        J: The double Stratonovich integrals of each step, of shape (T − 1, m, m).
        gam, al1, al2: The parameters of the method, each of shape (d,), as in sdeint.
        rtol: The relative tolerance to which each implicit step is solved.

    All other arguments, the result and the errors are as for :func:`itoEuler`.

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
        parameters = {"Jmethod": Jmethod, "gam": gam, "al1": al1, "al2": al2, "rtol": rtol}
        return solve.run(sdeint.stratKP2iS, dW=dW, J=J, generator=generator, **parameters)

    options = jumps, treatment, kappa, reflect, Interruptions.of(events, stop)
    return set_up((f, G, y0, tspan), options, "stratonovich").run(run, generator)
