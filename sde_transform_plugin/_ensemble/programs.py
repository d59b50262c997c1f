"""What a back end runs: a rule that steps a table of states, one row a path.

The rules are plain array code. Run on arrays they are the slow path and the GPU's; run on symbols
they give the fused kernel.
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
    @property
    def channels(self) -> int:
        """The normal numbers that a step uses."""

    @property
    def waits(self) -> int:
        """The standard exponential numbers that it uses. In its ``draws`` they come last."""

    @property
    def outputs(self) -> int:
        """The values that are saved of each path."""

    @property
    def interpolates(self) -> bool:
        """Whether it can save between the ends of a step."""

    @property
    def first_active(self) -> int:
        """The first column that has a gradient."""

    @property
    def firing_columns(self) -> range:
        """Pairs of columns with the number and the time of an event in the last step."""

    def step(self, n: Real, state: Array, draws: Array) -> Array:
        """The states after step number ``n``."""

    def observe(self, position: Real, state: Array) -> Array:
        """What is saved of the states at that position of the :class:`Grid`, (paths, outputs)."""


# The other columns of a path. Times are counted from the start, which keeps them exact in float32.
# The firings of its last step follow, then the scheme's state, and then, if the program
# interpolates, the coordinates z before the last step.
TIME, STEPS, TARGET, PATH, FIRINGS = range(1, 6)

_CAUTION = 3.0
"""An adaptive step's noise is at most the distance to the nearest jump over this."""


@dataclass(frozen=True)
class Adaptive:
    """Steps of each path's own, from ``shortest`` to ``longest``.

    Attributes:
        brownian: A given Brownian motion (steps + 1, paths, m), flattened, or None. Steps are then
            whole multiples of its ``spacing``.
    """

    shortest: float
    longest: float
    brownian: Array | None = None
    spacing: float = 0.0
    paths: int = 0

    def increments(self, start: Array, h: Real, path: Array, channels: int) -> Array:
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
    """The shortest step is dt², in units of the horizon if that is below 1.

    Most steps are spent near the jumps. Where the noise varies, the few long ones would then carry
    most of the error, so they are an eighth as long.
    """
    duration, template = grid.t1 - grid.t0, treated.probes.model.start
    longest = grid.dt if treated.noise_shape.constant else grid.dt / 8
    shortest = grid.dt * min(grid.dt / min(duration, 1.0), 0.25)
    shortest = max(
        shortest, tolerances.EVALUATION * epsilon(template) * duration
    )  # time must still advance
    if dW is None:
        return Adaptive(shortest, max(shortest, longest))
    spacing = duration / len(dW)
    ticks = np.append(times - grid.t0, grid.dt) / spacing
    if abs(ticks - ticks.round()).max() > tolerances.ON_GIVEN_GRID:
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
    """Solves on a ``grid``, and saves x.

    Attributes:
        noises: The channels of the Brownian motion.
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
        """The columns from ``first_active`` on, for paths that start at ``y0``."""
        own = self.scheme.start(self.grid.t0, y0)
        return self._with_previous(own, own)

    def _with_previous(self, own: Array, previous: Array) -> Array:
        if not self.interpolates:
            return own
        return namespace(own).concatenate([own, previous[:, : self.outputs]], -1)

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
        xp, scheme, adaptive, m = namespace(state), self.scheme, self.adaptive, self.noises
        columns, own = (
            [state[:, column] for column in range(FIRINGS)],
            state[:, self.scheme_columns],
        )
        normals, here = draws[:, :m], None
        active = columns[ACTIVE] > 0
        if adaptive is None:
            t, elapsed = self.grid.time(n), self.grid.elapsed(n)
            h = wide = self.grid.length(n)
            dW = normals * h**0.5
        else:
            elapsed = columns[TIME]
            t = self.grid.t0 + first_of(elapsed)
            here, left = scheme.evaluate(t, scheme.layout.split(own)[0]), columns[TARGET] - elapsed
            h = (scheme.time_to_jump(t, here) / _CAUTION**2).clip(
                adaptive.shortest, adaptive.longest
            )
            if adaptive.brownian is not None:
                h = xp.floor(h / adaptive.spacing + tolerances.ON_GRID) * adaptive.spacing
            arrives = h > left - adaptive.shortest / 4
            h = xp.where(arrives & active, left, h)
            wide = h[:, None]
            if adaptive.brownian is None:
                dW = normals * wide**0.5
            else:
                dW = adaptive.increments(columns[TIME], h * active, columns[PATH], m)
            columns[TIME] = xp.where(
                active, xp.where(arrives, columns[TARGET], elapsed + h), elapsed
            )
            columns[ACTIVE] = xp.where(columns[TIME] < columns[TARGET], columns[ACTIVE], 0.0)
        numbers = scheme.layout.draws(dW, draws[:, m : self.channels], draws[:, self.channels :])
        step = scheme.step(t, own, wide, numbers, elapsed, here)
        after, firings = self._with_previous(scheme.state_after(step), own), []
        for number, time in step.firings:
            number = number if adaptive is None else xp.where(active, number, -1.0)
            firings += [number, xp.where(number < 0, -1.0, elapsed + time)]
        for _ in range(len(firings), len(self.firing_columns)):  # those that no path had
            firings.append(xp.full_like(columns[PATH], -1.0))
        if adaptive is None and step.alive is None:
            head = state[:, :FIRINGS]
            return xp.concatenate([head, *(x[:, None] for x in firings), after], -1)
        columns[STEPS] = xp.where(active, columns[STEPS] + 1, columns[STEPS])
        if step.alive is not None:
            columns[ACTIVE] = xp.where(active & (step.alive > 0), columns[ACTIVE], 0.0)
        if adaptive is not None:
            after = xp.where(active[:, None], after, own)
        return xp.concatenate([xp.stack([*columns, *firings], -1), after], -1)

    def observe(self, position: Real, state: Array) -> Array:
        grid, own = self.grid, state[:, self.scheme_columns]
        if not self.interpolates:
            return self.scheme.observe(grid.time(position), own)
        n = np.maximum(np.ceil(position) - 1, 0.0)
        moment = Moment(grid.time(n), grid.elapsed(n), grid.length(n), position - n)
        return self.scheme.observe_within(moment, state[:, self.scheme_columns.stop :], own)
