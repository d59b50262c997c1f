"""Checks sdeint's arguments f, G, y0 and tspan, and converts them to one standard form.

sdeint accepts several forms of model: y may be a number or a vector, and G may be one function or a
list of functions for its columns. :func:`read_equation` works out the form and returns an
:class:`Equation`. Its method ``model`` gives the form that the core package,
``sde_transform_plugin``, needs: functions of (t, x) on batches of states. Throughout, d is the
number of coordinates of the state, and m is the number of Brownian motions.
"""

from __future__ import annotations

import contextlib
import functools
import inspect
import threading
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias, cast

import numpy as np
import sdeint
from numpy.typing import ArrayLike

from sde_transform_plugin._interface import (
    Copier,
    Field,
    Interruptions,
    Model,
    ModelCopy,
    ReflectArgument,
    Walls,
    quietly,
    read_times,
    read_walls,
    rounding,
    tolerances,
)
from sde_transform_plugin._trace import is_symbolic

from ._calls import batched, clock, ignores_time

Coefficient: TypeAlias = Callable[[Any, Any], ArrayLike]
"""A function of (y, t). y is a number if y0 is a number, and otherwise an array (d,)."""
Noise: TypeAlias = Coefficient | Iterable[Coefficient]
"""The noise G: one function that returns the matrix, or one function for each column."""
_DriftAndNoise = tuple[Coefficient, Coefficient]


class ArgumentError(sdeint.SDEValueError, ValueError):
    """An invalid argument. It can be caught as sdeint's ``SDEValueError`` or as ``ValueError``."""


@dataclass(frozen=True)
class Equation:
    """The user's equation dy = f dt + G dW, and the form in which its functions must be called.

    Attributes:
        G: One function that returns the matrix (d, m), or one function for each column.
        starts: The initial values, (paths, d), in float64. Only ``simulate`` allows several rows.
        dtype: The dtype of the solution that is returned to the user.
        channels: The number m of Brownian motions.
        scalar_f, scalar_G: Whether the function takes y as a number rather than as an array (1,).
        native: Whether sdeint accepts f and G unchanged, without :meth:`adapted_functions`.
        walls: The reflecting walls from the argument ``reflect``.
        interruptions: The arguments ``events`` and ``stop``.
        _copies: The copies of f and G for each thread that is inside :meth:`preserve_state`.
    """

    f: Coefficient
    G: Coefficient | tuple[Coefficient, ...]
    starts: np.ndarray
    t0: float
    dtype: np.dtype
    channels: int
    scalar_f: bool
    scalar_G: bool
    stratonovich: bool
    native: bool = False
    walls: Walls | None = None
    interruptions: Interruptions = field(default_factory=Interruptions)
    _copies: dict[int, _DriftAndNoise] = field(default_factory=dict, repr=False)

    @property
    def y0(self) -> np.ndarray:
        return self.starts[0]

    @property
    def noise_entries(self) -> int:
        """The number of entries of the matrix G, which is d times m."""
        return len(self.y0) * self.channels

    def coefficients(self, y: np.ndarray, t: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the drift (d,) and the noise (d, m) at one state y (d,)."""
        f, G = self._active_functions() if self._copies else (self.f, self.noise)
        mu = np.asarray(f(y[0] if self.scalar_f else y, t), float)
        sigma = np.asarray(G(y[0] if self.scalar_G else y, t), float)
        if mu.ndim != 1:
            mu = mu.reshape(-1)
        if sigma.ndim != 2:
            sigma = sigma.reshape(1, 1)
        return mu, sigma

    def contents(self) -> list[object]:
        """Return the values that identify this equation in a cache key (see ``Fingerprint``)."""
        return [self.f, self.G, len(self.y0), self.channels, self.scalar_f, self.scalar_G]

    @contextlib.contextmanager
    def preserve_state(self) -> Iterator[None]:
        """Within this context, send the current thread's calls of f and G to copies of them.

        The package calls the model at trial states to find its jumps. These extra calls must not
        change the user's objects or advance their random generators. NumPy's floating-point
        warnings are silenced too. The context may be nested.
        """
        thread = threading.get_ident()
        outermost = thread not in self._copies
        if outermost:
            self._copies[thread] = _copy_functions(self.f, self.G, Copier())
        try:
            with quietly():
                yield
        finally:
            if outermost:
                del self._copies[thread]

    @property
    def on_trial(self) -> bool:
        """Whether the current thread is inside :meth:`preserve_state`."""
        return threading.get_ident() in self._copies

    def _active_functions(self) -> _DriftAndNoise:
        """Return this thread's copies of f and G if it has any, and otherwise the originals."""
        return self._copies.get(threading.get_ident()) or (self.f, self.noise)

    def adapted_functions(self) -> _DriftAndNoise:
        """Return versions of f and G that take an array (d,) and return arrays (d,) and (d, m).

        The results of scalar functions are rounded to the dtype of y0, as they are in sdeint.
        """

        def adapted(function: Coefficient, scalar: bool, shape: tuple[int, ...]) -> Coefficient:
            if scalar:
                return lambda y, t: np.asarray(function(y[0], t), self.dtype).reshape(shape)
            return lambda y, t: np.asarray(function(y, t)).reshape(shape)

        d = len(self.y0)
        return adapted(self.f, self.scalar_f, (d,)), adapted(self.noise, self.scalar_G, (d, -1))

    @functools.cached_property
    def noise(self) -> Coefficient:
        """G as a single function, even if the user gave one function for each column."""
        return self.G if callable(self.G) else functools.partial(_side_by_side, self.G)

    @property
    def functions(self) -> list[Coefficient]:
        """All the user's functions: f first, and then G or its column functions."""
        return [self.f, *([self.G] if callable(self.G) else self.G)]

    def model(self) -> Model:
        """Return the equation in the core's form: functions of t and a batch x (n, d)."""
        return Model(
            coefficients=self._both,
            drift=self._drift,
            diffusion=self._diffusion,
            start=self.starts,
            diagonal=False,
            stratonovich=self.stratonovich,
            read_surface=self.read_function,
            read_reset=self.read_reset,
            read_clock=clock,
            probing=self.preserve_state,
            copy=self._copy,
            autonomous=all(map(ignores_time, self.functions)),
            interruptions=self.interruptions,
        ).within(self.walls)

    def _copy(self, seed: tuple[int, ...] | None = None) -> ModelCopy:
        """Return a fresh copy of the model. A ``seed`` reseeds the copy's random generators."""
        copier = Copier()
        if seed:
            copier.reseed(*seed)
        f, G = _copy_functions(self.f, self.G, copier)
        copied = replace(self, f=f, G=G, _copies={})
        return ModelCopy(copied._both, copied._drift, copied._diffusion, copier)

    def _drift(self, t: float, x: np.ndarray) -> np.ndarray:
        # Symbols mean that the model is being traced. The tracer makes its own copy of f or G.
        f = self.f if is_symbolic(t, x) else self._active_functions()[0]
        return batched(f, self.scalar_f, self.y0.shape, t, x)

    def _diffusion(self, t: float, x: np.ndarray) -> np.ndarray:
        G = self.noise if is_symbolic(t, x) else self._active_functions()[1]
        return batched(G, self.scalar_G, (len(self.y0), self.channels), t, x)

    def _both(self, t: float, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._drift(t, x), self._diffusion(t, x)

    def read_function(self, function: Coefficient) -> Field:
        """Convert a real-valued function of (y, t), such as a payoff, to a function of (t, batch).

        The function gets y as a number if ``f`` does, unless a trial call shows that it needs an
        array.
        """
        scalar = self.scalar_f
        if scalar:
            with quietly(), contextlib.suppress(ArithmeticError, TypeError, ValueError):
                scalar = _first_call(Copier().function(function), self.y0, self.t0, True)[0]
        return functools.partial(batched, function, scalar, ())

    def read_reset(
        self, function: Callable[..., ArrayLike], marks: int = 0
    ) -> Callable[..., np.ndarray]:
        """Convert an event's reset function to a function of t and a batch of states (n, d).

        ``marks`` is the number of standard normal numbers that a ``PoissonEvent`` passes to its
        reset. If it is positive, the returned function takes them as a third argument (n, marks).
        """
        scalar = self.scalar_f
        if scalar:
            copied = Copier().function(function)
            mark_arguments = [np.zeros(marks)] if marks else []
            with quietly(), contextlib.suppress(ArithmeticError, TypeError, ValueError):
                scalar, _ = _first_call(
                    lambda y, t: copied(y, t, *mark_arguments), self.y0, self.t0, True
                )
        # For a callable object, pass on its bound __call__ method. A Copier then copies the
        # method's globals too, whereas from the object itself it would reach only the attributes.
        if inspect.isfunction(inspect.getattr_static(function, "__call__", None)):
            function = cast(Any, function).__call__
        reset_one = functools.partial(_reset_one, function, scalar, len(self.y0))
        return functools.partial(_reset_all, reset_one, marks)


def _reset_all(
    reset: Coefficient, marks: int, t: float, x: np.ndarray, *normals: np.ndarray
) -> np.ndarray:
    """Reset each row of the states ``x`` (n, d). Any marks are appended to the rows first."""
    rows = np.concatenate([x, *normals], -1) if marks else x
    return batched(reset, False, x.shape[1:], t, rows)


def _reset_one(
    reset: Callable[..., ArrayLike], scalar: bool, d: int, values: np.ndarray, t: float
) -> ArrayLike:
    """Call the user's reset for one path. ``values`` holds the d coordinates, then any marks."""
    y = values[0] if scalar else values[:d]
    state = reset(y, t, values[d:]) if len(values) > d else reset(y, t)
    if state is None or np.size(state) != d:
        returned = "None" if state is None else f"shape {np.shape(state)}"
        raise ValueError(
            f"it returned {returned} for a y of length {d}. Return the new state, ({d},)."
        )
    return state


def _copy_functions(f: Coefficient, G: Noise, copier: Copier) -> _DriftAndNoise:
    """Return copies of f and G. Column functions are joined into a single function."""
    if callable(G):
        return copier.function(f), copier.function(G)
    return copier.function(f), functools.partial(_side_by_side, tuple(map(copier.function, G)))


def read_equation(
    f: Coefficient,
    G: Noise,
    y0: ArrayLike,
    t0: float,
    stratonovich: bool,
    reflect: ReflectArgument = None,
    allow_many_starts: bool = False,
    interruptions: Interruptions | None = None,
) -> Equation:
    """Check the user's arguments and return them as an :class:`Equation`.

    Copies of f and G are called at y0 and t0, to learn the shapes that they take and return.
    With ``allow_many_starts``, y0 may have one row for each path.
    """
    start = np.asarray(y0)
    if start.dtype.kind not in "biuf":
        raise ArgumentError(
            f"y0 must be a real number or a vector of them, got {y0!r}. Write a complex equation "
            "as a system for its real and imaginary parts."
        )
    if start.ndim > (2 if allow_many_starts else 1) or start.size == 0:
        raise ArgumentError(
            f"y0 has shape {start.shape}, but must be a number or a vector of length d. For many "
            "paths, use simulate, which also takes a start for each, (paths, d)."
        )
    if not np.isfinite(start).all():
        raise ArgumentError(f"y0 must be finite, got {y0!r}.")
    if not callable(G) and np.iterable(G):
        G = tuple(G)
    if not callable(f) or not (callable(G) or (np.iterable(G) and G and all(map(callable, G)))):
        raise ArgumentError(
            "f and G must be functions of (y, t); G may also be a list of column functions. "
            f"Got f={f!r} and G={G!r}. For constant noise, pass lambda y, t: value."
        )
    starts = np.atleast_2d(start.astype(float))
    d = starts.shape[1]
    walls = read_walls(reflect, starts)
    if walls is not None:
        starts = walls.between(starts)

    try_number = start.ndim == 0 or start.shape[1:] == (1,)
    with quietly():
        copy_of_f, copy_of_G = _copy_functions(f, G, Copier())
        scalar_f, f_value = _first_call(copy_of_f, starts[0], t0, try_number)
        scalar_G, G_value = _first_call(copy_of_G, starts[0], t0, try_number)
    mu, sigma = np.asarray(f_value), np.asarray(G_value)
    _check_coefficients(mu, sigma, d)

    if start.ndim == 0:
        # sdeint wraps scalar functions, and needs their __name__ to do so.
        are_named = hasattr(f, "__name__") and hasattr(G, "__name__")
        native = are_named and all(map(np.isscalar, (f_value, G_value, y0)))
    else:
        return_arrays = type(f_value) is np.ndarray and type(G_value) is np.ndarray
        native = return_arrays and mu.ndim == 1 and sigma.ndim == 2 and callable(G)
    return Equation(
        f=f,
        G=G,
        starts=starts,
        t0=t0,
        dtype=start.dtype if start.dtype.kind == "f" else np.dtype(float),
        channels=sigma.size // d,
        scalar_f=scalar_f,
        scalar_G=scalar_G,
        stratonovich=stratonovich,
        native=native,
        walls=walls,
        interruptions=interruptions or Interruptions(),
    )


def _check_coefficients(mu: np.ndarray, sigma: np.ndarray, d: int) -> None:
    """Check that the values of f and G are real, with the shapes (d,) and (d, m).

    If d is 1, a single value of any shape is accepted too.
    """
    if mu.shape != (d,) and not d == mu.size == 1:
        raise ArgumentError(f"f returned shape {mu.shape} for a y of length {d}. Return ({d},).")
    if not (sigma.ndim == 2 and len(sigma) == d) and not d == sigma.size == 1:
        raise ArgumentError(
            f"G returned shape {sigma.shape} for a y of length {d}. Return a matrix ({d}, m), "
            "with one column for each noise; np.diag(...) gives each coordinate its own."
        )
    if "c" in (mu.dtype.kind, sigma.dtype.kind):
        raise ArgumentError("f and G must be real. Split a complex equation into two real ones.")


def read_grid(tspan: ArrayLike) -> np.ndarray:
    """Return ``tspan`` as float64 times, after checking that they are equally spaced."""
    if (
        type(tspan) is np.ndarray
        and tspan.dtype == np.float64
        and tspan.ndim == 1
        and len(tspan) > 1
    ):
        # This shortcut accepts the usual kind of tspan in a few microseconds.
        steps = tspan[1:] - tspan[:-1]
        if 0 < (1 - tolerances.EVEN_STEPS) * steps.max() < steps.min():
            return tspan
    try:
        times = read_times("tspan", tspan, least=2)
    except ValueError as error:
        raise ArgumentError(str(error)) from None
    even = np.linspace(times[0], times[-1], len(times))
    steps = np.diff(times)
    # Times that are uneven only because of float32 rounding are replaced by even ones.
    if np.asarray(tspan).dtype == np.float32 and abs(times - even).max() <= rounding(tspan):
        return even
    if np.ptp(steps) > tolerances.EVEN_STEPS * steps.max() + 2 * rounding(times):
        raise ArgumentError(
            f"tspan must be equally spaced, but its steps range from {steps.min():g} to "
            f"{steps.max():g}. Use np.linspace(t0, t1, steps + 1)."
        )
    return times


def step_size(times: np.ndarray) -> float:
    return float(times[-1] - times[0]) / (len(times) - 1)


def _first_call(
    function: Coefficient, y0: np.ndarray, t0: float, try_number: bool
) -> tuple[bool, ArrayLike]:
    """Call the function at the start. Return whether it took y as a number, and its value.

    With ``try_number``, y is first passed as a number, and as an array only if that fails.
    """
    if try_number:
        with contextlib.suppress(IndexError, TypeError):
            return True, function(y0[0], np.float64(t0))
    return False, function(y0.copy(), np.float64(t0))


def _side_by_side(columns: tuple[Coefficient, ...], y: ArrayLike, t: float) -> np.ndarray:
    """Return the matrix G (d, m) from the functions for its m columns."""
    return np.stack([np.reshape(column(y, t), -1) for column in columns], -1)
