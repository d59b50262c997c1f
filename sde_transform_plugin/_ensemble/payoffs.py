"""The program for one level of a multilevel estimate: a fine path, and a coarse one."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from .._arrays import dot, namespace
from .._model import Field, kick
from .._treat.bridge.groups import Euler
from .._treat.bridge.step import Bridge
from .._treat.effects.step import Draws, Step
from .._treat.scheme import Scheme
from .._types import Array, Real, Time
from .schedule import Clock


@dataclass(frozen=True)
class Payoff:
    """What a path earns on its way, and at its end in each of several cases.

    Attributes:
        at_stop: What takes the place of the ``terminals`` for a path that is stopped.
        averaging: Averages the jumps of ``running`` over each step, so that it has a gradient.
            Without it, a scheme's own bridge does so at the drift's jumps.
    """

    terminals: tuple[Field | None, ...]
    running: Field | None
    at_stop: Field | None
    averaging: Bridge | None = None


class _Path(NamedTuple):
    """What a path has earned in each case, and its state for the scheme."""

    earned: Array
    state: Array


@dataclass(frozen=True)
class Payoffs:
    """Reports the fine path's payoffs, and then those less the coarse path's.

    A path is not ended at a barrier but weighted by its chance of survival. That is smooth, so
    the two paths differ little.

    Attributes:
        clock: The fine steps. With a ``coarse`` scheme, one step of the program is two fine ones.
        independent: Whether the coordinates that take exponential numbers have independent noises.
    """

    fine: Scheme
    coarse: Scheme | None
    noises: int
    clock: Clock
    payoff: Payoff
    independent: bool
    interpolates: ClassVar[bool] = False
    first_active: ClassVar[int] = 1
    firing_columns: ClassVar[range] = range(0)

    @property
    def channels(self) -> int:
        return (self.noises + self.fine.layout.normals) * (1 if self.coarse is None else 2)

    @property
    def waits(self) -> int:
        return self.fine.layout.exponentials * (1 if self.coarse is None else 2)

    @property
    def outputs(self) -> int:
        return 2 * len(self.payoff.terminals)

    def step(self, n: Real, state: Array, draws: Array) -> Array:
        xp, (fine, *others), scheme = namespace(state), self._paths(state), self.fine
        t, h = self.clock.at(n if self.coarse is None else 2 * n)
        early = self._draws(draws, h, 0)
        paths = [self._move(scheme, fine, t, h, early)]
        if (coarse := self.coarse) is not None:
            late = self._draws(draws, h, 1)
            both = coarse.joined_draws(t, others[0].state, h, early, late, self.independent)
            paths = [
                self._move(scheme, paths[0], t + h, h, late),
                self._move(coarse, others[0], t, 2 * h, both),
            ]
        weights = [x for path in paths if (x := self._survival(path)) is not None]
        active = sum(weights[1:], weights[0]) if weights else state[:, :1]
        return xp.concatenate([active, *(part for path in paths for part in path)], -1)

    def observe(self, position: Real, state: Array) -> Array:
        """Only the last states are observed."""
        xp, t, payoffs = namespace(state), float(self.clock.edges[-1]), []
        for path, scheme in zip(self._paths(state), (self.fine, self.coarse), strict=False):
            assert scheme is not None
            x = scheme.observe(t, path.state)
            last = _columns(self.payoff.terminals, t, x)
            # A path that has blown up must not pass for one whose indicator is 0.
            size = dot(x, x)[:, None]
            last = xp.where(xp.isfinite(size), last, size)
            payoffs.append(path.earned + _weighted(self._survival(path), last))
        return xp.concatenate([payoffs[0], payoffs[0] - sum(payoffs[1:])], -1)

    def _paths(self, state: Array) -> list[_Path]:
        cases = len(self.payoff.terminals)
        size = cases + self.fine.layout.width
        parts = (state[:, k : k + size] for k in range(1, state.shape[1], size))
        return [_Path(part[:, :cases], part[:, cases:]) for part in parts]

    def _survival(self, path: _Path) -> Array | None:
        """A column; None if nothing stops a path."""
        return self.fine.layout.split(path.state)[1].get("alive")

    def _draws(self, draws: Array, h: Real, half: int) -> Draws:
        """Those of the first or the second fine step."""
        layout, m = self.fine.layout, self.noises
        normals = draws[:, half * (m + layout.normals) :]
        exponentials = draws[:, self.channels + half * layout.exponentials :]
        return layout.draws(
            normals[:, :m] * h**0.5,
            normals[:, m : m + layout.normals],
            exponentials[:, : layout.exponentials],
        )

    def _move(self, scheme: Scheme, path: _Path, t: Time, h: Real, draws: Draws) -> _Path:
        step, at_stop = scheme.step(t, path.state, h, draws), self.payoff.at_stop
        after = _Path(path.earned, scheme.state_after(step))
        earned, walls = path.earned, scheme.model.walls
        if (running := self.payoff.running) is not None:
            earned = earned + self._integral(running, scheme, step, path, after)
        for weight, time, point in step.endings:
            inside = point if walls is None else walls.between(point)
            if at_stop is None:
                paid = _columns(self.payoff.terminals, step.midway, inside)
            else:
                paid = step.at_own_times(functools.partial(_columns, [at_stop]), time, inside)
            earned = earned + _weighted(weight[:, None], paid)
        return after._replace(earned=earned)

    def _integral(
        self, running: Field, scheme: Scheme, step: Step, before: _Path, after: _Path
    ) -> Array:
        """What one step adds to the integral of the running payoff, as a column."""
        t, h, first = step.t, step.h, step.legs[0].motion
        x, correction = first.euler.x, first.correction
        if self.payoff.averaging is not None:
            x, averaged = self.payoff.averaging.expand(t, x)
            move = step.move if len(step.legs) == 1 else first.euler.move
            way = scheme.change.original(t + h, first.z + move) - x
            noise = kick(first.sigma, first.dW)
            correction = averaged(Euler(t, h, x, first.sigma, noise, way, h))[1]

        def midway(t: Time, x: Array) -> Array:
            return running(t + h / 2, scheme.model.inside(x))

        rest: Real
        if correction is not None:  # the mean over the step, with the jumps averaged
            rate, covered, rest = midway(t, x) + correction(midway), h, 0.0
        else:  # the trapezoidal rule needs the state before any jump
            x = x if first.z is step.first_z else scheme.observe(t, before.state)
            rate, covered = midway(t, x), h / 2
            last = midway(t, scheme.observe(t + h, after.state))
            rest = _weighted(self._survival(after), (h - covered) * last[:, None])
        # Either rule has taken the payoff to change only after the time that it has covered.
        integral = covered * rate
        for earlier, leg in itertools.pairwise(step.legs):
            change = midway(t, leg.motion.euler.x) - midway(t, earlier.motion.euler.x)
            integral = integral + (covered - leg.begins) * change
        total = _weighted(self._survival(before), integral[:, None]) + rest
        for weight, time, _ in step.endings:
            total = total + _weighted(weight[:, None], ((time - covered) * rate)[:, None])
        return total


def _columns(functions: Sequence[Field | None], t: Time, x: Array) -> Array:
    xp = namespace(x)
    return xp.stack([xp.zeros_like(x[:, 0]) if f is None else f(t, x) for f in functions], -1)


def _weighted(chance: Array | None, value: Array) -> Array:
    """What cannot happen is worth nothing, even where ``value`` is undefined."""
    if chance is None:
        return value
    return chance * namespace(chance).where(chance == 0, 0.0 * chance, value)
