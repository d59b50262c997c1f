"""Step a fine and a coarse path together, and accumulate their payoffs.

Multilevel Monte Carlo samples the difference between the payoffs of two paths with the same noise,
where the coarse path has twice the step of the fine path. :class:`Payoffs` defines one step of that
pair as a *program*: array code that a back end runs or compiles (see ``programs``).

A *case* is one of several terminal payoffs that are evaluated on the same paths. The *bridge*
averages a discontinuous function over a step, using the Brownian bridge between the step's ends. In
the code, h is the step's length, x the user's state and z the solver's transformed state. A *leg*
is a part of a step: each event that resets the state begins a new one.
"""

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
    """The functions that define a path's payoff. A function that is None contributes 0.

    Attributes:
        terminals: For each case, the payoff at the end of the path.
        running: The function that is integrated over time along the path.
        at_stop: The payoff of a stopped path. If it is None, a stopped path earns ``terminals``.
        averaging: A bridge for the jumps of ``running``, which makes the integral differentiable.
            Without it, the scheme's own bridge, if any, averages ``running`` at the drift's jumps.
    """

    terminals: tuple[Field | None, ...]
    running: Field | None
    at_stop: Field | None
    averaging: Bridge | None = None


class _Path(NamedTuple):
    """The payoff earned so far, (paths, cases), and the scheme's state, (paths, columns)."""

    earned: Array
    state: Array


@dataclass(frozen=True)
class Payoffs:
    """The program for one level. It outputs the fine payoffs, then the fine minus coarse payoffs.

    A state has one column that is positive while the pair needs more steps, followed by the columns
    of the fine and the coarse :class:`_Path`.

    A path is not ended at a barrier. It is weighted by its probability of survival instead, which
    varies smoothly and so keeps the fine and coarse payoffs close.

    Attributes:
        coarse: The coarse path's scheme, or None for the first level, which has only a fine path.
        noises: The number of channels of the Brownian motion.
        clock: The fine steps. With a ``coarse`` scheme, one step of the program is two fine steps.
        independent: Whether the coordinates that use exponential draws have independent noises.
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
        """The number of normal draws per path in one step of the program."""
        return (self.noises + self.fine.layout.normals) * (1 if self.coarse is None else 2)

    @property
    def waits(self) -> int:
        """The number of exponential draws per path in one step of the program."""
        return self.fine.layout.exponentials * (1 if self.coarse is None else 2)

    @property
    def outputs(self) -> int:
        return 2 * len(self.payoff.terminals)

    def step(self, n: Real, state: Array, draws: Array) -> Array:
        xp = namespace(state)
        before = self._paths(state)
        t, h = self.clock.at(n if self.coarse is None else 2 * n)
        early = self._draws(draws, h, 0)
        paths = [self._move(self.fine, before[0], t, h, early)]
        if (coarse := self.coarse) is not None:
            late = self._draws(draws, h, 1)
            both = coarse.joined_draws(t, before[1].state, h, early, late, self.independent)
            paths = [
                self._move(self.fine, paths[0], t + h, h, late),
                self._move(coarse, before[1], t, 2 * h, both),
            ]
        weights = [weight for path in paths if (weight := self._survival(path)) is not None]
        active = sum(weights[1:], weights[0]) if weights else state[:, :1]
        return xp.concatenate([active, *(part for path in paths for part in path)], -1)

    def observe(self, position: Real, state: Array) -> Array:
        """Return the outputs, (paths, 2·cases). This is valid only for the final states."""
        xp = namespace(state)
        t = float(self.clock.edges[-1])
        payoffs = []
        for path, scheme in zip(self._paths(state), (self.fine, self.coarse), strict=False):
            assert scheme is not None
            x = scheme.observe(t, path.state)
            terminal = _stacked_payoffs(self.payoff.terminals, t, x)
            # Give a diverged path a non-finite payoff. An indicator payoff would otherwise hide the
            # divergence by returning 0.
            squared_norm = dot(x, x)[:, None]
            terminal = xp.where(xp.isfinite(squared_norm), terminal, squared_norm)
            payoffs.append(path.earned + _weighted(self._survival(path), terminal))
        return xp.concatenate([payoffs[0], payoffs[0] - sum(payoffs[1:])], -1)

    def _paths(self, state: Array) -> list[_Path]:
        """Split a state into the fine path and, if there is one, the coarse path."""
        cases = len(self.payoff.terminals)
        size = cases + self.fine.layout.width
        parts = (state[:, k : k + size] for k in range(1, state.shape[1], size))
        return [_Path(part[:, :cases], part[:, cases:]) for part in parts]

    def _survival(self, path: _Path) -> Array | None:
        """Return the survival probabilities, (paths, 1), or None if nothing can stop a path."""
        return self.fine.layout.split(path.state)[1].get("alive")

    def _draws(self, draws: Array, h: Real, half: int) -> Draws:
        """Return the random numbers of the first (``half=0``) or the second fine step."""
        layout, m = self.fine.layout, self.noises
        normals = draws[:, half * (m + layout.normals) :]
        exponentials = draws[:, self.channels + half * layout.exponentials :]
        return layout.draws(
            normals[:, :m] * h**0.5,
            normals[:, m : m + layout.normals],
            exponentials[:, : layout.exponentials],
        )

    def _move(self, scheme: Scheme, path: _Path, t: Time, h: Real, draws: Draws) -> _Path:
        """Return the path after one step, with the payoff earned during that step added."""
        step = scheme.step(t, path.state, h, draws)
        at_stop = self.payoff.at_stop
        after = _Path(path.earned, scheme.state_after(step))
        earned = path.earned
        walls = scheme.model.walls
        if (running := self.payoff.running) is not None:
            earned = earned + self._integral(running, scheme, step, path, after)
        # Add the payoff for each way of stopping within this step, weighted by its probability.
        for weight, time, point in step.endings:
            inside = point if walls is None else walls.between(point)
            if at_stop is None:
                paid = _stacked_payoffs(self.payoff.terminals, step.midway, inside)
            else:
                paid = step.at_own_times(
                    functools.partial(_stacked_payoffs, [at_stop]), time, inside
                )
            earned = earned + _weighted(weight[:, None], paid)
        return after._replace(earned=earned)

    def _integral(
        self, running: Field, scheme: Scheme, step: Step, before: _Path, after: _Path
    ) -> Array:
        """Return the integral of the running payoff over one step, (paths, 1)."""
        t, h, motion = step.t, step.h, step.legs[0].motion
        x, correction = motion.euler.x, motion.correction
        if self.payoff.averaging is not None:
            # Take the correction from the running payoff's own bridge instead of the scheme's.
            x, averaged = self.payoff.averaging.expand(t, x)
            move = step.move if len(step.legs) == 1 else motion.euler.move
            displacement = scheme.change.original(t + h, motion.z + move) - x
            noise = kick(motion.sigma, motion.dW)
            correction = averaged(Euler(t, h, x, motion.sigma, noise, displacement, h))[1]

        def midtime_rate(t: Time, x: Array) -> Array:
            return running(t + h / 2, scheme.model.inside(x))

        # The payoff is taken to equal ``rate`` from the start of the step until the time
        # ``covered``. ``rest`` is the integral over the remainder of the step.
        rest: Real
        if correction is not None:
            # The bridge gives the payoff's mean over the whole step, with its jumps averaged.
            rate = midtime_rate(t, x) + correction(midtime_rate)
            covered, rest = h, 0.0
        else:
            # Use the trapezoidal rule. It needs the state from before any event in this step.
            x = x if motion.z is step.first_z else scheme.observe(t, before.state)
            rate, covered = midtime_rate(t, x), h / 2
            end_rate = midtime_rate(t, scheme.observe(t + h, after.state))
            rest = _weighted(self._survival(after), (h - covered) * end_rate[:, None])
        # Both rules assume that the rate changes at the time ``covered``. A reset begins a new leg
        # of the step, and changes the rate at ``leg.begins`` instead, so correct for the
        # difference.
        integral = covered * rate
        for earlier, leg in itertools.pairwise(step.legs):
            change = midtime_rate(t, leg.motion.euler.x) - midtime_rate(t, earlier.motion.euler.x)
            integral = integral + (covered - leg.begins) * change
        total = _weighted(self._survival(before), integral[:, None]) + rest
        # A stopped path earns ``rate`` until its stopping time instead of until ``covered``.
        for weight, time, _ in step.endings:
            total = total + _weighted(weight[:, None], ((time - covered) * rate)[:, None])
        return total


def _stacked_payoffs(functions: Sequence[Field | None], t: Time, x: Array) -> Array:
    """Evaluate the functions at (t, x), and return (paths, functions). None gives zeros."""
    xp = namespace(x)
    return xp.stack([xp.zeros_like(x[:, 0]) if f is None else f(t, x) for f in functions], -1)


def _weighted(probability: Array | None, value: Array) -> Array:
    """Return ``probability * value``, which is 0 at probability 0 even if ``value`` is NaN."""
    if probability is None:
        return value
    return probability * namespace(probability).where(probability == 0, 0.0 * probability, value)
