"""Builds the treatment that was chosen for a model's jumps, and collects the warnings about it.

:func:`treat` takes the *findings* (the jumps that ``_find`` located and measured) and the user's
*request*, and returns a :class:`Treated`. A jump of the drift is removed by a change of variables
(the *transform*), or averaged over each Euler step (the *bridge*). A jump of the noise gets the
*skew step*, which samples a skew Brownian motion. A jump that gets no treatment is *left in*, with
a warning. ``probes`` holds the model, the step dt, and the trial states at which the model was
tested.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .. import _tolerances as tolerances
from .._arrays import to_numpy
from .._errors import UntransformableError
from .._find.findings import Findings, Unmeasured
from .._find.jump import Jump, changeover_step, is_steep, listed, step_that_would_do
from .._find.probes import Probes
from .._model import Model
from .._policy.facts import decide, why_not_skew, why_steep
from .._policy.request import Request
from .._policy.table import TURNED_OFF, Choice
from .._switching import FlatSwitch
from .bridge.build import build_bridge
from .effects.interfaces import build_interfaces, longest_step
from .effects.walls import build_reflection
from .transform.build import build_maps
from .treated import Caveats, DriftTreatment, NoiseTreatment, Treated

_RESET_DRIFT_RATIO = 20.0
"""A jump looks like a reset if the drift on one side is this many times the drift on the other."""
_NEEDS_EULER = (
    "that takes Euler's method and no change of variables. Use this package's itoEuler, its sdeint "
    'with method="euler", or simulate'
)


def treat(findings: Findings, request: Request, choice: Choice | None = None) -> Treated:
    """Choose a treatment, unless the ``choice`` is given, and build it.

    Smoothing is not built here. The torch adapter builds it, and passes findings whose model is
    already smoothed.
    """
    choice = choice or decide(findings, request)
    drift = DriftTreatment()
    if choice.treatment == "bridge":
        bridge, jumps = build_bridge(findings.measured, findings.probes.dt)
        drift = DriftTreatment(jumps, bridge=bridge if jumps else None)
    elif choice.treatment == "transform":
        findings = replace(findings, measured=findings.measured.crossed_by_noise())
        change, jumps = build_maps(findings.measured, request.factor, request.kappa)
        drift = DriftTreatment(jumps, change, request.kappa)
        if not jumps:
            choice = Choice("none", "its jumps cannot be transformed")
    noise, noise_warnings, noise_step_warning = _treat_noise(findings, request)
    probes = findings.probes
    reflection = None
    wall_warnings: list[str] = []
    if probes.model.walls is not None:
        reflection, wall_warnings = build_reflection(probes.model.walls, probes)
    jump_warnings = (
        *_misplaced_declaration_warnings(findings),
        *_rounding_warnings(drift.jumps, probes),
        *_disguised_reset_warnings(drift.jumps, probes),
    )
    caveats = Caveats(
        left_in=(*_untreated_drift_warnings(findings, choice), *noise_warnings),
        long_step=_long_step_warning(findings, request, choice),
        others=(noise_step_warning, *jump_warnings, *wall_warnings),
    )
    return Treated(findings, choice, drift, noise, caveats, reflection)


def leave_alone(probes: Probes, request: Request) -> Treated:
    """Return the treatment for ``jumps=[]``, which ignores jumps but still reflects at walls."""
    return treat(Findings.nothing(probes), request, TURNED_OFF)


def noise_sentence(place: str, reason: str, model: Model) -> str:
    """Return the warning for a jump of the noise that does not get the skew step."""
    if model.stratonovich:
        harm = (
            "Only the library's own Stratonovich methods read it as it is meant; all else reads it "
            "in Itô's sense, which is another solution at any step"
        )
    else:
        harm = "Means have a bias of order √dt"
    return f"The noise jumps {place}, and gets no skew step, as {reason}. {harm}."


def _treat_noise(findings: Findings, request: Request) -> tuple[NoiseTreatment, list[str], str]:
    """Build the skew step for each jump of the noise that can have it.

    Return the treatment, a warning for each other jump of the noise, and a warning (or "") that the
    step is too long for the skew step. Raise if a jump that the user declared cannot have it.
    """
    measured, probes = findings.measured, findings.probes
    skewed, left_in, sentences = [], [], []
    for jump in measured.noise:
        reason = why_not_skew(jump)
        if not reason and not request.skews:
            reason = _NEEDS_EULER
        if reason:
            sentences.append(noise_sentence(f"at {jump.place}", reason, probes.model))
            left_in.append(replace(jump, kind="left in"))
        else:
            skewed.append(replace(jump, kind="skew"))
    if measured.strict and sentences:
        raise UntransformableError(sentences[0])
    if findings.noise_at is not None and not measured.noise:
        reason = "it lies on no threshold or plane that could be found. Declare it, if it does"
        sentences.append(noise_sentence(str(findings.noise_at), reason, probes.model))
    longest, limiting_cause = longest_step(skewed, probes)
    too_long = ""
    if probes.dt > longest and not request.any_step:
        too_long = f"The step is too long: {limiting_cause}. {step_that_would_do(longest)}"
    interfaces = build_interfaces(skewed, probes) if skewed else ()
    return NoiseTreatment((*skewed, *left_in), interfaces, longest), sentences, too_long


def _untreated_drift_warnings(findings: Findings, choice: Choice) -> list[str]:
    """Return the warnings about jumps of the drift that are left in, or may have been missed."""
    measured, unmeasured = findings.measured, findings.unmeasured
    sentences = [] if choice.treatment == "smooth" else list(measured.untreated)
    if choice.treatment == "none" and (unmeasured or measured.drift):
        if measured.drift:
            where = f"jumps at {listed([jump.place for jump in measured.drift])}"
        elif findings.seen_at:
            where = f"jumps {findings.seen_at}"
        else:
            where = "may jump"
        remedy = (unmeasured or Unmeasured(choice.reason)).remedy
        sentences.append(f"The drift {where}, and is not treated, as {choice.reason}. {remedy}")
    if findings.check is not None and choice.treatment != "smooth":
        sentences += findings.check.sentences
    return sentences + findings.probes.failures.sentences()


def _long_step_warning(findings: Findings, request: Request, choice: Choice) -> str:
    """Return a warning if the step is too long for the transform or for smoothing, or else "".

    That happens when a jump attracts paths faster than the noise spreads them. The true paths
    then stay close to the jump, and of the three treatments only the bridge reproduces that.
    """
    jump = findings.measured.steepest()
    dt = findings.probes.dt
    if choice.treatment not in ("transform", "smooth") or request.treatment != "auto":
        return ""
    if jump is None or request.solver.whole_steps or not is_steep(max(jump.attraction, 0.0), dt):
        return ""
    cure = "No step is short enough."
    if not math.isinf(jump.attraction):
        cure = step_that_would_do(changeover_step(jump.attraction))
    return (
        f"The step is too long for the noise: {why_steep(jump, dt)}. So paths spread too widely "
        f"around it, much as with plain Euler. {cure} {request.bridge_hint}"
    )


def _disguised_reset_warnings(jumps: list[Jump], probes: Probes) -> list[str]:
    """Return a warning if a jump looks like a reset that the user has written as a drift.

    On one side of such a jump, the drift throws a path far back within one step. That works only
    with plain Euler steps of exactly that length, so the treatment changes the model's meaning.
    """
    for jump in jumps:
        if not jump.attraction > 0:
            continue
        point = jump.point
        switch = jump.switching_function(probes.model.start)
        if not isinstance(switch, FlatSwitch) or np.count_nonzero(to_numpy(switch.normal)[0]) != 1:
            continue
        axis = int(abs(to_numpy(switch.normal)[0]).argmax())
        move = abs(jump.size[axis]) * probes.dt
        distance_from_start = abs(point - probes.base)[0, axis]
        # The move must be well above the noise, and comparable to the distance from the start.
        least_move = max(distance_from_start / 5, 5 * jump.noise * math.sqrt(probes.dt))
        if not least_move < move < 20 * distance_from_start:
            continue
        offset = np.eye(point.shape[1])[axis] * tolerances.SMALL_MOVE * move
        with probes.model.probing():
            on_both_sides = np.stack([point - offset, point + offset])
            drifts = abs(
                probes.sample(probes.model.drift, jump.t, on_both_sides, len(offset))[:, 0, axis]
            )
        if drifts.max() > _RESET_DRIFT_RATIO * drifts.min() > 0:
            return [
                f"Beyond {jump.place}, the drift moves a path back by {move:.3g} in one step. Here "
                "that is solved as a strong force, so paths stick at the jump. If it is meant as a "
                "reset, use events=; if as a wall, reflect=. jumps=[] keeps plain Euler's step."
            ]
    return []


def _misplaced_declaration_warnings(findings: Findings) -> list[str]:
    """Return a warning if the user declared a jump at which the drift seems to be continuous."""
    if findings.check is None or not (places := findings.measured.continuous_at):
        return []
    return [
        f"The drift does not jump at the declared {listed(places)} in any trial. Check the value, "
        "or remove it from `jumps`."
    ]


def _rounding_warnings(jumps: list[Jump], probes: Probes) -> list[str]:
    """Return a warning if paths come near a jump at which floats are too coarse to resolve it."""

    def is_unresolved(jump: Jump) -> bool:
        axis = int(abs(jump.size).argmax())
        position = jump.point[0, axis]
        if probes.eps * abs(position) < max(abs(jump.size[axis]) * probes.dt, jump.width / 4):
            return False
        return bool(abs(probes.starts[:, axis] - position).min() < 4 * probes.spread[axis])

    if not (places := [jump.place for jump in jumps if is_unresolved(jump)]):
        return []
    return [
        f"Near {listed(places)}, rounding is as large as a step's drift, so the result is "
        "unreliable. Use float64, or measure the state from the jump."
    ]
