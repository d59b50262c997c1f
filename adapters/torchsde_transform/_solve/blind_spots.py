"""The blind spots of backpropagation in a torch solve.

A *blind spot* is a way in which the result depends on a trained tensor that backpropagation cannot
see, so that the gradient is wrong. An example is a parameter that decides which branch an event
takes. ``sde_transform_plugin`` lists the blind spots that follow from the treatment and the events.
This module adds the ones that can only be found by recording torch operations.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from sde_transform_plugin._interface import (
    BlindSpot,
    EffectBuilder,
    EventBlindSpots,
    Field,
    Treated,
    listed,
    of_jumps,
    spot_check,
    warn,
)

from .._model.equation import Equation
from .._switches.reading import jumping_switches
from .._switches.recording import record_call

_USE_EXPECTATION = "Use expectation(..., grad=True), which gives the right gradient of a mean."


def blind_spots(
    treated: Treated,
    equation: Equation,
    missed_times: list[str],
    builder: EffectBuilder | None,
    in_estimate: bool,
) -> Iterator[BlindSpot]:
    """Yield all the blind spots of a solve.

    Args:
        treated: The model's jumps and their treatment.
        equation: The user's model.
        missed_times: Descriptions of the operations at which the model switches at a trained time,
            and for which the gradient with respect to that time is not computed.
        builder: The object that holds the solve's events and stops, if there is one.
        in_estimate: Whether the caller is ``expectation``, as opposed to a solver that returns
            paths.
    """
    yield from of_jumps(treated, in_estimate)
    if missed_times:
        yield BlindSpot(
            f"The {listed(missed_times)} switches in time at a trained value. That value gets a "
            "wrong gradient if the noise switches there, if another such value coincides with it, "
            "or if the steps are adaptive."
        )
    if builder is not None and builder.interruptions:
        event_spots = EventBlindSpots(builder, in_estimate)
        yield from event_spots
        if not event_spots.random.any():  # No coordinate is random, so all paths branch alike.
            return
        for name, function in builder.functions():
            is_reset = name.startswith("The reset")
            if _has_undifferentiable_branch(function, builder, equation, checks_state=is_reset):
                yield BlindSpot(
                    f"{name} has a branch, and which way a path takes has no gradient. So "
                    "gradients that pass through its condition are wrong."
                )


def warn_of_wrong_gradients(faults: Sequence[str], spots: Sequence[BlindSpot]) -> None:
    """Issue one warning that lists all the problems with a solve's gradients, if there are any.

    ``faults`` are messages about errors that the treatment itself introduces.
    """
    sentences = [*faults, *(spot.cause for spot in spots)]
    if spots:
        sentences.append(_USE_EXPECTATION)
    if sentences:
        warn(" ".join(sentences))


def _has_undifferentiable_branch(
    function: Field, builder: EffectBuilder, equation: Equation, checks_state: bool
) -> bool:
    """Return whether an event's reset, condition or rate has a jump that gradients miss.

    That is the case if a switch, such as a comparison, involves a trained tensor but not the state,
    as in ``t > model.t0``. If ``checks_state`` is true, a jump in the state counts too, provided
    that a quick numerical search confirms it.
    """
    probes = builder.trials.probes
    t, points = builder.trials.batches[0]
    try:
        call = record_call(function, equation.time(t), probes.native(points))
    except (ArithmeticError, ValueError, IndexError):  # The points are outside its domain.
        return False
    switches = jumping_switches(call)
    if any(
        not switch.state and any(operand.trained for operand in switch.inputs)
        for switch in switches
    ):
        return True
    if not (checks_state and any(switch.state for switch in switches)):
        return False
    probes = replace(probes, budget=probes.budget.renewed())
    return spot_check(function, probes).seen_at is not None
