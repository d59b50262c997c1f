"""The public function ``transform``, which returns an equation whose drift no longer jumps.

A change of variables z = g(y) removes the jumps of the drift. :class:`TransformedEquation` offers
the equation for z as functions ``f`` and ``G`` that sdeint can integrate, together with the maps
between y and z. This package's integrators use it directly. :class:`Problem` is its public form,
for users who call sdeint themselves.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sde_transform_plugin import Report
from sde_transform_plugin._interface import (
    Field,
    Interruptions,
    JumpsArgument,
    Request,
    Solver,
    Treatment,
    Visits,
    effect_of,
    make_report,
    map_states,
    read_treatment,
    warn,
)

from ._calls import with_sdeint_time_type
from ._model import ArgumentError, Coefficient, Equation, Noise, read_equation, read_grid, step_size
from ._prepare import Job, Prepared, cache_entry_for, prepare
from ._steps import make_step

_METHODS = {"itoEuler": "euler", "itoSRI2": "sri2", "itoint": "sri2"}
"""Maps each integrator that ``transform`` supports to its method in ``sde_transform_plugin``."""
_USE_EULER = "This package's itoEuler and simulate take the bridge, which suits any step."
"""Advice that is added to messages when the chosen integrator cannot use the *bridge*, the
treatment that averages the drift's jumps over each Euler step."""


class TransformedEquation:
    """The equation for the transformed variable z, and the maps between y and z.

    Attributes:
        y0: The transformed initial value, (d,).
    """

    def __init__(self, equation: Equation, times: np.ndarray, prepared: Prepared) -> None:
        self.equation = equation
        self.times = times.copy()
        self.treated = prepared.treated
        with equation.preserve_state():
            self.y0 = self.to_transformed(equation.y0, times[0])
        self._evaluate = make_step(equation, prepared.treated, prepared.code)
        # The bytes of z, the time and the noise from the latest call of f.
        self._last_call: tuple[bytes, float, np.ndarray] = b"", np.nan, self.y0

    def f(self, z: ArrayLike, t: float) -> np.ndarray:
        z = z if type(z) is np.ndarray and z.ndim == 1 else np.array(z, float).reshape(-1)
        # Integrators call f and then G at the same point, so the noise is saved for that call of G.
        mu, sigma = self._evaluate(z, t)
        self._last_call = z.tobytes(), t, sigma
        return mu

    def G(self, z: ArrayLike, t: float) -> np.ndarray:
        z = z if type(z) is np.ndarray and z.ndim == 1 else np.array(z, float).reshape(-1)
        last_z, last_t, sigma = self._last_call
        if last_t == t and last_z == z.tobytes():
            return sigma
        return self._evaluate(z, t)[1]

    def to_transformed(self, y: ArrayLike, t: ArrayLike | None) -> np.ndarray:
        return self._map(self.treated.drift.change.transformed, y, t, self.times[0])

    def to_original(self, z: ArrayLike, t: ArrayLike | None) -> np.ndarray:
        return self._map(self.treated.drift.change.original, z, t, None)

    def _map(
        self, function: Field, states: ArrayLike, t: ArrayLike | None, default_time: float | None
    ) -> np.ndarray:
        """Apply the change of variables or its inverse to ``states`` (..., d), and keep the shape.

        If ``t`` is None and there is one state for each time of the grid, those times are used.
        For a single state, ``default_time`` is used. Otherwise the time stays unknown, which is an
        error only if the map depends on time.
        """
        states = np.array(states, float)
        d = len(self.equation.y0)
        if d > 1 and states.shape[-1:] != (d,):
            raise ArgumentError(f"The states have shape {states.shape}, but must end in {d}.")
        is_path = states.ndim > 1 or (d == 1 and states.size > 1)
        by_time = states.reshape(len(states) if is_path else 1, -1, d)  # (times, paths, d)
        if t is None:
            if len(by_time) == len(self.times):
                t = self.times
            elif not is_path:
                t = default_time
        return map_states(self.treated, function, by_time, t).reshape(states.shape)


class Problem:
    """A transformed equation, as returned by :func:`transform`.

    It is an Itô equation with Lipschitz coefficients. Pass its ``f``, ``G`` and ``y0`` to one of
    sdeint's Itô integrators, and map the result back with :meth:`to_original`.

    A problem can be pickled. The pickle holds only the arguments of :func:`transform`, and the
    transform is rebuilt when the loaded problem is first used.

    Attributes:
        y0: The transformed initial value, of shape (d,).
    """

    def __init__(self, arguments: dict[str, Any]) -> None:
        self._arguments = arguments

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Problem, (self._arguments,)

    @cached_property
    def _transformed(self) -> TransformedEquation:
        return _build_transformed_equation(**self._arguments)

    @cached_property
    def y0(self) -> np.ndarray:
        return self._transformed.y0

    def f(self, z: ArrayLike, t: float) -> np.ndarray:
        """Return the transformed drift at the transformed state ``z``, of shape (d,)."""
        return self._transformed.f(z, t)

    def G(self, z: ArrayLike, t: float) -> np.ndarray:
        """Return the transformed noise at the transformed state ``z``, of shape (d, m)."""
        return self._transformed.G(z, t)

    def to_transformed(self, y: ArrayLike, t: ArrayLike | None = None) -> np.ndarray:
        """Map states of shape (..., d) from the original variables to the transformed variables.

        ``t`` is one time for all the states, or one time for each entry of the first axis. It
        matters only if a jump moves or changes its size over time. It defaults to ``tspan`` for a
        whole path, and to the start of ``tspan`` for a single state.
        """
        return self._transformed.to_transformed(y, t)

    def to_original(self, z: ArrayLike, t: ArrayLike | None = None) -> np.ndarray:
        """Map states of shape (..., d) from the transformed variables back to the original ones.

        ``t`` is as in :meth:`to_transformed`, except that it has no default for a single state.
        This method warns if the states suggest that the model has a jump that was not found.
        """
        transformed = self._transformed
        y = transformed.to_original(z, t)
        treated, times = transformed.treated, transformed.times
        # The search for jumps tries only some states. The "watch" holds the possible jumps that it
        # could neither confirm nor rule out, and tests them again on the states of this solution.
        if watch := treated.findings.watch:
            states = y.reshape(-1, 1, len(self.y0))
            visits = Visits.of_paths(np.linspace(times[0], times[-1], len(states)), states)
            with transformed.equation.preserve_state():
                surprise = watch.check(visits.finite(), treated.probes)
            if surprise:
                warn(watch.described(surprise))
        return y

    def report(self) -> Report:
        """Return a :class:`Report` on the jumps and their treatment.

        For each jump, it gives the place, the size, the noise across the jump, the width over which
        the jump is smoothed out, and how much of the jump remains. It also states which convergence
        guarantee applies.
        """
        with self._transformed.equation.preserve_state():
            return make_report(self._transformed.treated)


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
    """Remove the jumps from the drift of dy = f(y, t) dt + G(y, t) dW by a change of variables.

    Use this function to call sdeint yourself, or to inspect the jumps. This package's integrators,
    such as :func:`itoEuler`, treat the jumps themselves, so they take the original equation.

    Args:
        f, G, y0, tspan: As for :func:`itoEuler`. The change of variables is built for the step size
            of ``tspan``.
        jumps: Where the model jumps. By default the jumps are found automatically. To declare them,
            pass a list of ``Threshold``, ``Plane`` and ``Surface`` objects, or of numbers, which
            stand for thresholds. Pass ``[]`` to leave all jumps untreated.
        treatment: "auto" transforms the equation only if the transform is cheap to evaluate.
            "transform" forces it, even if it is slow.
        kappa: A number between 0 and 1. If it is given, the change of variables g is the spline of
            Leobacher and Szölgyenyi, whose slope g′ stays within ``kappa`` of 1. By default, g
            replaces each jump by a continuous ramp whose width suits the step size.
        method: The integrator that you will use: "itoEuler", "itoSRI2" or "itoint". It affects the
            width of the ramp.
        stratonovich: Whether the given equation is a Stratonovich equation. The transformed
            equation is always an Itô equation.
        reflect: Must be None. For reflecting walls, use :func:`itoEuler` or :func:`simulate`.

    Returns:
        A :class:`Problem`. Solve it with
        ``z = sdeint.itoEuler(problem.f, problem.G, problem.y0, tspan)``, and map the solution back
        with ``problem.to_original(z)``.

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
        >>> problem = st.transform(f, G, 0.1, np.linspace(0, 1, 65))
        >>> [(jump.place, jump.size.tolist()) for jump in problem.report().jumps]
        [('y = 0', [-2.0])]
    """
    if method not in _METHODS:
        raise ArgumentError(
            f"method must be one of {', '.join(_METHODS)}, got {method!r}. The transformed "
            "equation is Itô's; for a Stratonovich model pass stratonovich=True."
        )
    # This raises the usual error for a solver that does not support walls, if any were given.
    Request(solver=Solver(whole_steps=False)).check_effects(reflect, Interruptions(), "itoEuler")
    # The problem keeps its arguments, so iterators are read now and arrays are copied.
    if not callable(G) and np.iterable(G):
        G = tuple(G)
    if isinstance(jumps, Iterator):
        jumps = list(jumps)
    problem = Problem(
        {
            "f": f,
            "G": G,
            "y0": copy.copy(y0),
            "tspan": copy.copy(tspan),
            "jumps": jumps,
            "treatment": treatment,
            "kappa": kappa,
            "method": method,
            "stratonovich": stratonovich,
        }
    )
    if message := problem._transformed.treated.warning():
        warn(message)
    return problem


def _build_transformed_equation(
    f: Coefficient,
    G: Noise,
    y0: ArrayLike,
    tspan: ArrayLike,
    jumps: JumpsArgument,
    treatment: Treatment,
    kappa: float | None,
    method: str,
    stratonovich: bool,
) -> TransformedEquation:
    times = read_grid(tspan)
    f, G = (with_sdeint_time_type(function, tspan, y0) for function in (f, G))
    equation = read_equation(f, G, y0, times[0], stratonovich)
    job = read_job(times, jumps, treatment, kappa, _METHODS[method], whole_steps=False)
    prepared = prepare(equation, job, cache_entry_for(f, G, np.asarray(y0), jumps))
    return TransformedEquation(equation, times, prepared)


def read_job(
    times: np.ndarray,
    jumps: JumpsArgument,
    treatment: object,
    kappa: float | None,
    method: str,
    whole_steps: bool,
    reflect: object = None,
    interruptions: Interruptions | None = None,
) -> Job:
    """Check the arguments that select a treatment, and return them as a :class:`Job`.

    Args:
        method: The integrator's method, "euler" or "sri2".
        whole_steps: Whether this package computes each step itself, as its ``itoEuler`` can. Only
            such a solver supports the bridge treatment, walls, events and stops.
    """
    treatment, kappa = read_treatment(treatment, jumps, kappa, smooths=False)
    if treatment == "bridge" and not whole_steps:
        raise ArgumentError(f'treatment="bridge" has to see each step\'s noise. {_USE_EULER}')
    solver = Solver(method, whole_steps, effect=effect_of(reflect, interruptions))
    request = Request(treatment, kappa, solver, _USE_EULER)
    request.check_effects(reflect, interruptions or Interruptions(), "itoEuler")
    return Job(step_size(times), (float(times[0]), float(times[-1])), jumps, request)
