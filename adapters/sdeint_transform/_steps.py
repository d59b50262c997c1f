"""Evaluates the treated equation at one state, with as little overhead as possible.

sdeint solves one path at a time, so it needs a function that is fast for a single state. There are
two kinds. With a change of variables z = g(y), :func:`make_step` gives the transformed drift μ̃ and
noise σ̃ at z. Other treatments depend on the step's random numbers, and for them :func:`make_move`
gives the whole change of the state in one step, using a ``Scheme``, the Euler step of the core
package ``sde_transform_plugin``. As in sdeint, f and G are the user's drift and noise.

Both can run the core's formulas on NumPy arrays. For a small system, plain Python floats are
faster. :class:`StepCode` therefore *traces* the same formulas: it runs them on symbols, and records
the scalar operations on a *tape*, from which a Python function is generated.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from sde_transform_plugin._interface import (
    WRITES_BESIDE_EVENTS,
    Array,
    Coefficients,
    Field,
    ItoFormula,
    Scheme,
    Time,
    Treated,
    quietly,
    rebuilt,
    tolerances,
    usual_and_whole,
    with_model,
)
from sde_transform_plugin._trace import Graph, Tape, as_function, traced

from ._model import ArgumentError, Equation

Step = Callable[[np.ndarray, float], tuple[np.ndarray, np.ndarray]]
"""A function of a state (d,) and t that returns the drift (d,) and the noise (d, m)."""
Move = Callable[[np.ndarray, float, list[float]], np.ndarray]
"""A function of a scheme's state, t and the step's random numbers that returns the change of the
state in that step. The random numbers are ΔW, then any further normal draws, then any exponential
draws."""

_MAX_NOISE_ENTRIES = 100
"""No code is generated if G has more entries than this, because NumPy arrays are then faster."""
_MAX_OPERATIONS = 20_000
"""The number of scalar operations at which tracing a step is given up."""
_MAX_CHECKED_JUMPS = 12
"""The generated code is tested near at most this many jumps of the drift, and of the noise."""


# The functions that generated code can call, as indices into the list in StepCode.to_function.
_CALL_COEFFICIENTS = 0
_CALL_DRIFT = 1
_CALL_DIFFUSION = 2


def make_step(equation: Equation, treated: Treated, code: StepCode | None) -> Step:
    """Return the function (z, t) -> (μ̃, σ̃). It uses the generated ``code`` if there is any."""
    on_arrays = _array_step(equation, treated)
    if code is None:
        return on_arrays
    d = len(equation.y0)
    generated = code.to_function(equation, treated)
    coefficients = _ito_coefficients(equation, treated)
    in_band = as_function(code.in_band, 1 + d) if code.in_band else None
    array = np.array  # a local name is looked up faster

    def step(z: np.ndarray, t: float) -> tuple[np.ndarray, np.ndarray]:
        try:
            inputs = float(t), *z.tolist()
            if in_band and not any(in_band(*inputs)):  # here the transform is the identity
                return coefficients(z, t)
            values = array(generated(*inputs))
        except (ArithmeticError, ValueError):
            # Python floats raise an error where NumPy gives infinity or NaN. The array version
            # also handles a model that has overwritten its argument.
            return on_arrays(z, t)
        return values[:d], values[d:].reshape(d, -1)

    return step


def make_move(equation: Equation, treated: Treated, scheme: Scheme, code: StepCode | None) -> Move:
    """Return the :data:`Move` of a scheme. It uses the generated ``code`` if there is any."""
    on_arrays = _array_move(equation, treated, scheme)
    if code is None:
        return on_arrays
    full_step = code.to_function(equation, treated)
    usual_step = None
    if code.usual:
        usual_step = replace(code, tape=code.usual).to_function(equation, treated)
    array = np.array  # a local name is looked up faster

    def move(y: np.ndarray, t: float, draws: list[float]) -> np.ndarray:
        try:
            inputs = float(t), *y.tolist(), *draws
            if usual_step:
                results = usual_step(*inputs)
                needs_full_step = results[-1]
                if not needs_full_step:
                    return array(results[:-1])
            return array(full_step(*inputs))
        except (ArithmeticError, ValueError):  # for the same reasons as in make_step
            return on_arrays(y, t, draws)

    return move


def _array_move(equation: Equation, treated: Treated, scheme: Scheme) -> Move:
    """Return the :data:`Move` of a scheme, computed on NumPy arrays."""
    coefficients = _ito_coefficients(equation, treated)
    dt = treated.probes.dt

    def checked_coefficients(t: float, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Evaluate a batch of one state, and raise an error if the model overwrites the state."""
        argument = x[0].copy()
        mu, sigma = coefficients(argument, t)
        if argument.tobytes() != x.tobytes():
            raise _StateOverwrittenError(argument)
        return mu[None], sigma[None]

    def move(y: np.ndarray, t: float, draws: list[float]) -> np.ndarray:
        with quietly():
            try:
                change = _change_of_state(
                    scheme, dt, checked_coefficients, t, y[None], np.array([draws])
                )
            except _StateOverwrittenError as error:
                # In sdeint, a model that overwrites y changes the solution. Do the same here, and
                # take the step from the new state. This is not supported if the state has further
                # columns, which events and stops use.
                if scheme.layout.memory:
                    raise ArgumentError(WRITES_BESIDE_EVENTS) from None
                y[:] = error.args[0]
                unchecked = scheme.model.coefficients
                change = _change_of_state(scheme, dt, unchecked, t, y[None], np.array([draws]))
        return change[0]

    return move


def _change_of_state(
    scheme: Scheme, dt: float, ito: Coefficients, t: Time, state: Array, draws: Array
) -> np.ndarray:
    """Take one step of the scheme, on numbers or symbols, and return the change of ``state``.

    ``state`` and ``draws`` have one row each, and ``draws`` is ordered as in :data:`Move`.
    ``ito`` returns the model's drift and noise, already converted to Itô's form.
    """
    layout = scheme.layout
    scheme = replace(scheme, model=replace(scheme.model, coefficients=ito), derivative=None)
    first_exponential = draws.shape[1] - layout.exponentials
    m = first_exponential - layout.normals
    numbers = layout.draws(
        draws[:, :m], draws[:, m:first_exponential], draws[:, first_exponential:]
    )
    return np.asanyarray(scheme.change_in(scheme.step(t, state, dt, numbers), state))


def _count_draws(equation: Equation, scheme: Scheme) -> int:
    """Return how many random numbers one step of the scheme takes."""
    return equation.channels + scheme.layout.normals + scheme.layout.exponentials


@dataclass(frozen=True)
class StepCode:
    """The traced step of a small system: scalar operations before and after a call of the model.

    Attributes:
        tape: The operations that compute μ̃ and σ̃ from t and z. If a scheme was traced, they
            compute its :data:`Move` instead.
        inputs: The number of scalar inputs of the tape, of which t is the first.
        in_band: A cheap tape that tells from t and z, for each map of the change of variables,
            whether z lies in the band around a jump where that map acts. It is None unless every
            map has such a test.
        usual: A shorter tape for the usual step of a scheme, in which no event occurs. Its last
            output is non-zero if the step needs the full ``tape`` after all.
    """

    tape: Tape
    inputs: int
    in_band: Tape | None
    usual: Tape | None = None

    @classmethod
    def of(
        cls, equation: Equation, treated: Treated, scheme: Scheme | None = None
    ) -> StepCode | None:
        """Trace the ``scheme`` if one is given, and otherwise the transformed coefficients.

        Return None if the model is not treated, is too large, or cannot be traced.
        """
        if not treated.changes_model or equation.noise_entries > _MAX_NOISE_ENTRIES:
            return None
        # Some treatments call the model at further points, such as both sides of a jump. First
        # try to trace through those calls, which makes them much cheaper.
        with contextlib.suppress(Exception):  # the user's code may raise anything for a symbol
            code = cls._trace(equation, treated, scheme, Graph(_MAX_OPERATIONS))
            if code._agrees_with_arrays(equation, treated, scheme):
                return code
        if scheme is None:
            return None

        # Otherwise, record the further calls as calls, without looking into the user's code.
        graph = Graph(_MAX_OPERATIONS)

        def record_call(callee: int, shape: tuple[int, ...], t: Time, x: Array) -> Array:
            rows = [graph.call(callee, [*traced(t).flat, *y], math.prod(shape)) for y in traced(x)]
            return traced(rows).reshape(-1, *shape)

        d = len(equation.y0)
        opaque_model = replace(
            treated.probes.model,
            drift=functools.partial(record_call, _CALL_DRIFT, (d,)),
            diffusion=functools.partial(record_call, _CALL_DIFFUSION, (d, equation.channels)),
        )
        with contextlib.suppress(Exception):
            return cls._trace(equation, treated, with_model(scheme, opaque_model), graph)
        return None

    @classmethod
    def _trace(
        cls, equation: Equation, treated: Treated, scheme: Scheme | None, graph: Graph
    ) -> StepCode:
        """Run one step on symbols, and record its operations in ``graph``.

        The main call of f and G is always recorded as a call, and is not traced through.
        ``shortcuts=False`` stops the core from branching on values, which symbols do not have.
        """
        d, m = len(equation.y0), equation.channels
        t = graph.clock()
        # After t, the inputs are the columns of the state, and for a scheme the random numbers.
        width = d if scheme is None else scheme.layout.width
        count = d if scheme is None else width + _count_draws(equation, scheme)
        inputs = traced([[graph.input(1 + n) for n in range(count)]])

        def ito(t: Time, x: Array) -> tuple[Array, Array]:
            arguments = [*traced(t).flat, *traced(x).flat]
            values = traced([graph.call(_CALL_COEFFICIENTS, arguments, d + d * m)])
            return values[:, :d], values[:, d:].reshape(1, d, m)

        if scheme is not None:

            def move(skipped: list[Array] | None) -> Array:
                traceable = replace(scheme, shortcuts=False, skipped=skipped)
                state, draws = inputs[:, :width], inputs[:, width:]
                return _change_of_state(traceable, treated.probes.dt, ito, t, state, draws)

            usual, full = usual_and_whole(move)
            usual_tape = None if usual is None else Tape.of(list(usual[0]))
            return cls(Tape.of(list(full[0])), 1 + count, in_band=None, usual=usual_tape)

        change = rebuilt(treated.drift.change, lambda part: part, shortcuts=False)
        mu_and_sigma = change.coefficients(ito, t, inputs)
        outputs = [entry for array in mu_and_sigma for entry in traced(array).flat]
        band_tests = [
            map_.in_band(t, inputs)[0] for map_ in change.maps if hasattr(map_, "in_band")
        ]
        tape = Tape.of(outputs)
        in_band = Tape.of(band_tests) if len(band_tests) == len(change.maps) else None
        return cls(tape, 1 + d, in_band)

    def _agrees_with_arrays(
        self, equation: Equation, treated: Treated, scheme: Scheme | None
    ) -> bool:
        """Return whether the generated code matches the array version at a point near each jump.

        The two can differ only where the trace includes code of the user's, which may behave
        differently on symbols. Jumps whose treatment includes no such code are skipped.
        """
        make_function: Callable[..., Callable[..., Iterable[ArrayLike]]]
        if scheme is None:
            make_function = functools.partial(make_step, equation, treated)
            extra_arguments = []
        else:
            make_function = functools.partial(make_move, equation, treated, scheme)
            extra_arguments = [[0.01] * _count_draws(equation, scheme)]
        jumps = [
            *treated.drift.jumps[:_MAX_CHECKED_JUMPS],
            *treated.noise.jumps[:_MAX_CHECKED_JUMPS],
        ]
        # These kinds of treatment trace none of the user's code.
        jumps = [jump for jump in jumps if jump.kind not in ("ramp", "spline", "bump", "left in")]
        if not jumps:
            return True
        generated, on_arrays = make_function(self), make_function(None)

        def flat_result(
            function: Callable[..., Iterable[ArrayLike]], z: np.ndarray, t: float
        ) -> np.ndarray:
            return np.hstack([np.ravel(part) for part in function(z.copy(), t, *extra_arguments)])

        for jump in jumps:
            # Take a point slightly off the jump, and mirror it back if it lies beyond a wall.
            z = treated.probes.folded(jump.point[0] + np.nan_to_num(jump.width) / 7)
            if scheme is not None:
                z = np.asarray(scheme.start(jump.t, z[None]))[0]
            actual = flat_result(generated, z, jump.t)
            expected = flat_result(on_arrays, z, jump.t)
            atol = tolerances.TRACE * abs(expected).max()
            if not np.allclose(actual, expected, rtol=tolerances.TRACE, atol=atol):
                return False
        return True

    def to_function(self, equation: Equation, treated: Treated) -> Callable[..., tuple[float, ...]]:
        """Return the tape as a Python function of floats, which calls this equation's f and G."""
        coefficients = _ito_coefficients(equation, treated)
        f, G = equation.f, equation.noise
        array, float64 = np.array, np.float64  # local names are looked up faster

        def call_with_array(t: float, *x: float) -> list[float]:
            y = array(x)
            mu, sigma = coefficients(y, float64(t))
            # A state of NaN also compares as changed. The second test excludes that case.
            if tuple(y.tolist()) != x and x[0] == x[0]:
                raise _StateOverwrittenError
            return mu.tolist() + sigma.ravel().tolist()

        def call_with_number(t: float, x: float) -> tuple[float, float]:
            y, t = float64(x), float64(t)
            return _as_float(f(y, t)), _as_float(G(y, t))

        def on_floats(function: Field) -> Callable[..., list[float]]:
            return lambda t, *x: np.ravel(function(t, array([x]))).tolist()

        # Calling f and G directly would skip the Itô correction, and the copies for trial calls.
        is_scalar = equation.scalar_f and equation.scalar_G and equation.channels == 1
        call_directly = is_scalar and not (equation.stratonovich or equation.on_trial)
        callees = (
            call_with_number if call_directly else call_with_array,
            on_floats(treated.probes.model.drift),
            on_floats(treated.probes.model.diffusion),
        )
        return as_function(self.tape, self.inputs, callees)


class _StateOverwrittenError(ValueError):
    """The model has modified its argument y in place."""


def _ito_coefficients(equation: Equation, treated: Treated) -> Step:
    """Return a function that gives the untransformed drift and noise in Itô's form."""
    if not equation.stratonovich:
        return equation.coefficients
    correction = treated.noise_derivative.ito_correction

    def converted(y: np.ndarray, t: float) -> tuple[np.ndarray, np.ndarray]:
        mu, sigma = equation.coefficients(y, t)
        return mu + correction(t, y[None], sigma[None])[0], sigma

    return converted


def _array_step(equation: Equation, treated: Treated) -> Step:
    """Return the function (z, t) -> (μ̃, σ̃), computed on NumPy arrays."""
    expand = treated.drift.change.merged().expand
    coefficients = _ito_coefficients(equation, treated)

    def step(z: np.ndarray, t: float) -> tuple[np.ndarray, np.ndarray]:
        # x is z in the original variables, and ito_formula turns μ and σ at x into μ̃ and σ̃.
        x, ito_formula = expand(t, z[None])
        y = x[0].copy()
        mu, sigma = coefficients(y, t)
        if y.tobytes() != x.tobytes():
            ito_formula = _adopt_overwritten_state(treated, z, y, t)
        mu, sigma = ito_formula(mu[None], sigma[None])
        return mu[0], sigma[0]

    return step


def _adopt_overwritten_state(
    treated: Treated, z: np.ndarray, y: np.ndarray, t: float
) -> ItoFormula:
    """Set ``z`` in place to the transform of ``y``, and return Itô's formula at the new point.

    ``y`` is a state that the model has written into its argument. In sdeint such a write changes
    the solution, so it must change the transformed solution too.
    """
    z[:] = treated.drift.change.transformed(t, y[None])[0]
    return treated.drift.change.expand(t, z[None])[1]


def _as_float(value: ArrayLike) -> float:
    return float(value) if isinstance(value, (float, int)) else np.asarray(value).item()
