"""What a back end runs: a rule that steps a table of states, one row a path.

The rules are plain array code. Run on arrays they are the slow path and the GPU's; run on symbols
they give the fused kernel.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, Protocol

from .. import _tolerances as tolerances
from .._arrays import namespace, rounded, take
from .._treat.bridge.groups import first_of
from .._treat.scheme import Scheme
from .._types import Array, Real, Time
from .barriers import Barrier, passages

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
    def first_active(self) -> int:
        """The first column that has a gradient."""

    def step(self, n: Real, state: Array, draws: Array) -> Array:
        """The states after step number ``n``."""

    def observe(self, t: Time, state: Array) -> Array:
        """What is reported of the states at time ``t``."""


# The other columns of a path. Times are counted from the start, which keeps them exact in float32.
TIME, STEPS, TARGET, SURVIVAL, UNIFORM, STOPPED_AT, PATH, Z = range(1, 9)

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


@dataclass(frozen=True)
class Paths:
    """Solves from ``t0`` for ``duration`` with step ``dt``, and reports x."""

    scheme: Scheme
    channels: int
    t0: float
    duration: float
    dt: float
    barriers: tuple[Barrier, ...]
    adaptive: Adaptive | None
    first_active: ClassVar[int] = Z

    @property
    def even(self) -> bool:
        """Whether the last step is as long as the others."""
        steps = self.duration / self.dt
        return abs(steps - round(steps)) < tolerances.ON_GRID < steps

    @property
    def waits(self) -> int:
        return self.scheme.waits

    def step(self, n: Real, state: Array, draws: Array) -> Array:
        xp, scheme, adaptive = namespace(state), self.scheme, self.adaptive
        columns, (z, pushed) = [state[:, column] for column in range(Z)], self._parts(state)
        normals, waits = draws[:, : self.channels], scheme.sorted_waits(draws[:, self.channels :])
        active = columns[ACTIVE] > 0
        elapsed = columns[TIME] if adaptive else n * self.dt
        t = self.t0 + first_of(elapsed)
        here = scheme.evaluate(t, z)
        if adaptive is None:
            h = wide = self.dt if self.even else _least(self.duration - elapsed, self.dt)
            dW = normals * h**0.5
        else:
            left = columns[TARGET] - elapsed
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
                dW = adaptive.increments(columns[TIME], h * active, columns[PATH], self.channels)
            columns[TIME] = xp.where(
                active, xp.where(arrives, columns[TARGET], elapsed + h), elapsed
            )
            columns[ACTIVE] = xp.where(columns[TIME] < columns[TARGET], columns[ACTIVE], 0.0)
        step = scheme.step(t, here, wide, dW, waits)
        moved, pushes = z + step.move, pushed if step.pushed is None else pushed + step.pushed
        if adaptive is None and not self.barriers:
            return xp.concatenate([state[:, :Z], moved, pushes], -1)

        for passage in passages(self.barriers, scheme, t, h, here, moved):
            # One uniform number a path is enough: it ends when its chance of survival falls below.
            before = columns[SURVIVAL]
            columns[SURVIVAL] = xp.where(active, before * passage.survival(), before)
            hit = (before >= columns[UNIFORM]) & (columns[SURVIVAL] < columns[UNIFORM])
            columns[STOPPED_AT] = xp.where(hit, elapsed + h * passage.fraction, columns[STOPPED_AT])
            columns[ACTIVE] = xp.where(hit, 0.0, columns[ACTIVE])
            moved = xp.where(hit[:, None], passage.point, moved)
        columns[STEPS] = xp.where(active, columns[STEPS] + 1, columns[STEPS])
        after = xp.where(active[:, None], xp.concatenate([moved, pushes], -1), state[:, Z:])
        return xp.concatenate([xp.stack(columns, -1), after], -1)

    def _parts(self, state: Array) -> tuple[Array, Array]:
        """z, and the total pushes of any lower and upper walls."""
        end = Z + (state.shape[1] - Z) // (1 if self.scheme.walls is None else 3)
        return state[:, Z:end], state[:, end:]

    def observe(self, t: Time, state: Array) -> Array:
        z = self._parts(state)[0]
        x = self.scheme.change.original(t, z)
        if not self.barriers:
            return x
        return namespace(z).where((state[:, SURVIVAL] < state[:, UNIFORM])[:, None], z, x)


def _least(a: Real, b: float) -> Real:
    return min(a, b) if isinstance(a, float) else a.clip(None, b)
