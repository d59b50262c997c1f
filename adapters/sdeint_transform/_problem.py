"""The transformed equation, in sdeint's own form."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from sde_transform_plugin._errors import check_kappa, warn
from sde_transform_plugin._jumps import declares_any, is_off
from sde_transform_plugin._maps.coordinatewise import Coordinatewise
from sde_transform_plugin._paths import check_region, map_states
from sde_transform_plugin._report import Report, make_report
from sde_transform_plugin._search.search import search
from sde_transform_plugin._survey.findings import Findings
from sde_transform_plugin._survey.memory import FICKLE, is_fickle
from sde_transform_plugin._survey.probes import Probes
from sde_transform_plugin._transform import EULER_FACTOR, Discovery, Transform, make_transform

from ._inputs import ArgumentError, Equation, read_equation, read_grid, step_of, traceless
from ._state import snapshot
from ._steps import array_step, scalar_step

SRI2_FACTOR = 0.25
_FACTORS = {"itoEuler": EULER_FACTOR, "itoSRI2": SRI2_FACTOR, "itoint": SRI2_FACTOR}


class Problem:
    """An Itô equation with Lipschitz coefficients, ready for sdeint's Itô integrators.

    Attributes:
        f: The transformed drift ``f(z, t)``, shape (d,).
        G: The transformed noise ``G(z, t)``, shape (d, m).
        y0: The transformed start, shape (d,).
    """

    def __init__(self, equation: Equation, times: np.ndarray, transform: Transform) -> None:
        self._equation, self._times, self._transform = equation, times, transform
        self.y0 = self.to_transformed(equation.y0, times[0])
        stages = transform.change.stages
        fast = equation.y0.size == equation.channels == 1 and not equation.stratonovich
        if fast and all(isinstance(stage, Coordinatewise) for stage in stages):
            self._evaluate = scalar_step(equation, transform)
        else:
            self._evaluate = array_step(equation, transform)
        self._last: tuple[Any, Any, Any] = None, None, None

    def f(self, z: Any, t: float) -> np.ndarray:
        z = z if type(z) is np.ndarray and z.ndim == 1 else np.array(z, float).reshape(-1)
        # Solvers ask for f and then G at the same point; one call of the model serves both.
        mu, sigma = self._evaluate(z, t)
        self._last = z.tobytes(), t, sigma
        return mu

    def G(self, z: Any, t: float) -> np.ndarray:
        z = z if type(z) is np.ndarray and z.ndim == 1 else np.array(z, float).reshape(-1)
        point, time, sigma = self._last
        if time == t and point == z.tobytes():
            return sigma
        return self._evaluate(z, t)[1]

    def to_transformed(self, y: Any, t: Any = None) -> np.ndarray:
        """Map states (..., d) of the user's equation to the transformed one.

        ``t`` is their time, or one time for each. It is needed only if a jump moves or changes
        size, and defaults to ``tspan`` for a whole path and to its start for one state.
        """
        return self._map(self._transform.change.transformed, y, t)

    def to_original(self, z: Any, t: Any = None) -> np.ndarray:
        """Map transformed states (..., d) back, with ``t`` as in :meth:`to_transformed`."""
        y = self._map(self._transform.change.original, z, t)
        check_region(self._transform, y.reshape(-1, len(self.y0)))
        return y

    def report(self) -> Report:
        """Each jump's place, size, noise and width, what remains of it, and the guarantee."""
        return make_report(self._transform)

    def _map(self, function: Callable[..., Any], states: Any, t: Any) -> np.ndarray:
        states, d = np.array(states, float), len(self._equation.y0)
        if d > 1 and states.shape[-1:] != (d,):
            raise ArgumentError(f"The states have shape {states.shape}, but must end in {d}.")
        path = states.ndim > 1 or (d == 1 and states.size > 1)
        rows = states.reshape(len(states) if path else 1, -1, d)
        if t is None and len(rows) == len(self._times):
            t = self._times
        elif t is None and not path and function == self._transform.change.transformed:
            t = self._times[0]
        return map_states(self._transform, function, rows, t).reshape(states.shape)


def transform(
    f: Callable[..., Any],
    G: Any,
    y0: Any,
    tspan: Any,
    *,
    jumps: Any = "auto",
    kappa: float | None = None,
    method: str = "itoEuler",
    stratonovich: bool = False,
) -> Problem:
    """Remove the jumps from the drift of dy = f(y, t) dt + G(y, t) dW.

    Args:
        f, G, y0, tspan: As for sdeint's integrators. The step of ``tspan`` sets the ramp's width.
        jumps: Where the drift jumps: numbers, ``Threshold``, ``Plane`` and ``Surface``. By default
            they are searched for.
        kappa: Use the paper's spline, with |g′ − 1| ≤ κ, instead of the step-matched ramp.
        method: The integrator that the width should suit: "itoEuler", "itoSRI2" or "itoint".
        stratonovich: Read the equation in Stratonovich's sense. The result is always Itô's.

    Returns:
        A problem to solve with ``sdeint.itoEuler(problem.f, problem.G, problem.y0, tspan)``, and
        to map back with ``problem.to_original``.
    """
    if method not in _FACTORS:
        raise ArgumentError(
            f"method must be one of {', '.join(_FACTORS)}, got {method!r}. The transformed "
            "equation is Itô's; for a Stratonovich model pass stratonovich=True."
        )
    times = read_grid(tspan)
    equation = read_equation(f, G, y0, times[0], stratonovich)
    span = times[0], times[-1]
    made = prepare(equation, step_of(times), span, jumps, kappa, _FACTORS[method])
    return Problem(equation, times, made)


def prepare(
    equation: Equation, dt: float, span: tuple[float, float], jumps: Any, kappa: Any, factor: float
) -> Transform:
    kappa = check_kappa(kappa)
    restore_objects = snapshot(equation.functions, surroundings=False)
    restore_all = snapshot(equation.functions, surroundings=True)
    with traceless(), contextlib.ExitStack() as afterwards:
        afterwards.callback(restore_objects)
        probes = Probes.around(equation.model(), dt, span)
        fickle = not is_off(jumps) and is_fickle(probes)
        if fickle:
            afterwards.callback(restore_all)
        if fickle and declares_any(jumps):
            raise ArgumentError(FICKLE)

        def discover(known: Findings | None) -> Discovery:
            return Discovery(unplaced=[FICKLE]) if fickle else search(probes, known)

        made = make_transform(probes, jumps, discover, factor, kappa)
    if message := made.warning():
        warn(message)
    return made
