"""Programs: the definition of one time step for a batch of paths, which a back end then runs.

A program is plain array code on states (paths, columns). It can run directly on NumPy arrays or
torch tensors, as it does on a GPU or if the model cannot be compiled. It can also run on
symbols, which records its operations so that they can be compiled into a kernel.

This module has the interface, :class:`Program`, and the program of ``simulate``, :class:`Paths`.
The numerical method itself is in a ``Scheme``. x is the user's state, z is the state in the
solver's variables, and m is the number of channels of the Brownian motion.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .. import _tolerances as tolerances
from .._arrays import epsilon, like, namespace, rounded, take, to_numpy
from .._treat.bridge.groups import first_of
from .._treat.effects.step import Moment
from .._treat.scheme import Scheme
from .._treat.treated import Treated
from .._types import Array, Real
from .grid import Grid

ACTIVE = 0
"""The column that is positive while a path still needs steps."""


class Program(Protocol):
    """What a back end needs in order to step a batch of paths and to save their outputs."""

    @property
    def channels(self) -> int:
        """The number of standard normal draws per path and step."""

    @property
    def waits(self) -> int:
        """The number of standard exponential draws, such as waiting times, per path and step. In
        ``draws`` they follow the normal draws."""

    @property
    def outputs(self) -> int:
        """The number of values that are saved for each path."""

    @property
    def interpolates(self) -> bool:
        """Whether outputs can be saved at times inside a step."""

    @property
    def first_active(self) -> int:
        """The first column that has a gradient. The columns before it are bookkeeping.

        "Active" is meant as in automatic differentiation, and is unrelated to ``ACTIVE``.
        """

    @property
    def firing_columns(self) -> range:
        """The columns that record the latest step's events, in pairs of event number and time."""

    def step(self, n: Real, state: Array, draws: Array) -> Array:
        """Return the states after step number ``n``. ``draws`` is (paths, channels + waits)."""

    def observe(self, position: Real, state: Array) -> Array:
        """Return the values to save, (paths, outputs), at ``position``, a time counted in steps."""


# The other columns of a state of ``Paths``. Times are counted from the start of the solve, which
# preserves their precision in float32.
#   TIME     the path's own time, with adaptive steps
#   STEPS    the number of steps that it has taken
#   TARGET   the time that adaptive steps must reach next
#   PATH     the path's number
#   FIRINGS  the first of the columns that record the events of the latest step
# The scheme's state follows. If the program interpolates, z before the latest step comes last.
TIME, STEPS, TARGET, PATH, FIRINGS = range(1, 6)

_CAUTION = 3.0
"""An adaptive step's length h is chosen so that the nearest jump is this many times σ·√h away."""


@dataclass(frozen=True)
class Adaptive:
    """The settings for adaptive steps, whose length each path chooses for itself.

    Attributes:
        shortest, longest: The limits on a step's length.
        brownian: The user's Brownian motion (steps + 1, paths, m), flattened, or None.
        spacing: The time between the values of ``brownian``. Steps are whole multiples of it.
        paths: The number of paths in ``brownian``.
    """

    shortest: float
    longest: float
    brownian: Array | None = None
    spacing: float = 0.0
    paths: int = 0

    def increments(self, start: Array, h: Real, path: Array, channels: int) -> Array:
        """Return the increments (paths, m) of ``brownian`` from ``start`` to ``start + h``."""
        assert self.brownian is not None
        xp = namespace(path)
        first, last = (
            (rounded(time / self.spacing) * self.paths + rounded(path)) * channels
            for time in (start, start + h)
        )
        columns = [
            take(self.brownian, last + j) - take(self.brownian, first + j) for j in range(channels)
        ]
        return xp.stack(columns, -1)


def adaptive_steps(grid: Grid, dW: Array | None, times: np.ndarray, treated: Treated) -> Adaptive:
    """Return the settings for adaptive steps.

    The shortest step is dt², or dt²/T if the duration T is below 1, and at most dt/4. The longest
    step is dt if the noise is constant. Otherwise it is dt/8, because most steps are short steps
    near the jumps, and the few long steps would cause most of the error.
    """
    duration = grid.t1 - grid.t0
    template = treated.probes.model.start
    longest = grid.dt if treated.noise_shape.constant else grid.dt / 8
    shortest = grid.dt * min(grid.dt / min(duration, 1.0), 0.25)
    # A step must be long enough to change the time in floating-point arithmetic.
    shortest = max(shortest, tolerances.EVALUATION * epsilon(template) * duration)
    if dW is None:
        return Adaptive(shortest, max(shortest, longest))
    spacing = duration / len(dW)
    in_spacings = np.append(times - grid.t0, grid.dt) / spacing
    if abs(in_spacings - in_spacings.round()).max() > tolerances.ON_GIVEN_GRID:
        raise ValueError(
            f"With adaptive=True and dW, the step and the times in save_at must be whole multiples "
            f"of dW's spacing, {spacing:g}."
        )
    path = np.zeros((len(dW) + 1, *dW.shape[1:]))
    np.cumsum(to_numpy(dW), 0, out=path[1:])
    shortest = spacing * max(1, round(shortest / spacing))
    return Adaptive(
        shortest, max(shortest, longest), like(path.ravel(), template), spacing, dW.shape[1]
    )


@dataclass(frozen=True)
class Paths:
    """The program that solves on a ``grid`` and saves the state x.

    Attributes:
        noises: The number of channels of the Brownian motion.
        adaptive: The settings for adaptive steps, or None for fixed steps.
        interpolates: Whether some saved time lies inside a step.
    """

    scheme: Scheme
    noises: int
    grid: Grid
    adaptive: Adaptive | None
    interpolates: bool

    @property
    def outputs(self) -> int:
        return self.scheme.layout.d

    @property
    def scheme_columns(self) -> slice:
        return slice(self.first_active, self.first_active + self.scheme.layout.width)

    def starts(self, y0: Array) -> Array:
        """Return the initial columns from ``first_active`` on, for paths that start at ``y0``."""
        scheme_state = self.scheme.start(self.grid.t0, y0)
        return self._with_previous(scheme_state, scheme_state)

    def _with_previous(self, scheme_state: Array, previous: Array) -> Array:
        """Append the previous step's z to the scheme's state, if interpolation needs it."""
        if not self.interpolates:
            return scheme_state
        return namespace(scheme_state).concatenate([scheme_state, previous[:, : self.outputs]], -1)

    @property
    def channels(self) -> int:
        return self.noises + self.scheme.layout.normals

    @property
    def waits(self) -> int:
        return self.scheme.layout.exponentials

    @property
    def first_active(self) -> int:
        return FIRINGS + 2 * sum(effect.firings for effect in self.scheme.effects)

    @property
    def firing_columns(self) -> range:
        return range(FIRINGS, self.first_active)

    def step(self, n: Real, state: Array, draws: Array) -> Array:
        xp = namespace(state)
        scheme, adaptive, m = self.scheme, self.adaptive, self.noises
        columns = [state[:, index] for index in range(FIRINGS)]
        scheme_state = state[:, self.scheme_columns]
        normals = draws[:, :m]
        # These are the model's coefficients, if choosing the step has already evaluated them.
        coefficients = None
        active = columns[ACTIVE] > 0

        # Choose the step's length h and its Brownian increment dW.
        if adaptive is None:
            t, elapsed = self.grid.time(n), self.grid.elapsed(n)
            h = h_column = self.grid.length(n)
            dW = normals * h**0.5
        else:
            elapsed = columns[TIME]
            t = self.grid.t0 + first_of(elapsed)
            coefficients = scheme.evaluate(t, scheme.layout.split(scheme_state)[0])
            time_left = columns[TARGET] - elapsed
            h = (scheme.time_to_jump(t, coefficients) / _CAUTION**2).clip(
                adaptive.shortest, adaptive.longest
            )
            if adaptive.brownian is not None:
                h = xp.floor(h / adaptive.spacing + tolerances.ON_GRID) * adaptive.spacing
            arrives = h > time_left - adaptive.shortest / 4
            h = xp.where(arrives & active, time_left, h)
            h_column = h[:, None]
            if adaptive.brownian is None:
                dW = normals * h_column**0.5
            else:
                dW = adaptive.increments(columns[TIME], h * active, columns[PATH], m)
            columns[TIME] = xp.where(
                active, xp.where(arrives, columns[TARGET], elapsed + h), elapsed
            )
            columns[ACTIVE] = xp.where(columns[TIME] < columns[TARGET], columns[ACTIVE], 0.0)

        # Take the step, and record the number and the time of each event in it.
        step_draws = scheme.layout.draws(dW, draws[:, m : self.channels], draws[:, self.channels :])
        step = scheme.step(t, scheme_state, h_column, step_draws, elapsed, coefficients)
        after = self._with_previous(scheme.state_after(step), scheme_state)
        firings = []
        for number, time in step.firings:
            number = number if adaptive is None else xp.where(active, number, -1.0)
            firings += [number, xp.where(number < 0, -1.0, elapsed + time)]
        for _ in range(len(firings), len(self.firing_columns)):  # −1 marks unused columns
            firings.append(xp.full_like(columns[PATH], -1.0))

        # Assemble the new state. With fixed steps and no stop, the first columns do not change.
        if adaptive is None and step.alive is None:
            bookkeeping = state[:, :FIRINGS]
            return xp.concatenate(
                [bookkeeping, *(column[:, None] for column in firings), after], -1
            )
        columns[STEPS] = xp.where(active, columns[STEPS] + 1, columns[STEPS])
        if step.alive is not None:
            columns[ACTIVE] = xp.where(active & (step.alive > 0), columns[ACTIVE], 0.0)
        if adaptive is not None:
            after = xp.where(active[:, None], after, scheme_state)
        return xp.concatenate([xp.stack([*columns, *firings], -1), after], -1)

    def observe(self, position: Real, state: Array) -> Array:
        grid = self.grid
        scheme_state = state[:, self.scheme_columns]
        if not self.interpolates:
            return self.scheme.observe(grid.time(position), scheme_state)
        n = np.maximum(np.ceil(position) - 1, 0.0)
        moment = Moment(grid.time(n), grid.elapsed(n), grid.length(n), position - n)
        return self.scheme.observe_within(
            moment, state[:, self.scheme_columns.stop :], scheme_state
        )
