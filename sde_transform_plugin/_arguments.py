"""Checks the simple arguments that both adapters share: times, counts and sizes.

Each function raises an error that names the argument and says how to correct it. Where a function
has a parameter ``name``, it is the name of the user's argument, for use in that message.
"""

from __future__ import annotations

import math
import operator
from typing import SupportsFloat, SupportsIndex

import numpy as np
from numpy.typing import ArrayLike

from . import _tolerances as tolerances
from ._arrays import epsilon, is_tensor, needs_grad, to_numpy


def read_times(name: str, times: ArrayLike, dt: float | None = None, least: int = 1) -> np.ndarray:
    """Return ``times`` as float64, after checking that they are finite and strictly increasing.

    There must be at least ``least`` times. Times in float32 are corrected for rounding, so that a
    time such as 0.1 does not cause a tiny extra step. Each is replaced by the shortest decimal that
    rounds to it. If that is within rounding error of the grid with step ``dt``, it is then moved
    onto the grid.
    """
    if needs_grad(times) or (isinstance(times, (list, tuple)) and any(map(needs_grad, times))):
        raise ValueError(
            f"{name} must not require a gradient. Pass {name}.detach(). For a gradient by the "
            "horizon T, solve up to 1 with the drift times T and the noise times √T."
        )
    try:
        array = times if is_tensor(times) else np.asarray(times)
        values = to_numpy(array).copy()
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a sequence of numbers, got {times!r}.") from None
    if values.ndim != 1 or len(values) < least:
        raise ValueError(
            f"{name} must be one-dimensional with at least {least} times, got shape "
            f"{values.shape}. Pass the start, any times between, and the end."
        )
    if not np.isfinite(values).all():
        raise ValueError(f"{name} must be finite, got {values[~np.isfinite(values)][0]}.")
    if not (increases := values[1:] > values[:-1]).all():
        at = int(np.argmin(increases))
        raise ValueError(
            f"{name} must be strictly increasing, but {values[at]:g} is followed by "
            f"{values[at + 1]:g}. Sort the times and drop repeats."
        )
    if tolerances.is_single(epsilon(array)):
        values = values.astype(np.float32).astype(str).astype(np.float64)
        if dt is not None:
            on_grid = values[0] + dt * np.round((values - values[0]) / dt)
            close = abs(on_grid - values) <= np.minimum(rounding(array), dt / 100)
            snapped = np.where(close, on_grid, values)
            values = snapped if (np.diff(snapped) > 0).all() else values
    return values


def rounding(times: ArrayLike) -> float:
    """Return a bound on the rounding error that the dtype of ``times`` causes in any of them."""
    array = times if is_tensor(times) else np.asarray(times)
    return 2 * epsilon(array) * float(abs(to_numpy(array)).max())


def read_span(name: str, span: ArrayLike) -> tuple[float, float]:
    """Return the first and the last time of ``span``, after checking the times."""
    times = read_times(name, span, least=2)
    return float(times[0]), float(times[-1])


MAX_OUTPUT_VALUES = 2**32
"""The largest number of values that the result of a solve may hold."""
MAX_STEPS = 2**32
"""The largest number of steps for one path. Even for a simple model, this many steps take minutes
when compiled, and days otherwise."""


def positive_number(name: str, value: SupportsFloat) -> float:
    """Return ``value`` as a float, after checking that it is positive and finite."""
    if needs_grad(value):
        raise ValueError(f"{name} must not require a gradient. Pass {name}.detach().")
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a positive number, got {value!r}.") from None
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {value!r}.")
    return number


def whole_number(name: str, value: SupportsIndex | float, least: int = 1) -> int:
    """Return ``value`` as an int that is at least ``least``. A float such as 1e6 is accepted."""
    try:
        is_whole_float = isinstance(value, float) and value.is_integer()
        number = int(value) if is_whole_float else operator.index(value)  # type: ignore[arg-type]
    except TypeError:
        raise TypeError(f"{name} must be a whole number, got {value!r}.") from None
    if number < least:
        raise ValueError(f"{name} must be at least {least}, got {number}.")
    return number


def check_kappa(kappa: float | None) -> float | None:
    """Return ``kappa``, the bound on |g′ − 1| for the spline transform g, after checking it."""
    if kappa is None:
        return None
    if not isinstance(kappa, str) and np.ndim(kappa) == 0 and 0 < kappa < 1:
        return float(kappa)
    raise ValueError(
        f"kappa must be a number strictly between 0 and 1, got {kappa!r}. "
        "Use 1/64, say, or leave it out for the default ramp."
    )


def check_output_size(shape: tuple[int, ...], remedy: str) -> None:
    """Raise an error if a result of this shape is too large. ``remedy`` ends the message."""
    if math.prod(shape) > MAX_OUTPUT_VALUES:
        raise ValueError(
            f"The result would have shape {shape}: {math.prod(shape):,} values, past the limit "
            f"of {MAX_OUTPUT_VALUES:,}. {remedy}"
        )


def check_step_count(steps: float, dt: float) -> None:
    if steps > MAX_STEPS:
        raise ValueError(
            f"A step of {dt:g} makes {steps:.3g} steps for each path, past the limit of "
            f"{MAX_STEPS:.3g}. Use a longer step, or solve a shorter span at a time."
        )


def paths_of_starts(rows: int, paths: int | None) -> int | None:
    """Return the number of paths, given the number of ``rows`` of y0 and the argument ``paths``.

    A single row can start any number of paths, so the result is then ``paths``, which may be None.
    """
    if rows > 1 and paths not in (None, rows):
        raise ValueError(f"y0 has {rows} rows, but paths={paths}. Give one row, or {paths}.")
    return rows if rows > 1 else paths
