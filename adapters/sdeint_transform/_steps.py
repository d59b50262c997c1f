"""The transformed coefficients at one point, as fast as one path allows."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable
from typing import Any

import numpy as np

from sde_transform_plugin._maps.coordinatewise import Coordinatewise, transformed_drift
from sde_transform_plugin._transform import Transform

from ._inputs import Equation

_Step = Callable[[np.ndarray, float], tuple[np.ndarray, np.ndarray]]


def array_step(equation: Equation, transform: Transform) -> _Step:
    change, derivative = transform.change, equation.stratonovich and transform.noise_derivative

    def step(z: np.ndarray, t: float) -> tuple[np.ndarray, np.ndarray]:
        x, push = change.expand(t, z[None])
        y = x[0].copy()
        mu, sigma = equation.drift(y, t)[None], equation.diffusion(y, t)[None]
        if y.tobytes() != x.tobytes():
            push = _follow(transform, z, y, t)
        if derivative:
            mu = mu + derivative.ito_correction(t, y[None], sigma)
        mu, sigma = push(mu, sigma)
        return mu[0], sigma[0]

    return step


def _follow(transform: Transform, z: np.ndarray, y: np.ndarray, t: float) -> Callable[..., Any]:
    """The model has written ``y`` over its argument, which in sdeint moves the solution."""
    z[:] = transform.change.transformed(t, y[None])[0]
    return transform.change.expand(t, z[None])[1]


def scalar_step(equation: Equation, transform: Transform) -> _Step:
    """The same formulas on Python floats, which are ten times as fast as arrays of one value."""
    layers = []
    for stage in transform.change.stages[::-1]:
        assert isinstance(stage, Coordinatewise)
        table = stage.table
        columns = (np.ravel(column).tolist() for column in table.columns)
        pieces = [type(table.columns)(*values) for values in zip(*columns, strict=True)]
        layers.append((stage.jet, [] if table.count == 1 else table.edges.tolist(), pieces))
    f, G, array, number = equation.f, equation.noise, np.array, np.float64
    scalar, general = equation.scalar_f and equation.scalar_G, array_step(equation, transform)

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
        sigma = _number(sigma) / slope
        return array([transformed_drift(_number(mu), sigma * sigma, slope, bend)]), array([[sigma]])

    return step


def _number(value: Any) -> float:
    return float(value) if isinstance(value, (float, int)) else np.asarray(value).item()
