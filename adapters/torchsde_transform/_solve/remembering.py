"""A cache of what has been found out about a model, for use in later calls.

*Examining* a model means finding the operations in its drift that jump, and the shape of each jump.
That takes longer than a small solve in the compiled kernel, so a training loop should not repeat it
in every iteration. If the model's code alone determines where it jumps, the examination stays valid
when the trained values change. Later calls then only *measure* the jumps again, which gives their
current positions and sizes.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from sde_transform_plugin._interface import (
    Cache,
    EffectBuilder,
    Same,
    Walls,
    is_off,
    needs_grad,
    to_numpy,
)

from .._switches.examine import budget_for, with_trial_states
from .._switches.finder import Finder
from .._switches.probing import probes_for
from .._trace.inputs import TorchFingerprint
from .dynamics import Dynamics
from .prepare import Preparation


class LastCall(NamedTuple):
    """The treated SDE of the most recent call, which can be reused if no value has changed.

    Attributes:
        values: The ids, versions and contents of the trained tensors, and the initial states.
        tensors: The trained tensors. They are kept alive so that Python cannot reuse their ids.
        dynamics: The treated SDE.
    """

    values: object
    tensors: list[Tensor]
    dynamics: Dynamics


@dataclass
class KnownModel:
    """The cache entry for one model with one set of arguments.

    Attributes:
        finder: The object that found the model's jumps, if its conclusions hold for all trained
            values and initial states. Otherwise None.
        has_right_gradients: Whether the treatment is known not to introduce errors in gradients, so
            that this need not be checked again.
        last: The most recent call. Only ``simulate`` and ``expectation`` use it.
    """

    finder: Finder | None = None
    has_right_gradients: bool = False
    last: LastCall | None = None

    def measured_again(self, preparation: Preparation, y0: Tensor) -> Dynamics | None:
        """Return the treated SDE for the current values, reusing the cached examination.

        Return None if a full examination is needed: either nothing is cached, or the jumps now have
        to be smoothed.
        """
        if self.finder is None:
            return None
        cached = self.finder.examination
        dt, span = preparation.dt, preparation.span
        with cached.equation.preserve_state():
            probes = probes_for(cached.equation, y0, dt, span)
            model = replace(cached.probes.model, start=probes.model.start)
            budget = budget_for(cached.record, y0, dt, span)
            probes = replace(probes, model=model, budget=budget, most_rows=cached.probes.most_rows)
            examination = cached.with_probes(with_trial_states(probes, cached.record))
            budget.note_jump()  # Allow the larger number of trial calls for a model that jumps.
            preparation = replace(preparation, equation=cached.equation)
            dynamics = preparation.treat(examination, self.finder.drift)
        return None if dynamics.treated.choice.treatment == "smooth" else dynamics

    def remember(self, preparation: Preparation, dynamics: Dynamics) -> None:
        """Cache the result of a full examination, if it also holds for other trained values."""
        self.finder = dynamics.finder if _holds_for_any_values(preparation, dynamics) else None
        self.has_right_gradients = False

    def warn_of_gradients(self, dynamics: Dynamics, builder: EffectBuilder | None = None) -> None:
        """Warn if gradients are wrong, and skip the checks that an earlier call has passed.

        If all jumps are at thresholds of single coordinates, the checks of the treatment do not
        depend on the trained values, so passing them once is enough.
        """
        is_right = dynamics.warn_of_gradients(
            builder, looks_for_faults=not self.has_right_gradients
        )
        surfaces = dynamics.treated.measured.surfaces
        self.has_right_gradients = is_right and self.finder is not None and not surfaces


examinations: Cache[KnownModel] = Cache(4)
"""The entries of the four most recently used models."""


def known_of(
    preparation: Preparation, walls: Walls | None, start: Tensor, *settings: object
) -> tuple[KnownModel, list[Tensor]]:
    """Return a model's cache entry, and a list of the model's parameter tensors.

    The entry stays valid when the values of the listed tensors change.

    The key is a fingerprint of the model's code, its untrained values and the call's arguments.
    ``settings`` are any other arguments that affect the treatment. A new entry that is not cached
    is returned if the fingerprint might miss a change, if the initial states ``start`` are not on
    the CPU, or if a wall is trained.
    """
    equation = preparation.equation
    arguments = preparation.jumps, preparation.dt, preparation.span, preparation.request
    fingerprint = TorchFingerprint(equation, arguments, settings, start.shape, start.dtype)
    wall_positions = (walls.low, walls.high) if walls else ()
    if not (fingerprint.knowable and start.is_cpu) or any(map(needs_grad, wall_positions)):
        return KnownModel(), []
    key = (
        fingerprint.key,
        Same(equation.sde),
        *(to_numpy(position).tobytes() for position in wall_positions),
    )
    return examinations.of(key, KnownModel()), fingerprint.roots


def _holds_for_any_values(preparation: Preparation, dynamics: Dynamics) -> bool:
    """Return whether the examination's conclusions hold for all trained values and initial states.

    A conclusion that rests on tests at particular states may not hold, because an operation that
    did not jump in those tests might jump for other values.
    """
    finder, treated = dynamics.finder, dynamics.treated
    assert finder is not None
    examination, hidden = finder.examination, finder.examination.record.hidden
    if examination.trials.coupled or not examination.behaviour.is_pure:
        return False
    if hidden.opaque or hidden.python_saw_state or hidden.python_saw_trained:
        return False
    if is_off(preparation.jumps):
        return True
    rests_on_tests = examination.dismissed or hidden.doubtful or examination.record.noise.may_jump
    # "Flat" jumps are those at thresholds and planes, as opposed to curved surfaces.
    all_flat = finder.drift is None or (finder.drift.are_flat and not finder.drift.opaque)
    return all_flat and not (rests_on_tests or treated.drift.smoothed or treated.caveats.left_in)
