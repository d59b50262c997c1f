"""The transformed coefficients at one point, as fast as one path allows.

All three ways use the maps' own formulas: on arrays, on floats, or traced and written out.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sde_transform_plugin import _tolerances as tolerances
from sde_transform_plugin._find.from_trace import TracedSwitches
from sde_transform_plugin._find.jump import Jump
from sde_transform_plugin._trace.arrays import traced
from sde_transform_plugin._trace.graph import Graph
from sde_transform_plugin._trace.python import as_function
from sde_transform_plugin._trace.tape import Tape
from sde_transform_plugin._treat.transform.formulas import transformed_drift, transformed_noise
from sde_transform_plugin._treat.transform.map import ItoFormula, rebuilt
from sde_transform_plugin._treat.transform.surface import SurfaceMap
from sde_transform_plugin._treat.transform.thresholds import Coordinatewise
from sde_transform_plugin._treat.treated import Treated

from ._model import Equation

Step = Callable[[np.ndarray, float], tuple[np.ndarray, np.ndarray]]

_MOST_WRITTEN_ENTRIES = 100
"""With more entries in G, NumPy's operations on arrays beat Python's on floats."""
_MOST_OPERATIONS = 20_000
_FLOAT_OPERATION, _ARRAY_OPERATION = 20.0, 700.0
"""In nanoseconds."""


def step_work(
    equation: Equation, surfaces: Sequence[Jump], switches: TracedSwitches | None
) -> float:
    """Roughly the nanoseconds that the maps across these surfaces add to a step."""
    d, entries = len(equation.y0), len(equation.y0) * equation.channels
    written, call = entries <= _MOST_WRITTEN_ENTRIES, switches.operations if switches else 0
    work = 0.0
    for found in surfaces:
        points = 0 if found.constant else 3 if found.uniform else (d + 1) * (d + 2) // 2
        if written and (switches is not None or found.constant):
            work += _FLOAT_OPERATION * (30 + 10 * d + 4 * entries + points * (40 + call))
        else:
            work += _ARRAY_OPERATION * (40 + 60 * points) + 5 * entries
    return work


def make_step(equation: Equation, treated: Treated, code: StepCode | None) -> Step:
    if _is_scalar(equation, treated):
        return _scalar_step(equation, treated)
    return _array_step(equation, treated) if code is None else code.bound(equation, treated)


def _is_scalar(equation: Equation, treated: Treated) -> bool:
    fixed = all(isinstance(map_, Coordinatewise) for map_ in treated.change.maps)
    return fixed and equation.y0.size == equation.channels == 1 and not equation.stratonovich


@dataclass(frozen=True)
class StepCode:
    """The maps of a small system, as straight-line code around one call of the model.

    Attributes:
        tape: From t, z, μ and σ to x, μ̃ and σ̃.
        in_band: From t and z to whether any map acts there, if that is much cheaper to tell.
    """

    tape: Tape
    in_band: Tape | None

    @classmethod
    def of(cls, equation: Equation, treated: Treated) -> StepCode | None:
        d, m, maps = len(equation.y0), equation.channels, treated.change.maps
        if not maps or d * m > _MOST_WRITTEN_ENTRIES or _is_scalar(equation, treated):
            return None
        change, graph = (
            rebuilt(treated.change, lambda x: x, shortcuts=False),
            Graph(_MOST_OPERATIONS),
        )
        t = graph.clock()
        inputs = traced([[graph.input(1 + n) for n in range(2 * d + d * m)]])
        z, mu, sigma = inputs[:, :d], inputs[:, d : 2 * d], inputs[:, 2 * d :].reshape(1, d, m)
        try:
            x, ito_formula = change.expand(t, z)
            results = [
                entry for part in (x, *ito_formula(mu, sigma)) for entry in traced(part).flat
            ]
            bands = [each.in_band(t, z)[0] for each in change.maps if isinstance(each, SurfaceMap)]
            code = cls(Tape.of(results), Tape.of(bands) if len(bands) == len(maps) else None)
            return code if code._agrees(equation, treated) else None
        except Exception:  # a map may call the user's code, which may refuse a symbol in any way
            return None

    def _agrees(self, equation: Equation, treated: Treated) -> bool:
        """Whether the written code gives the maps' values. Only the user's code can differ."""
        steps = self.bound(equation, treated), _array_step(equation, treated)
        for jump in (
            jump for jump in treated.jumps if jump.switch is not None and jump.kind != "bump"
        ):
            z = jump.point[0] + jump.width / 7
            for ours, theirs in zip(*(step(z.copy(), jump.t) for step in steps), strict=True):
                if not np.allclose(
                    ours, theirs, tolerances.TRACE, tolerances.TRACE * abs(theirs).max()
                ):
                    return False
        return True

    def bound(self, equation: Equation, treated: Treated) -> Step:
        d, m = len(equation.y0), equation.channels
        function = as_function(self.tape, 1 + d, d + d * m, d)
        in_band = self.in_band and as_function(self.in_band, 1 + d)
        general, coefficients, array = (
            _array_step(equation, treated),
            _ito(equation, treated),
            np.array,
        )

        def step(z: np.ndarray, t: float) -> tuple[np.ndarray, np.ndarray]:
            called = False

            def ask(*x: float) -> list[float]:
                nonlocal called
                y, called = array(x), True
                mu, sigma = coefficients(y, t)
                if tuple(y.tolist()) != x and x[0] == x[0]:
                    called = False
                    raise _MovedError
                return mu.tolist() + sigma.ravel().tolist()

            try:
                point = float(t), *z.tolist()
                if in_band and not any(in_band(*point)):
                    return coefficients(z, t)
                values = array(function(*point, ask))
            except (ArithmeticError, ValueError):
                if called:
                    raise
                return general(z, t)
            return values[:d], values[d:].reshape(d, m)

        return step


class _MovedError(ValueError):
    """The model has written into its argument."""


def _ito(equation: Equation, treated: Treated) -> Step:
    """The model's own coefficients, in Itô's form."""
    if not equation.stratonovich:
        return equation.coefficients
    correction = treated.noise_derivative.ito_correction

    def converted(y: np.ndarray, t: float) -> tuple[np.ndarray, np.ndarray]:
        mu, sigma = equation.coefficients(y, t)
        return mu + correction(t, y[None], sigma[None])[0], sigma

    return converted


def _array_step(equation: Equation, treated: Treated) -> Step:
    expand, coefficients = treated.change.merged().expand, _ito(equation, treated)

    def step(z: np.ndarray, t: float) -> tuple[np.ndarray, np.ndarray]:
        x, ito_formula = expand(t, z[None])
        y = x[0].copy()
        mu, sigma = coefficients(y, t)
        if y.tobytes() != x.tobytes():
            ito_formula = _follow(treated, z, y, t)
        mu, sigma = ito_formula(mu[None], sigma[None])
        return mu[0], sigma[0]

    return step


def _follow(treated: Treated, z: np.ndarray, y: np.ndarray, t: float) -> ItoFormula:
    """The model has written ``y`` over its argument, which in sdeint moves the solution."""
    z[:] = treated.change.transformed(t, y[None])[0]
    return treated.change.expand(t, z[None])[1]


def _scalar_step(equation: Equation, treated: Treated) -> Step:
    """The same formulas on Python floats, which are ten times as fast as arrays of one value."""
    layers = []
    for map_ in treated.change.maps[::-1]:
        assert isinstance(map_, Coordinatewise)
        table = map_.table
        columns = (np.ravel(column).tolist() for column in table.columns)
        pieces = [type(table.columns)(*values) for values in zip(*columns, strict=True)]
        layers.append((map_.jet, [] if table.count == 1 else table.edges.tolist(), pieces))
    f, G, array, number = equation.f, equation.noise, np.array, np.float64
    scalar, general = equation.scalar_f and equation.scalar_G, _array_step(equation, treated)

    def step(z: np.ndarray, t: float) -> tuple[np.ndarray, np.ndarray]:
        x, slope, bend = z.item(), 1.0, 0.0
        for jet, edges, pieces in layers:
            x, outer_slope, outer_bend = jet(x, pieces[bisect_left(edges, x)], True)
            slope, bend = outer_slope * slope, outer_bend * slope * slope + outer_slope * bend
        if scalar:
            y: Any = number(x)
            mu, sigma = f(y, t), G(y, t)
        else:
            y = array([x])
            mu = f(y[0] if equation.scalar_f else y, t)
            sigma = G(y[0] if equation.scalar_G else y, t)
            if y[0] != x and x == x:
                return general(z, t)
        sigma = transformed_noise(_number(sigma), slope)
        return array([transformed_drift(_number(mu), sigma * sigma, slope, bend)]), array([[sigma]])

    return step


def _number(value: ArrayLike) -> float:
    return float(value) if isinstance(value, (float, int)) else np.asarray(value).item()
