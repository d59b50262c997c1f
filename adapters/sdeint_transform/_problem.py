"""The transformed equation, in sdeint's own form."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from sde_transform_plugin._arguments import check_kappa
from sde_transform_plugin._declarations import JumpsArgument
from sde_transform_plugin._model import Field
from sde_transform_plugin._results.report import Report, make_report
from sde_transform_plugin._treat.choice import (
    EULER_FACTOR,
    Recipe,
    Treatment,
    check_walls,
    read_treatment,
)
from sde_transform_plugin._treat.paths import check_region, map_states

from ._calls import on_own_clock
from ._model import ArgumentError, Coefficient, Equation, Noise, read_equation, read_grid, step_of
from ._prepare import Prepared, Request, prepare
from ._steps import make_step

SRI2_FACTOR = 0.25
_FACTORS = {"itoEuler": EULER_FACTOR, "itoSRI2": SRI2_FACTOR, "itoint": SRI2_FACTOR}
_USE_EULER = "This package's itoEuler and simulate take the bridge, which suits any step."


class Problem:
    """An Itô equation with Lipschitz coefficients, ready for sdeint's Itô integrators.

    Attributes:
        f: The transformed drift ``f(z, t)``, shape (d,).
        G: The transformed noise ``G(z, t)``, shape (d, m).
        y0: The transformed start, shape (d,).
    """

    def __init__(self, equation: Equation, times: np.ndarray, prepared: Prepared) -> None:
        self._equation, self._times, self._prepared = equation, times.copy(), prepared
        self._treated = prepared.treated
        with equation.preserve_state():
            self.y0 = self.to_transformed(equation.y0, times[0])
        self._evaluate = make_step(equation, prepared.treated, prepared.code)
        self._last: tuple[bytes, float, np.ndarray] = b"", np.nan, self.y0

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Problem, (self._equation, self._times, self._prepared)

    def f(self, z: ArrayLike, t: float) -> np.ndarray:
        z = z if type(z) is np.ndarray and z.ndim == 1 else np.array(z, float).reshape(-1)
        # Solvers ask for f and then G at the same point; one call of the model serves both.
        mu, sigma = self._evaluate(z, t)
        self._last = z.tobytes(), t, sigma
        return mu

    def G(self, z: ArrayLike, t: float) -> np.ndarray:
        z = z if type(z) is np.ndarray and z.ndim == 1 else np.array(z, float).reshape(-1)
        point, time, sigma = self._last
        if time == t and point == z.tobytes():
            return sigma
        return self._evaluate(z, t)[1]

    def to_transformed(self, y: ArrayLike, t: ArrayLike | None = None) -> np.ndarray:
        """Map states (..., d) of the user's equation to the transformed one.

        ``t`` is their time, or one time for each. It is needed only if a jump moves or changes
        size, and defaults to ``tspan`` for a whole path and to its start for one state.
        """
        return self._map(self._treated.change.transformed, y, t)

    def to_original(self, z: ArrayLike, t: ArrayLike | None = None) -> np.ndarray:
        """Map transformed states (..., d) back, with ``t`` as in :meth:`to_transformed`."""
        y = self._map(self._treated.change.original, z, t)
        check_region(self._treated, y.reshape(-1, len(self.y0)))
        return y

    def report(self) -> Report:
        """Each jump's place, size, noise and width, what remains of it, and the guarantee."""
        return make_report(self._treated)

    def _map(self, function: Field, states: ArrayLike, t: ArrayLike | None) -> np.ndarray:
        states, d = np.array(states, float), len(self._equation.y0)
        if d > 1 and states.shape[-1:] != (d,):
            raise ArgumentError(f"The states have shape {states.shape}, but must end in {d}.")
        path = states.ndim > 1 or (d == 1 and states.size > 1)
        rows = states.reshape(len(states) if path else 1, -1, d)
        if t is None and len(rows) == len(self._times):
            t = self._times
        elif t is None and not path and function == self._treated.change.transformed:
            t = self._times[0]
        return map_states(self._treated, function, rows, t).reshape(states.shape)


def transform(
    f: Coefficient,
    G: Noise,
    y0: ArrayLike,
    tspan: ArrayLike,
    *,
    jumps: JumpsArgument = "auto",
    treatment: Treatment = "auto",
    kappa: float | None = None,
    method: str = "itoEuler",
    stratonovich: bool = False,
    reflect: None = None,
) -> Problem:
    """Remove the jumps from the drift of dy = f(y, t) dt + G(y, t) dW.

    Args:
        f, G, y0, tspan: As for sdeint's integrators. The step of ``tspan`` sets the ramp's width.
        jumps: Where the drift jumps: numbers, ``Threshold``, ``Plane`` and ``Surface``. By default
            they are found.
        treatment: "auto" transforms where that pays, and "transform" at any cost.
        kappa: Use the paper's spline, with g′ within κ of 1, instead of the step-matched ramp.
        method: The integrator that the width should suit: "itoEuler", "itoSRI2" or "itoint".
        stratonovich: Read the equation in Stratonovich's sense. The result is always Itô's.
        reflect: A problem cannot have walls. :func:`itoEuler` and :func:`simulate` can.

    Returns:
        A problem to solve with ``sdeint.itoEuler(problem.f, problem.G, problem.y0, tspan)``, and
        to map back with ``problem.to_original``.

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
        >>> problem = st.transform(f, G, 0.1, np.linspace(0, 1, 65))
        >>> [(jump.place, jump.size.tolist()) for jump in problem.report().jumps]
        [('y = 0', [-2.0])]
    """
    if method not in _FACTORS:
        raise ArgumentError(
            f"method must be one of {', '.join(_FACTORS)}, got {method!r}. The transformed "
            "equation is Itô's; for a Stratonovich model pass stratonovich=True."
        )
    times = read_grid(tspan)
    f, G = (on_own_clock(each, tspan, y0) for each in (f, G))
    equation = read_equation(f, G, y0, times[0], stratonovich)
    request = read_request(times, jumps, treatment, kappa, _FACTORS[method], euler=False)
    check_walls(reflect, request.recipe, "itoEuler")
    return Problem(equation, times, prepare(equation, request))


def read_request(
    times: np.ndarray,
    jumps: JumpsArgument,
    treatment: object,
    kappa: float | None,
    factor: float,
    euler: bool,
) -> Request:
    """``euler`` says whether the solver is this package's Euler, which can take the bridge."""
    chosen = read_treatment(treatment, jumps, kappa, smooths=False)
    if chosen == "bridge" and not euler:
        raise ArgumentError(f'treatment="bridge" has to see each step\'s noise. {_USE_EULER}')
    recipe = Recipe(chosen, check_kappa(kappa), factor, "" if euler else _USE_EULER)
    return Request(step_of(times), (float(times[0]), float(times[-1])), jumps, recipe)
