"""One step of a treated equation: Euler's move, and then the effects.

A *state* here is (paths, d + k): the d coordinates z, and k columns of the effects' memory.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._arrays import dot, floored, namespace, quietly, side_of
from .._model import Model, kick, transposed_kick
from .._noise_derivative import NoiseDerivative
from .._types import Array, Real, Time
from .bridge.formulas import joined_wait
from .bridge.groups import Euler, first_of
from .bridge.step import Averaged, Bridge
from .effects.layout import Layout, laid_out
from .effects.step import Draws, Effect, Memory, Moment, Motion, Step
from .switch_times import SwitchTimes
from .transform.composition import ChangeOfVariables
from .transform.map import ItoFormula
from .transform.thresholds import Coordinatewise
from .treated import Treated


class StepStart(NamedTuple):
    """The model at the start of a move from ``z``, and what the treatment makes of it."""

    z: Array
    x: Array
    mu: Array
    sigma: Array
    ito_formula: ItoFormula
    averaged: Callable[[Euler], Averaged] | None


@dataclass(frozen=True)
class Scheme:
    """Euler–Maruyama for Z, or for X itself with the ``bridge``, followed by the ``effects``.

    Attributes:
        milstein: Whether it adds Milstein's term for the model's own noise. The ramp's share of
            that term is left out: within one step it is not small, and adds error.
        shortcuts, skipped: As in :class:`Step`.
    """

    model: Model
    change: ChangeOfVariables
    bridge: Bridge | None
    effects: tuple[Effect, ...]
    layout: Layout
    derivative: NoiseDerivative | None
    milstein: bool
    switch_times: SwitchTimes | None
    shortcuts: bool = True
    skipped: list[Array] | None = None

    @classmethod
    def of(
        cls,
        treated: Treated,
        effects: Sequence[Effect] | None = None,
        milstein: bool = False,
        dt: float | None = None,
    ) -> Scheme:
        """By default the ``effects`` and the step ``dt`` are the treatment's own."""
        model, drift = treated.probes.model, treated.drift
        derivative = None
        if milstein or model.stratonovich:
            derivative = treated.noise_derivative_for(dt or treated.probes.dt)
        placed, layout = laid_out(treated.effects if effects is None else effects, treated.probes)
        return cls(
            model,
            drift.change,
            drift.bridge,
            placed,
            layout,
            derivative,
            milstein,
            drift.switch_times,
        )

    @property
    def moves(self) -> bool:
        """Whether the treatment or an effect depends on time."""
        bridged = self.bridge is not None and self.bridge.moves
        return self.change.moves or bridged or any(each.moves for each in self.effects)

    def start(self, t: Time, x: Array) -> Array:
        """The states of paths that start at ``x``."""
        z, memory = self.change.transformed(t, x), Memory()
        for effect in self.effects:
            memory |= effect.start(t, x)
        return self.layout.joined(z, memory)

    def observe(self, t: Time, state: Array) -> Array:
        """What the user sees of the states."""
        z, memory = self.layout.split(state)
        x = self.change.original(t, z)
        for effect in self.effects:
            x = effect.observe(x, memory)
        return x

    def observe_within(self, moment: Moment, z_before: Array, state_after: Array) -> Array:
        """The same within a step. As torchsde does, it interpolates z and then maps it back."""
        (z_after, memory), share = self.layout.split(state_after), moment.way
        for effect in self.effects:
            share = effect.share_of_move(moment, share, memory)
        z = (1 - share) * z_before + share * z_after
        x = self.change.original(moment.t + moment.way * moment.h, z)
        for effect in self.effects:
            x = effect.observe_within(moment, x, memory)
        return x

    def check(self, summaries: Sequence[np.ndarray]) -> str:
        """From a :func:`summary_of` the last states of each part of a solve: raise if the solve
        failed, or return a warning, which is empty if all is well."""
        if not (self.layout.memory and summaries):
            return ""
        with quietly():
            sums, largest = np.stack(summaries, 1)
            totals, peaks = (self.layout.split(x)[1] for x in (sums.sum(0), largest.max(0)))
        return " ".join(x for effect in self.effects for x in effect.check(totals, peaks))

    def evaluate(self, t: Time, z: Array) -> StepStart:
        (x, ito_formula), averaged = self.change.expand(t, z), None
        if self.bridge is not None:
            x, averaged = self.bridge.expand(t, x)
        for effect in self.effects:
            x = effect.locate(t, z, x)
        return StepStart(z, x, *self.model.coefficients(t, x), ito_formula, averaged)

    def step(
        self,
        t: Time,
        state: Array,
        h: Real,
        draws: Draws,
        elapsed: Real = 0.0,
        start: StepStart | None = None,
    ) -> Step:
        """``h`` is a number, or a column with one for each path. ``start`` spares a call of the
        model, if the caller has evaluated it at these states already."""
        z, memory = self.layout.split(state)

        def euler_from(origin: Array, left: Real, dW: Array, held: Array | None) -> Motion:
            here = start if start is not None and origin is z else self.evaluate(t, origin)
            return self.motion(t, here, left, dW, first_of(h), held)

        step = Step(
            t, h, draws, memory, z, z, euler_from, self.change.original, self.layout.axis_picks,
            self.shortcuts, self.skipped, elapsed,
        )  # fmt: skip
        for effect in self.effects:
            effect.begin(step)
        step.start_moving()
        for effect in self.effects:
            effect.act(step)
        return step

    def state_after(self, step: Step) -> Array:
        end = step.z + step.move
        if step.alive is not None:
            end = namespace(end).where(step.alive[:, None] > 0, end, step.first_z)
        return self.layout.joined(end, step.memory)

    def change_in(self, step: Step, state: Array) -> Array:
        """What a solver has to add to the ``state`` that the step began with."""
        return self.state_after(step) - state if self.layout.memory else step.move

    def motion(
        self, t: Time, start: StepStart, h: Real, dW: Array, length: Real, held: Array | None = None
    ) -> Motion:
        """Euler's move over the time ``h``, in a step of that ``length``. Each coordinate stands
        still for as long as it is ``held``."""
        xp, mu, own_sigma = namespace(dW), start.mu, start.sigma
        milstein: Real = 0.0
        if self.switch_times is not None:
            mu = self.switch_times.added_to(mu, self.model.drift, t, length, start.x)
        if self.derivative is not None and self.model.stratonovich:
            mu = mu + self.derivative.ito_correction(t, start.x, own_sigma)
        if self.derivative is not None and self.milstein:
            slopes = self.derivative.along_columns(t, start.x, own_sigma)
            rate = 0.5 * kick(slopes, dW * dW / h - 1)
            mu, milstein = mu + rate, rate * h
        if held is not None:
            free = 1 - (held / h).clip(0.0, 1.0)
            root = xp.where(free > 0, xp.sqrt(floored(free)), 0.0)
            mu, milstein = mu * free, milstein * free
            own_sigma = own_sigma * (root if own_sigma.ndim == 2 else root[..., None])
        mu, sigma = start.ito_formula(mu, own_sigma)
        noise = kick(sigma, dW)
        euler = Euler(t, h, start.x, sigma, noise, mu * h + noise, length)
        move, correction = (euler.move, None) if start.averaged is None else start.averaged(euler)
        if held is not None and start.averaged is not None:
            move = xp.where(free > 0, move, 0.0)
        origin = start.x if self.change.maps else start.z
        return Motion(
            start.z, dW, euler._replace(move=move), origin, own_sigma, euler.move, milstein,
            correction,
        )  # fmt: skip

    def joined_draws(
        self, t: Time, state: Array, h: Real, early: Draws, late: Draws, independent: bool
    ) -> Draws:
        """The numbers for one step that follows two of length ``h`` as closely as it can.

        Its extremes must be independent of each other and of the whole increment. So they may tell
        where the path was halfway only if there is just one, or if they lie along coordinates whose
        noises are ``independent``.
        """
        xp, dW, parts = namespace(state), early.dW + late.dW, early.parts + late.parts
        if not (count := self.layout.extremes):
            return Draws(dW, early.extremes, parts, early.dW - late.dW)
        columns = [2 * xp.minimum(early.extremes[:, k], late.extremes[:, k]) for k in range(count)]
        if count == 1 or (independent and count == len(self.layout.axes)):
            z = self.layout.split(state)[0]
            sigma = self.model.diffusion(t, z)
            for k, normal in self._nearest_normals(t, z):
                across = transposed_kick(sigma, normal)
                changes, v = (dot(across, early.dW), dot(across, late.dW)), dot(across, across) * h
                waits = early.extremes[:, k], late.extremes[:, k]
                joined = joined_wait(changes, xp.where(v > 0, v, 1.0), waits)
                columns[k] = xp.where(v > 0, joined, columns[k])
        return Draws(dW, xp.stack(columns, -1), parts)

    def _nearest_normals(self, t: Time, z: Array) -> Iterator[tuple[int, Array]]:
        """For each column of the extremes, the normal that points from its nearest plane to z."""
        xp, planes = namespace(z), defaultdict(list)
        for effect in self.effects:
            for axis, column, s, normal in effect.gaps(t, z):
                own = column if axis is None else self.layout.axes.index(axis)
                planes[own].append((abs(s), side_of(s)[:, None] * normal))
        for column, ((distance, normal), *others) in planes.items():
            for other, its_normal in others:
                normal = xp.where((other < distance)[:, None], its_normal, normal)
                distance = xp.minimum(distance, other)
            yield column, normal  # type: ignore[misc]

    def time_to_jump(self, t: Time, start: StepStart) -> Array:
        """(distance/noise)² for the nearest jump: about how long the noise takes to get there."""
        model, x, times = self.model, start.x, []
        for map_ in self.change.maps:
            if isinstance(map_, Coordinatewise):
                s, variance = x - map_.table.nearest(x).centre, model.variances(start.sigma)
                times.append(s * s / floored(variance))
            else:
                switch = map_.switch  # type: ignore[attr-defined]
                variance = model.noise_across(start.sigma, switch.gradient(t, x))
                times.append((switch.value(t, x) ** 2 / floored(variance))[:, None])
        for group in self.bridge.groups if self.bridge is not None else ():
            s, variance = group.distances(t, x, start.sigma)
            times.append(s * s / floored(variance))
        columns = (each[:, n] for each in times for n in range(each.shape[1]))
        return functools.reduce(namespace(x).minimum, columns)


def usual_and_whole(trace: Callable[[list[Array] | None], Array]) -> tuple[Array | None, Array]:
    """Trace a step twice, since most steps have no event and can skip most of the work.

    ``trace`` gets the ``skipped`` of its schemes, and returns a row of results. This returns the
    usual step's results followed by whether they do not hold, or None if nothing can be skipped;
    and the results of any step. Where the first hold, the second are the very same.
    """
    skipped: list[Array] = []
    usual = trace(skipped)
    if not skipped:
        return None, usual
    unusual = functools.reduce(np.logical_or, skipped)[:, None]
    return np.concatenate([usual, np.where(unusual, 1.0, 0.0)], -1), np.where(
        unusual, trace(None), usual
    )
