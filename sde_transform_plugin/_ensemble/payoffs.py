"""The program for one level of a multilevel estimate: a fine path, and a coarse one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from .._arrays import dot, namespace
from .._model import Field, kick
from .._treat.bridge.groups import Euler
from .._treat.bridge.skew import Waits
from .._treat.bridge.step import Bridge
from .._treat.scheme import Scheme, StepStart
from .._types import Array, Real, Time
from .barriers import Barrier, passages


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


class _WeightedPath(NamedTuple):
    """A path with its chance of being alive, and what it has earned in each case."""

    survival: Array
    earned: Array
    z: Array


class _Drawn(NamedTuple):
    """A step's random numbers. ``bend`` is the first half of dW less the second, which tells a
    coarse path where the fine one was in between."""

    dW: Array
    waits: Waits | Callable[[StepStart], Waits]
    bend: Array | None = None


@dataclass(frozen=True)
class Payoffs:
    """Reports the fine path's payoffs, and then those less the coarse path's.

    A path is not ended at a barrier but weighted by its chance of survival. That is smooth, so
    the two paths differ little.

    Attributes:
        dt: The fine step. With a ``coarse`` scheme, one step of the program is two fine ones.
        independent: Whether the coordinates that take exponential numbers have independent noises.
    """

    fine: Scheme
    coarse: Scheme | None
    noises: int
    t0: float
    dt: float
    barriers: tuple[Barrier, ...]
    payoff: Payoff
    independent: bool
    first_active: ClassVar[int] = 1

    @property
    def channels(self) -> int:
        return self.noises * (1 if self.coarse is None else 2)

    @property
    def waits(self) -> int:
        return self.fine.waits * (1 if self.coarse is None else 2)

    def step(self, n: Real, state: Array, draws: Array) -> Array:
        xp, (fine, *others), scheme = namespace(state), self._paths(state), self.fine
        dW, spare = draws[:, : self.channels] * self.dt**0.5, draws[:, self.channels :]
        h, share = self.dt, 1 - 0.5 * (n == 0)
        waits = scheme.sorted_waits(spare[:, : scheme.waits])
        if (coarse := self.coarse) is None:
            weighted = [self._move(scheme, fine, self.t0 + n * h, h, share, _Drawn(dW, waits))]
        else:
            t, early, late = self.t0 + n * (2 * h), dW[:, : self.noises], dW[:, self.noises :]
            both = waits, scheme.sorted_waits(spare[:, scheme.waits :])
            fine = self._move(scheme, fine, t, h, share, _Drawn(early, both[0]))

            def joined(start: StepStart) -> Waits:
                return coarse.joined_waits(start, h, (early, late), both, self.independent)

            drawn = (
                _Drawn(early + late, joined)
                if scheme.waits
                else _Drawn(early + late, waits, early - late)
            )
            weighted = [
                self._move(scheme, fine, t + h, h, 1.0, _Drawn(late, both[1])),
                self._move(coarse, others[0], t, 2 * h, share, drawn),
            ]
        active = sum(path.survival for path in weighted) if self.barriers else state[:, 0]
        parts = [part for path in weighted for part in (path.survival[:, None], *path[1:])]
        return xp.concatenate([active[:, None], *parts], -1)  # type: ignore[index]

    def observe(self, t: Time, state: Array) -> Array:
        xp, payoffs = namespace(state), []
        running = self.payoff.running
        schemes = (self.fine, self.dt), (self.coarse, 2 * self.dt)
        for path, (scheme, h) in zip(self._paths(state), schemes, strict=False):
            assert scheme is not None
            x = scheme.change.original(t, path.z)
            x = x if scheme.walls is None else scheme.walls.between(x)
            last = _columns(self.payoff.terminals, t, x)
            if running is not None and not (scheme.bridge or self.payoff.averaging):
                last = last + h / 2 * running(t, x)[:, None]
            # A path that has blown up must not pass for one whose indicator is 0.
            size = dot(x, x)[:, None]
            last = xp.where(xp.isfinite(size), last, size)
            payoffs.append(path.earned + _weighted(path.survival[:, None], last))
        return xp.concatenate([payoffs[0], payoffs[0] - sum(payoffs[1:])], -1)

    def _paths(self, state: Array) -> list[_WeightedPath]:
        size = (state.shape[1] - 1) // (1 if self.coarse is None else 2)
        z = 1 + len(self.payoff.terminals)
        parts = (state[:, k : k + size] for k in range(1, state.shape[1], size))
        return [_WeightedPath(part[:, 0], part[:, 1:z], part[:, z:]) for part in parts]

    def _move(
        self, scheme: Scheme, path: _WeightedPath, t: Time, h: float, share: Real, drawn: _Drawn
    ) -> _WeightedPath:
        """``share`` is the trapezoidal rule's weight."""
        (survival, earned, z), (dW, waits, bend) = path, drawn
        here = scheme.evaluate(t, z)
        move, correction, _ = scheme.step(t, here, h, dW, waits(here) if callable(waits) else waits)
        moved = z + move
        if (running := self.payoff.running) is not None:
            x = here.x
            if self.payoff.averaging is not None:
                x, averaged = self.payoff.averaging.expand(t, x)
                way = scheme.change.original(t + h, moved) - x
                correction = averaged(Euler(t, h, x, here.sigma, kick(here.sigma, dW), way))[1]
            if correction is None:
                rate = share * h * running(t, x)
            else:

                def midway(t: Time, x: Array) -> Array:
                    return running(t + h / 2, x if scheme.walls is None else scheme.walls.inside(x))

                rate = h * (midway(t, x) + correction(midway))
            earned = earned + (_weighted(survival, rate) if self.barriers else rate)[:, None]
        if not self.barriers:
            return _WeightedPath(survival, earned, moved)
        for barrier, passage in zip(
            self.barriers, passages(self.barriers, scheme, t, h, here, moved), strict=True
        ):
            # With several barriers a shared midpoint would change the mean, so it is not used.
            bulge = None
            if bend is not None and len(self.barriers) == 1:
                bulge = dot(kick(here.sigma, bend), barrier.switch.normal) / 2
            remaining = _weighted(survival, passage.survival(bulge))
            at_stop = self.payoff.at_stop
            paid = _columns(
                [at_stop] if at_stop else self.payoff.terminals, t + h / 2, passage.point
            )
            earned = earned + _weighted((survival - remaining)[:, None], paid)
            survival = remaining
        return _WeightedPath(
            survival, earned, namespace(z).where((survival <= 0)[:, None], z, moved)
        )


def _columns(functions: Sequence[Field | None], t: Time, x: Array) -> Array:
    xp = namespace(x)
    return xp.stack([xp.zeros_like(x[:, 0]) if f is None else f(t, x) for f in functions], -1)


def _weighted(chance: Array, value: Array) -> Array:
    """What cannot happen is worth nothing, even where ``value`` is undefined."""
    return chance * namespace(chance).where(chance == 0, 0.0 * chance, value)
