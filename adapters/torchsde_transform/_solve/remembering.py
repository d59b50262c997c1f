"""What is remembered of a model between calls, for as long as only its trained values change.

Examining a model takes longer than a small solve in the kernel. If the code alone shows where the
model jumps, later calls only measure those jumps again.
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
    """The ``dynamics`` of a call, which hold again while the trained ``tensors`` and the starts
    have the same ``values``. Keeping the tensors alive keeps their ids, which are in the values."""

    values: object
    tensors: list[Tensor]
    dynamics: Dynamics


@dataclass
class Known:
    """What is known of one model with one set of arguments.

    Attributes:
        finder: One whose sites and shapes hold for any trained values and starts.
        has_right_gradients: Whether its treatment is known to have no fault in its gradients.
    """

    finder: Finder | None = None
    has_right_gradients: bool = False
    last: LastCall | None = None

    def measured_again(self, preparation: Preparation, y0: Tensor) -> Dynamics | None:
        """None if nothing is remembered, or if the jumps now call for smoothing."""
        if self.finder is None:
            return None
        old, dt, span = self.finder.examination, preparation.dt, preparation.span
        with old.equation.preserve_state():
            probes = probes_for(old.equation, y0, dt, span)
            model = replace(old.probes.model, start=probes.model.start)
            budget = budget_for(old.record, y0, dt, span)
            probes = replace(probes, model=model, budget=budget, most_rows=old.probes.most_rows)
            examination = old.with_probes(with_trial_states(probes, old.record))
            budget.note_jump()
            preparation = replace(preparation, equation=old.equation)
            dynamics = preparation.treat(examination, self.finder.drift)
        return None if dynamics.treated.choice.treatment == "smooth" else dynamics

    def remember(self, preparation: Preparation, dynamics: Dynamics) -> None:
        """Keep the outcome of a whole examination, if it holds for other values too."""
        self.finder = dynamics.finder if _holds_for_any_values(preparation, dynamics) else None
        self.has_right_gradients = False

    def warn_of_gradients(self, dynamics: Dynamics, builder: EffectBuilder | None = None) -> None:
        """For thresholds, the treatment's faults do not depend on the trained values."""
        is_right = dynamics.warn_of_gradients(builder, not self.has_right_gradients)
        surfaces = dynamics.treated.measured.surfaces
        self.has_right_gradients = is_right and self.finder is not None and not surfaces


examinations: Cache[Known] = Cache(4)


def known_of(
    preparation: Preparation, walls: Walls | None, start: Tensor, *settings: object
) -> tuple[Known, list[Tensor]]:
    """The entry for a model, and the tensors whose values may change without outdating it.
    ``settings`` are any further arguments that bear on the treatment."""
    equation = preparation.equation
    arguments = preparation.jumps, preparation.dt, preparation.span, preparation.request
    held = TorchFingerprint(equation, arguments, settings, start.shape, start.dtype)
    places = (walls.low, walls.high) if walls else ()
    if not (held.knowable and start.is_cpu) or any(map(needs_grad, places)):
        return Known(), []
    key = held.key, Same(equation.sde), *(to_numpy(each).tobytes() for each in places)
    return examinations.of(key, Known()), held.roots


def _holds_for_any_values(preparation: Preparation, dynamics: Dynamics) -> bool:
    """Whether no trial ruled anything out, since other values might have it jump."""
    finder, treated = dynamics.finder, dynamics.treated
    assert finder is not None
    examination, hidden = finder.examination, finder.examination.record.hidden
    if examination.trials.coupled or not examination.behaviour.is_pure:
        return False
    if hidden.opaque or hidden.python_saw_state or hidden.python_saw_trained:
        return False
    if is_off(preparation.jumps):
        return True
    sampled = examination.dismissed or hidden.doubtful or examination.record.noise.may_jump
    flat = finder.drift is None or (finder.drift.are_flat and not finder.drift.opaque)
    return flat and not (sampled or treated.drift.smoothed or treated.caveats.left_in)
