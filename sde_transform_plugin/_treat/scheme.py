"""Takes one step of a treated equation: Euler's move, with the effects before and after it.

All steps that this package computes itself use :class:`Scheme`, on arrays or on traced symbols.
The jumps of the drift are handled by a change of variables from the user's x to z, or by the
*bridge*, which averages them over the step. Without a change of variables, z = x. An *effect* is
anything else that acts within a step: a wall, an event, a stop, or a jump of the noise.

A ``state`` is (paths, d + k): the d coordinates of z, followed by k columns of *memory* that the
effects keep for each path. An *extreme* is a standard exponential draw that decides how far a path
strays in some direction within a step. See ``effects/step`` for both.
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
from .bridge.formulas import joined_exponential_draw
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
    """The model, evaluated at the start of a move.

    Attributes:
        z: The state, (paths, d).
        x: The corresponding state in the user's variables, at which the model was called.
        mu, sigma: The model's drift and noise at x.
        ito_formula: Converts them to the coefficients of z.
        averaged: Applies the bridge to Euler's move, or is None without the bridge.
    """

    z: Array
    x: Array
    mu: Array
    sigma: Array
    ito_formula: ItoFormula
    averaged: Callable[[Euler], Averaged] | None


@dataclass(frozen=True)
class Scheme:
    """The Euler–Maruyama method with a change of variables or the bridge, and with effects.

    Attributes:
        layout: Assigns the columns of the memory and of the random numbers to the effects.
        derivative: The derivative of σ, if Milstein's term or a Stratonovich model needs it.
        milstein: Whether to add Milstein's term for the model's own σ. The part of that term that
            comes from the change of variables is omitted: it is not small within one step, and
            would increase the error.
        switch_times: Supplies gradients with respect to times at which the drift switches.
        shortcuts, skipped: Control the skipping of work that few paths need. See :class:`Step`.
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
        """Return the scheme for a treated model, by default with its own effects and step."""
        model = treated.probes.model
        drift = treated.drift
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
        bridge_moves = self.bridge is not None and self.bridge.moves
        return self.change.moves or bridge_moves or any(effect.moves for effect in self.effects)

    def start(self, t: Time, x: Array) -> Array:
        """Return the states, with their initial memory, of paths that start at ``x``."""
        z = self.change.transformed(t, x)
        memory = Memory()
        for effect in self.effects:
            memory |= effect.start(t, x)
        return self.layout.joined(z, memory)

    def observe(self, t: Time, state: Array) -> Array:
        """Return the states in the user's variables, (paths, d)."""
        z, memory = self.layout.split(state)
        x = self.change.original(t, z)
        for effect in self.effects:
            x = effect.observe(x, memory)
        return x

    def observe_within(self, moment: Moment, z_before: Array, state_after: Array) -> Array:
        """Return the states in the user's variables at a moment between the ends of a step.

        Like torchsde, this interpolates z linearly and then maps it back.
        """
        z_after, memory = self.layout.split(state_after)
        share = moment.way  # the fraction of the step that has passed
        for effect in self.effects:
            share = effect.share_of_move(moment, share, memory)
        z = (1 - share) * z_before + share * z_after
        x = self.change.original(moment.t + moment.way * moment.h, z)
        for effect in self.effects:
            x = effect.observe_within(moment, x, memory)
        return x

    def check(self, summaries: Sequence[np.ndarray]) -> str:
        """Check the memory after a solve. Raise if the solve failed, and else return a warning or
        "".

        ``summaries`` holds ``summary_of(final states)`` for each batch of paths.
        """
        if not (self.layout.memory and summaries):
            return ""
        with quietly():
            sums, largest = np.stack(summaries, 1)
            totals = self.layout.split(sums.sum(0))[1]
            peaks = self.layout.split(largest.max(0))[1]
        return " ".join(
            sentence for effect in self.effects for sentence in effect.check(totals, peaks)
        )

    def evaluate(self, t: Time, z: Array) -> StepStart:
        """Call the model for a move that starts at ``z``."""
        x, ito_formula = self.change.expand(t, z)
        averaged = None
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
        """Take one step of length ``h`` from the time ``t``, and return its record.

        ``h`` is a number or (paths, 1). ``elapsed`` is the time since the start of the solve. If
        the caller has already evaluated the model at these states, passing ``start`` saves a call.
        """
        z, memory = self.layout.split(state)

        def euler_from(origin: Array, duration: Real, dW: Array, held: Array | None) -> Motion:
            evaluated = start if start is not None and origin is z else self.evaluate(t, origin)
            return self.motion(t, evaluated, duration, dW, first_of(h), held)

        step = Step(
            t=t,
            h=h,
            draws=draws,
            memory=memory,
            first_z=z,
            z=z,
            euler_from=euler_from,
            original=self.change.original,
            axis_picks=self.layout.axis_picks,
            shortcuts=self.shortcuts,
            skipped=self.skipped,
            elapsed=elapsed,
        )
        for effect in self.effects:
            effect.begin(step)
        step.start_moving()
        for effect in self.effects:
            effect.act(step)
        return step

    def state_after(self, step: Step) -> Array:
        """Return the states after a step. A path that has stopped keeps its earlier z."""
        end = step.z + step.move
        if step.alive is not None:
            end = namespace(end).where(step.alive[:, None] > 0, end, step.first_z)
        return self.layout.joined(end, step.memory)

    def change_in(self, step: Step, state: Array) -> Array:
        """Return the increment that takes ``state``, where the step began, to the step's end."""
        return self.state_after(step) - state if self.layout.memory else step.move

    def motion(
        self, t: Time, start: StepStart, h: Real, dW: Array, length: Real, held: Array | None = None
    ) -> Motion:
        """Return Euler's move over the time ``h``, within a step of the duration ``length``.

        ``h`` is less than ``length`` if an event has restarted the path. ``held`` (paths, d) is the
        time for which each coordinate stands still after an event, or None.
        """
        xp = namespace(dW)
        mu, model_sigma = start.mu, start.sigma
        milstein: Real = 0.0
        if self.switch_times is not None:
            mu = self.switch_times.added_to(mu, self.model.drift, t, length, start.x)
        if self.derivative is not None and self.model.stratonovich:
            mu = mu + self.derivative.ito_correction(t, start.x, model_sigma)
        if self.derivative is not None and self.milstein:
            slopes = self.derivative.along_columns(t, start.x, model_sigma)
            milstein_rate = 0.5 * kick(slopes, dW * dW / h - 1)
            mu = mu + milstein_rate
            milstein = milstein_rate * h
        if held is not None:
            # Scale the drift and the variance by the fraction of h in which a coordinate moves.
            moving_fraction = 1 - (held / h).clip(0.0, 1.0)
            noise_factor = xp.where(moving_fraction > 0, xp.sqrt(floored(moving_fraction)), 0.0)
            mu, milstein = mu * moving_fraction, milstein * moving_fraction
            model_sigma = model_sigma * (
                noise_factor if model_sigma.ndim == 2 else noise_factor[..., None]
            )
        mu, sigma = start.ito_formula(mu, model_sigma)
        noise = kick(sigma, dW)
        euler = Euler(t, h, start.x, sigma, noise, mu * h + noise, length)
        move, correction = euler.move, None
        if start.averaged is not None:
            move, correction = start.averaged(euler)
        if held is not None and start.averaged is not None:
            move = xp.where(moving_fraction > 0, move, 0.0)
        origin = start.x if self.change.maps else start.z
        return Motion(
            start.z, dW, euler._replace(move=move), origin, model_sigma, euler.move, milstein,
            correction,
        )  # fmt: skip

    def joined_draws(
        self, t: Time, state: Array, h: Real, early: Draws, late: Draws, independent: bool
    ) -> Draws:
        """Return the random numbers for a coarse step that closely follows two fine steps.

        This couples the two paths of a multilevel estimate. ``early`` and ``late`` belong to the
        fine steps, which have the length ``h``.

        The coarse step's extremes must be independent of each other and of its increment. A
        close coupling computes each from both fine increments and extremes. That keeps them
        independent only if there is a single extreme, or if all extremes lie along coordinates
        whose noises are ``independent``. Otherwise each is twice the smaller of the two fine
        extremes, which is again a standard exponential number.
        """
        xp = namespace(state)
        dW = early.dW + late.dW
        parts = early.parts + late.parts  # joins two tuples
        if not (count := self.layout.extremes):
            return Draws(dW, early.extremes, parts, early.dW - late.dW)
        columns = [2 * xp.minimum(early.extremes[:, k], late.extremes[:, k]) for k in range(count)]
        if count == 1 or (independent and count == len(self.layout.axes)):
            z = self.layout.split(state)[0]
            sigma = self.model.diffusion(t, z)
            for k, normal in self._nearest_normals(t, z):
                across = transposed_kick(sigma, normal)
                changes = dot(across, early.dW), dot(across, late.dW)
                v = dot(across, across) * h  # the variance across the plane in one fine step
                exponential_draws = early.extremes[:, k], late.extremes[:, k]
                joined = joined_exponential_draw(
                    changes, xp.where(v > 0, v, 1.0), exponential_draws
                )
                columns[k] = xp.where(v > 0, joined, columns[k])
        return Draws(dW, xp.stack(columns, -1), parts)

    def _nearest_normals(self, t: Time, z: Array) -> Iterator[tuple[int, Array]]:
        """Yield each column of the extremes, with the normal from its nearest plane towards z.

        The planes are the walls, barriers and jumps of the noise that use that column.
        """
        xp = namespace(z)
        planes = defaultdict(list)
        for effect in self.effects:
            for axis, column, s, normal in effect.gaps(t, z):
                extreme_column = column if axis is None else self.layout.axes.index(axis)
                planes[extreme_column].append((abs(s), side_of(s)[:, None] * normal))
        for column, ((distance, normal), *others) in planes.items():
            for other_distance, other_normal in others:
                normal = xp.where((other_distance < distance)[:, None], other_normal, normal)
                distance = xp.minimum(distance, other_distance)
            yield column, normal  # type: ignore[misc]

    def time_to_jump(self, t: Time, start: StepStart) -> Array:
        """Return about how long the noise takes to carry each path to the nearest jump, (paths,).

        The estimate is (distance/noise)².
        """
        model = self.model
        x = start.x
        times = []
        for map_ in self.change.maps:
            if isinstance(map_, Coordinatewise):
                s = x - map_.table.nearest(x).centre
                variance = model.variances(start.sigma)
                times.append(s * s / floored(variance))
            else:
                switch = map_.switch  # type: ignore[attr-defined]
                variance = model.noise_across(start.sigma, switch.gradient(t, x))
                times.append((switch.value(t, x) ** 2 / floored(variance))[:, None])
        for group in self.bridge.groups if self.bridge is not None else ():
            s, variance = group.distances(t, x, start.sigma)
            times.append(s * s / floored(variance))
        columns = (table[:, n] for table in times for n in range(table.shape[1]))
        return functools.reduce(namespace(x).minimum, columns)


def usual_and_whole(trace: Callable[[list[Array] | None], Array]) -> tuple[Array | None, Array]:
    """Trace a step twice for the compiler: a short version without events, and a complete one.

    Most paths have no event in most steps. The compiled code therefore runs the short, *usual* step
    first, and runs the *whole* step only where a path needs it. ``trace`` runs the step on symbols
    and returns its results as columns. Its argument is the value for ``Scheme.skipped``.

    The first return value holds the usual step's results, with an extra column that is 1 for the
    paths that need the whole step. It is None if no work can be skipped. The second holds the whole
    step's results, which are identical to the usual ones for the paths that are not flagged.
    """
    skipped: list[Array] = []
    usual = trace(skipped)
    if not skipped:
        return None, usual
    needs_whole_step = functools.reduce(np.logical_or, skipped)[:, None]
    flagged = np.concatenate([usual, np.where(needs_whole_step, 1.0, 0.0)], -1)
    return flagged, np.where(needs_whole_step, trace(None), usual)
