"""An SDE whose steps see their own noise, in torchsde's interface."""

from __future__ import annotations

import copy
import functools
import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from sde_transform_plugin._interface import (
    WRITES_BESIDE_EVENTS,
    BlindSpot,
    EffectBuilder,
    Grid,
    Interruptions,
    Moment,
    Scheme,
    Treated,
    kick,
    rebuilt,
    summary_of,
    tolerances,
    warn,
)

from .._compile import compiled
from .._model.log_ratio import integrand, padded
from .dynamics import AfterTheCheck, Dynamics

_TICKS = 1024
"""A step's further random numbers are seeded by its time, counted in such shares of a step."""


def _move(
    scheme: Scheme, t: Tensor, state: Tensor, h: float, elapsed: Tensor | float, *numbers: Tensor
) -> Tensor:
    step = scheme.step(t, state, h, scheme.layout.draws(*numbers), elapsed)
    return cast(Tensor, scheme.change_in(step, state))


class SteppedDynamics(Dynamics):
    """torchsde's Euler hands each increment to ``f_and_g_prod``, which makes the step's move.

    Its states have the effects' memory as further columns, and then any ``logqp`` term.
    Other solvers get the drift of a step without noise, which is the model smoothed.

    Attributes:
        span: That of the solve, whose last step may be shorter.
        seed: Fixes the further numbers of each step, so that a stretch can be solved again.
    """

    span = 0.0, float("inf")
    seed = 0

    def __init__(self, inner: Dynamics) -> None:
        super().__init__(inner.equation, inner.treated)
        self._inner, self._move = inner, cast(Callable[..., Tensor], _move)
        self.missed_times = inner.missed_times
        self._builder = EffectBuilder(inner.treated, inner.equation.interruptions)

    @functools.cached_property
    def scheme(self) -> Scheme:
        if self.equation.interruptions and self.equation.copies_state:
            raise ValueError(WRITES_BESIDE_EVENTS)
        self._builder.check_behaviour(self.treated.findings.behaviour)
        with self.equation.preserve_state():
            return Scheme.of(self.treated, self._builder.effects(self.treated.probes.dt))

    @property
    def has_memory(self) -> bool:  # type: ignore[override]
        return bool(self.scheme.layout.memory)

    @property
    def is_random(self) -> bool:
        """Whether a step takes random numbers beyond its increment."""
        return self.scheme.layout.exponentials > 0

    def warning(self) -> str:
        with self.equation.preserve_state():
            own = list(self._builder.warnings(self.treated.probes.dt))
        return " ".join(filter(None, [super().warning(), *own]))

    def with_slots(self, interruptions: Interruptions) -> Dynamics:
        other = copy.copy(self)
        if interruptions.slots:
            other._builder = self._builder.with_slots(interruptions)
            vars(other).pop("scheme", None)
        if other.has_memory:  # torchsde would want a channel for each column of a diagonal noise
            other.noise_type = "general"
            other.branches |= bool(interruptions)
        return other

    def host_times(self, times: np.ndarray) -> np.ndarray:
        """With memory, torchsde must not interpolate. So it keeps the steps around each time, whose
        times are added up as it adds them."""
        if not self.has_memory or len(times) == 1:
            return times
        grid = Grid(float(times[0]), float(times[-1]), self.treated.probes.dt)
        ends = np.add.accumulate([grid.t0, *[grid.dt] * grid.steps])
        ends[-1] = min(ends[-1], grid.t1)  # rounding must not leave a sliver of a step
        return ends[_steps_around(grid, times)]

    def host_start(self, y0: Tensor, t: Tensor, extra: Sequence[Tensor] | None) -> Tensor:
        state = cast(Tensor, self.scheme.start(t, y0))
        if extra and self.has_memory:
            if extra[0].shape != (wanted := (len(y0), state.shape[1] - y0.shape[1])):
                raise ValueError(
                    f"extra_solver_state has shape {tuple(extra[0].shape)}, but this solve needs "
                    f"{wanted}. Pass what extra=True returned for the same events and stops."
                )
            state = torch.cat([y0, extra[0]], 1)
        return padded(state) if self.carries_log_ratio else state.clone()

    def outputs(self, states: Tensor, times: np.ndarray) -> tuple[Tensor, tuple[Tensor, ...]]:
        scheme, layout = self.scheme, self.scheme.layout
        own, term = states[..., : layout.width], states[..., layout.width :]
        ys = cast(Tensor, scheme.observe(times[0], own))
        ys = torch.cat([ys, term], -1) if self.carries_log_ratio else ys
        if not self.has_memory:
            return ys, ()
        if self.equation.interruptions.events and (message := scheme.check([summary_of(own[-1])])):
            warn(message)
        memory = (own[-1, :, layout.d :],)
        if len(times) == 1:
            return ys, memory
        grid = Grid(float(times[0]), float(times[-1]), self.treated.probes.dt)
        kept = {n: k for k, n in enumerate(_steps_around(grid, times))}
        results, rows = [], ys.unbind()
        for position in grid.positions(times).tolist():
            n, way = divmod(position, 1)
            k = kept[int(n)]
            if not way:
                results.append(rows[k])
                continue
            moment = Moment(grid.time(n), grid.elapsed(n), grid.length(n), way)
            y = cast(Tensor, scheme.observe_within(moment, own[k, :, : layout.d], own[k + 1]))
            results.append(torch.cat([y, term[k].lerp(term[k + 1], way)], -1))
        return torch.stack(results), memory

    def matched_to(self, dt: float) -> Treated:
        return self._inner.matched_to(dt)

    def gradient_warnings(self) -> Iterator[str]:
        if self.carries_log_ratio and self.treated.drift.smoothed:
            yield "With walls or noise that jumps, a smoothed logqp term's gradient is biased."
        yield from self._inner.gradient_warnings()

    def blind_spots(self, builder: EffectBuilder | None, in_estimate: bool) -> list[BlindSpot]:
        return super().blind_spots(builder or self._builder, in_estimate)

    def with_tensors(self, swap: Callable[[object], object]) -> Dynamics:
        other = copy.copy(self)
        other.scheme = rebuilt(self.scheme, swap)
        return other

    def compile(self) -> None:
        if self.why_not_compiled():
            super().compile()
        else:
            self.scheme = replace(self.scheme, shortcuts=False)
            self._move = compiled(_move, self.equation.sde)

    def why_not_compiled(self) -> str:
        moves = "the bridge follows a jump that moves or varies in time step by step"
        bridge = self.scheme.bridge
        follows = (bridge is not None and bridge.moves) or any(
            x.moves for x in self.treated.effects
        )
        return moves if follows else self._inner.why_not_compiled()

    def for_solver(self) -> AfterTheCheck:
        checked = {"f": self._shaped_drift, "g": self._shaped_noise}
        return AfterTheCheck(self, {"f_and_g_prod": self._whole_move}, checked)

    def f_and_g(self, t: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        mu, sigma = self._drift_with(t, z, None)
        return mu, self._labelled(sigma)

    def f_and_g_prod(self, t: Tensor, z: Tensor, dW: Tensor) -> tuple[Tensor, Tensor]:
        """For a solver whose step is unknown. It is right at any, and best at the matched one."""
        mu, sigma = self._drift_with(t, z, dW)
        return mu, kick(sigma, dW)

    def _drift_with(self, t: Tensor, z: Tensor, dW: Tensor | None) -> tuple[Tensor, Tensor]:
        if self.equation.copies_state:
            self._follow_writes(t, z)
        z, dt = z[:, : self.scheme.layout.d], self.treated.probes.dt
        start = self.scheme.evaluate(t, z)
        sigma = cast(Tensor, start.sigma)
        dW = sigma.new_zeros(len(z), sigma.shape[-1]) if dW is None else dW
        move = self.scheme.motion(t, start, dt, dW, dt).euler.move
        return self._checked((move - kick(sigma, dW)) / dt), sigma

    def _whole_move(self, t: Tensor, z: Tensor, dW: Tensor) -> tuple[float, Tensor]:
        now, dt, scheme = float(t), self.treated.probes.dt, self.scheme
        self._note_call(t, z)
        left, (normals, exponentials) = self.span[1] - now, self.further_numbers([now], z)
        numbers = dW[:, : self._channels], normals[0], exponentials[0]
        h = dt if left > (1 - tolerances.ON_GRID) * dt else left
        elapsed = t - self.span[0] if self.has_memory else 0.0
        if not (self.carries_log_ratio or self.equation.copies_state or self.equation.on_trial):
            return 0.0, self._checked(self._move(scheme, t, z, h, elapsed, *numbers))
        state = z[:, : scheme.layout.width]
        if self.equation.copies_state:
            self._follow_writes(t, state)
        step = scheme.step(t, state, h, scheme.layout.draws(*numbers), elapsed)
        move = cast(Tensor, scheme.change_in(step, state))
        if self.carries_log_ratio:
            first = step.legs[0].motion
            term = self._log_ratio(t, cast(Tensor, first.euler.x))
            term = term if first.correction is None else term + first.correction(self._log_ratio)
            term = term if step.alive is None else term * step.alive
            move = torch.cat([move, h * term[:, None]], 1)
        return 0.0, self._checked(move)

    def further_numbers(self, times: Sequence[float], z: Tensor) -> tuple[Tensor, Tensor]:
        """The further normal and exponential numbers, (times, batch, k), of the steps that begin at
        these ``times``. They depend on a step's time and not on its position in the solve, so a
        solve in pieces gets the numbers of a whole one."""
        layout, dt = self.scheme.layout, self.treated.probes.dt
        normals, uniform = (
            z.new_empty(len(times), len(z), n) for n in (layout.normals, layout.exponentials)
        )
        if not self.is_random:
            return normals, uniform
        generator = torch.Generator(z.device)
        for k, t in enumerate(times):
            key = f"{self.seed} {dt:.6g} {round(t / dt * _TICKS)}".encode()
            digest = hashlib.blake2b(key, digest_size=7).digest()
            uniform[k].uniform_(generator=generator.manual_seed(int.from_bytes(digest, "little")))
            if layout.normals:
                normals[k].normal_(generator=generator)
        return normals, uniform.neg_().log1p_().neg_()

    def _log_ratio(self, t: Tensor, x: Tensor) -> Tensor:
        x = self.equation.inside(x)
        mu, sigma = self.equation.f_and_g(t, x)
        return integrand(mu, self.equation.h(t, x), sigma)[:, 0]

    def _shaped_drift(self, t: Tensor, z: Tensor) -> Tensor:
        """torchsde calls f and g once, for their shapes."""
        return z

    def _shaped_noise(self, t: Tensor, z: Tensor) -> Tensor:
        return z if self.noise_type == "diagonal" else z[..., None].expand(-1, -1, self._channels)

    @property
    def _channels(self) -> int:
        if self.equation.noise_type == "diagonal":
            return self.scheme.layout.d
        assert self.equation.channels is not None
        return self.equation.channels


def _steps_around(grid: Grid, times: np.ndarray) -> list[int]:
    """The numbers of the steps at or around these times."""
    positions = grid.positions(times)
    return np.union1d(np.floor(positions), np.ceil(positions)).astype(int).tolist()


def stepped(dynamics: Dynamics) -> Dynamics:
    return SteppedDynamics(dynamics) if dynamics.treated.sees_noise else dynamics
