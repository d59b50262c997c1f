"""An SDE that computes each Euler step itself, from the step's Brownian increment.

Some features cannot be expressed as a drift and a noise. The *bridge* averages a jumping drift over
the Brownian bridge within a step, and so needs the step's increment. *Effects* need the increment
too. They are everything else that acts within a step: reflecting walls, events, stops and jumps of
the noise. ``Scheme``, from ``sde_transform_plugin``, computes such a step.

torchsde's Euler method calls ``drift, noise = f_and_g_prod(t, z, dW)`` and then moves to ``z +
drift * dt + noise``. This module returns a drift of 0 and the scheme's whole move as the noise
term, so torchsde ends up taking the scheme's step.

An effect may need *memory*: values that are kept for each path from step to step, such as whether
it has stopped. The solver's states have the shape (batch, columns). The columns are the model's d
coordinates, then the memory, and then the running ``logqp`` term if there is one.
"""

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
from .dynamics import Dynamics, SolverView

_TICKS_PER_STEP = 1024
"""A step's time is rounded to a multiple of dt / _TICKS_PER_STEP before it is used as a seed."""


def _move(
    scheme: Scheme, t: Tensor, state: Tensor, h: float, elapsed: Tensor | float, *draws: Tensor
) -> Tensor:
    """Return the change of ``state`` in one step of length ``h``. This function can be compiled.

    ``elapsed`` is the time since the start of the solve. ``draws`` are the Brownian increment and
    the effects' normal and exponential random numbers.
    """
    step = scheme.step(t, state, h, scheme.layout.draws(*draws), elapsed)
    return cast(Tensor, scheme.change_in(step, state))


class SteppedDynamics(Dynamics):
    """The treated SDE ``inner``, with a custom Euler step for the bridge and the effects.

    A solver that calls only ``f`` and ``g`` does not pass an increment. It gets the drift of a step
    whose increment is zero, which is a smoothed version of the model's drift.

    Attributes:
        span: The first and last time of the solve. The last step is cut short to end on time.
        seed: The seed of the effects' random numbers. A step that is repeated, as in the backward
            pass of ``sdeint_adjoint``, gets the same numbers again.
    """

    span = 0.0, float("inf")
    seed = 0

    def __init__(self, inner: Dynamics) -> None:
        super().__init__(inner.equation, inner.treated)
        self._inner = inner
        self._move = cast(Callable[..., Tensor], _move)
        self.missed_times = inner.missed_times
        self._builder = EffectBuilder(inner.treated, inner.equation.interruptions)

    @functools.cached_property
    def scheme(self) -> Scheme:
        """The object that computes a step. It is built on first use."""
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
        """Whether a step needs random numbers in addition to its Brownian increment."""
        return self.scheme.layout.exponentials > 0

    def warning(self) -> str:
        with self.equation.preserve_state():
            effect_warnings = list(self._builder.warnings(self.treated.probes.dt))
        return " ".join(filter(None, [super().warning(), *effect_warnings]))

    def with_slots(self, interruptions: Interruptions) -> Dynamics:
        """Return a copy whose steps have room for as many events as ``interruptions`` asks for."""
        other = copy.copy(self)
        if interruptions.slots:
            other._builder = self._builder.with_slots(interruptions)
            vars(other).pop("scheme", None)  # Clear the cached property.
        if other.has_memory:
            # With diagonal noise, torchsde would expect a noise channel for each memory column.
            other.noise_type = "general"
            # As with a Python branch, events and stops can make steps use different tensors.
            other.branches |= bool(interruptions)
        return other

    def solver_times(self, times: np.ndarray) -> np.ndarray:
        """Return the times at which torchsde must save states to give outputs at ``times``.

        torchsde interpolates linearly between steps, which is wrong for the memory. So if there is
        memory, it saves the steps on both sides of each output time, and :meth:`outputs` does the
        interpolation.
        """
        if not self.has_memory or len(times) == 1:
            return times
        grid = Grid(float(times[0]), float(times[-1]), self.treated.probes.dt)
        # Add up the steps one by one, as torchsde does, to get exactly the same times.
        ends = np.add.accumulate([grid.t0, *[grid.dt] * grid.steps])
        ends[-1] = min(ends[-1], grid.t1)  # Rounding must not add a tiny extra step.
        return ends[_steps_around(grid, times)]

    def solver_start(self, y0: Tensor, t: Tensor, extra: Sequence[Tensor] | None) -> Tensor:
        """Return the solver's initial states. ``extra`` may hold the memory of an earlier solve."""
        state = cast(Tensor, self.scheme.start(t, y0))
        if extra and self.has_memory:
            if extra[0].shape != (memory_shape := (len(y0), state.shape[1] - y0.shape[1])):
                raise ValueError(
                    f"extra_solver_state has shape {tuple(extra[0].shape)}, but this solve needs "
                    f"{memory_shape}. Pass what extra=True returned for the same events and stops."
                )
            state = torch.cat([y0, extra[0]], 1)
        return padded(state) if self.carries_log_ratio else state.clone()

    def outputs(self, states: Tensor, times: np.ndarray) -> tuple[Tensor, tuple[Tensor, ...]]:
        """Return the states at the output ``times`` without the memory, and the final memory.

        ``states`` (saved times, batch, columns) are the solver's states at :meth:`solver_times`.
        """
        scheme, layout = self.scheme, self.scheme.layout
        scheme_states, log_ratio = states[..., : layout.width], states[..., layout.width :]
        ys = cast(Tensor, scheme.observe(times[0], scheme_states))
        ys = torch.cat([ys, log_ratio], -1) if self.carries_log_ratio else ys
        if not self.has_memory:
            return ys, ()
        if self.equation.interruptions.events and (
            message := scheme.check([summary_of(scheme_states[-1])])
        ):
            warn(message)
        memory = (scheme_states[-1, :, layout.d :],)
        if len(times) == 1:
            return ys, memory
        grid = Grid(float(times[0]), float(times[-1]), self.treated.probes.dt)
        index_of_step = {n: k for k, n in enumerate(_steps_around(grid, times))}
        saved_outputs = ys.unbind()
        results = []
        for position in grid.positions(times).tolist():
            # The output time lies this fraction of the way through step n, which starts at saved
            # state k.
            n, fraction = divmod(position, 1)
            k = index_of_step[int(n)]
            if not fraction:
                results.append(saved_outputs[k])
                continue
            moment = Moment(grid.time(n), grid.elapsed(n), grid.length(n), fraction)
            y = cast(
                Tensor,
                scheme.observe_within(
                    moment, scheme_states[k, :, : layout.d], scheme_states[k + 1]
                ),
            )
            results.append(torch.cat([y, log_ratio[k].lerp(log_ratio[k + 1], fraction)], -1))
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
        """Return a copy whose steps use ``swap(tensor)`` for each tensor of the scheme."""
        other = copy.copy(self)
        other.scheme = rebuilt(self.scheme, swap)
        return other

    def compile(self) -> None:
        if self.why_not_compiled():
            super().compile()  # This only warns.
        else:
            # Shortcuts skip work depending on the states' values, which a graph cannot capture.
            self.scheme = replace(self.scheme, shortcuts=False)
            self._move = compiled(_move, self.equation.sde)

    def why_not_compiled(self) -> str:
        bridge = self.scheme.bridge
        bridge_moves = bridge is not None and bridge.moves
        if bridge_moves or any(effect.moves for effect in self.treated.effects):
            return "the bridge follows a jump that moves or varies in time step by step"
        return self._inner.why_not_compiled()

    def for_solver(self) -> SolverView:
        shape_stubs = {"f": self._drift_stub, "g": self._noise_stub}
        return SolverView(self, {"f_and_g_prod": self._whole_move}, shape_stubs)

    def f_and_g(self, t: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        mu, sigma = self._effective_coefficients(t, z, None)
        return mu, self._in_noise_shape(sigma)

    def f_and_g_prod(self, t: Tensor, z: Tensor, dW: Tensor) -> tuple[Tensor, Tensor]:
        """Return the bridge's drift for the increment ``dW``, and the noise term sigma·dW.

        This serves users who call torchsde themselves, so the solver's step size is unknown. The
        result is valid for any step size, and most accurate for the one that the treatment was
        built for.
        """
        mu, sigma = self._effective_coefficients(t, z, dW)
        return mu, kick(sigma, dW)

    def _effective_coefficients(
        self, t: Tensor, z: Tensor, dW: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Return the drift with which a plain Euler step makes the scheme's move, and the noise.

        A ``dW`` of None stands for an increment of zero.
        """
        if self.equation.copies_state:  # The model writes into its argument, so z must change too.
            self._follow_writes(t, z)
        z = z[:, : self.scheme.layout.d]
        dt = self.treated.probes.dt
        start = self.scheme.evaluate(t, z)
        sigma = cast(Tensor, start.sigma)
        dW = sigma.new_zeros(len(z), sigma.shape[-1]) if dW is None else dW
        move = self.scheme.motion(t, start, dt, dW, dt).euler.move
        return self._check_gradients_once((move - kick(sigma, dW)) / dt), sigma

    def _whole_move(self, t: Tensor, z: Tensor, dW: Tensor) -> tuple[float, Tensor]:
        """Return a drift of 0 and the whole change of ``z`` in the step that begins at ``t``."""
        dt, scheme = self.treated.probes.dt, self.scheme
        now = float(t)
        self._note_call(t, z)
        normals, exponentials = self.effect_draws([now], z)
        draws = dW[:, : self._channels], normals[0], exponentials[0]
        time_left = self.span[1] - now
        h = dt if time_left > (1 - tolerances.ON_GRID) * dt else time_left
        elapsed = t - self.span[0] if self.has_memory else 0.0
        if not (self.carries_log_ratio or self.equation.copies_state or self.equation.on_trial):
            # This is the usual case, and the only one that may run compiled code.
            return 0.0, self._check_gradients_once(self._move(scheme, t, z, h, elapsed, *draws))

        state = z[:, : scheme.layout.width]
        if self.equation.copies_state:
            self._follow_writes(t, state)
        step = scheme.step(t, state, h, scheme.layout.draws(*draws), elapsed)
        move = cast(Tensor, scheme.change_in(step, state))
        if self.carries_log_ratio:
            motion = step.legs[0].motion  # the move before any event resets the path
            rate = self._log_ratio(t, cast(Tensor, motion.euler.x))
            if motion.correction is not None:  # Average the integrand over the bridge too.
                rate = rate + motion.correction(self._log_ratio)
            if step.alive is not None:  # Paths that have stopped add nothing.
                rate = rate * step.alive
            move = torch.cat([move, h * rate[:, None]], 1)
        return 0.0, self._check_gradients_once(move)

    def effect_draws(self, times: Sequence[float], z: Tensor) -> tuple[Tensor, Tensor]:
        """Return the effects' normal and exponential draws for the steps that begin at ``times``.

        Both have the shape (times, batch, draws per step). The draws are seeded by a step's time,
        not by its index. A solve that is split into pieces therefore gets the same draws as an
        undivided solve.
        """
        layout, dt = self.scheme.layout, self.treated.probes.dt
        normals, uniform = (
            z.new_empty(len(times), len(z), n) for n in (layout.normals, layout.exponentials)
        )
        if not self.is_random:
            return normals, uniform
        generator = torch.Generator(z.device)
        for k, t in enumerate(times):
            key = f"{self.seed} {dt:.6g} {round(t / dt * _TICKS_PER_STEP)}".encode()
            digest = hashlib.blake2b(key, digest_size=7).digest()
            uniform[k].uniform_(generator=generator.manual_seed(int.from_bytes(digest, "little")))
            if layout.normals:
                normals[k].normal_(generator=generator)
        # If U is uniform on [0, 1), then −log(1 − U) is exponentially distributed.
        return normals, uniform.neg_().log1p_().neg_()

    def _log_ratio(self, t: Tensor, x: Tensor) -> Tensor:
        """Return the integrand of the ``logqp`` term for each path, in the shape (batch,)."""
        x = self.equation.inside(x)
        mu, sigma = self.equation.f_and_g(t, x)
        return integrand(mu, self.equation.h(t, x), sigma)[:, 0]

    def _drift_stub(self, t: Tensor, z: Tensor) -> Tensor:
        """Return a tensor with the shape of the drift. torchsde calls ``f`` only to check that."""
        return z

    def _noise_stub(self, t: Tensor, z: Tensor) -> Tensor:
        """Return a tensor with the shape of the noise. torchsde calls ``g`` only to check that."""
        return z if self.noise_type == "diagonal" else z[..., None].expand(-1, -1, self._channels)

    @property
    def _channels(self) -> int:
        if self.equation.noise_type == "diagonal":
            return self.scheme.layout.d
        assert self.equation.channels is not None
        return self.equation.channels


def _steps_around(grid: Grid, times: np.ndarray) -> list[int]:
    """Return the sorted indices of the grid points at, or on either side of, each of ``times``."""
    positions = grid.positions(times)
    return np.union1d(np.floor(positions), np.ceil(positions)).astype(int).tolist()


def stepped(dynamics: Dynamics) -> Dynamics:
    """Wrap ``dynamics`` in :class:`SteppedDynamics` if its steps need the Brownian increment."""
    return SteppedDynamics(dynamics) if dynamics.treated.needs_whole_steps else dynamics
