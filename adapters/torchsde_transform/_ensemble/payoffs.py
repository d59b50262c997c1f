"""Find the jumps of the payoffs of ``expectation``, because backpropagation misses their effect.

The search for jumps works on drifts, so each payoff is presented as the drift of an auxiliary
equation, called ``payoff_dynamics`` below. ``dynamics`` is always the user's real model.

A running payoff's jumps can be made differentiable by the *bridge*, which averages a function over
each step using the Brownian bridge. Any other jump is reported as a *blind spot*, for which the
gradient is computed by finite differences. A *trained* tensor is one that requires a gradient.
"""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from sde_transform_plugin._interface import (
    Barrier,
    BlindSpot,
    Bridge,
    Field,
    FlatSwitch,
    Jump,
    Payoff,
    Request,
    Time,
    are_parallel,
    build_bridge,
    is_steep,
    lies_on,
    listed,
    needs_grad,
)

from .._model.graph import have_same_gradients
from .._solve.dynamics import Dynamics
from .._solve.prepare import Preparation
from .._switches.finder import places_of

_FINEST_SHARE = 1 / 16
"""The assumed finest step of an estimate, as a fraction of the step for which the jumps were
measured. Estimates seldom use a finer one."""


def with_gradients(
    payoff: Payoff, dynamics: Dynamics, span: tuple[float, float], barriers: tuple[Barrier, ...]
) -> tuple[Payoff, list[BlindSpot]]:
    """Return the payoff with its running part averaged over jumps, and the remaining blind spots.

    ``barriers`` are the surfaces at which paths stop.
    """
    causes = []
    for function in filter(None, (*payoff.terminals, payoff.at_stop)):
        payoff_dynamics = _as_drift(function, dynamics, span)
        at_stop = function is payoff.at_stop
        places = [
            jump.place
            for jump in payoff_dynamics.treated.drift.jumps
            if _paths_end_on_both_sides(jump, barriers, at_stop, payoff_dynamics, span[1])
        ]
        if places or _has_unmeasured_jump(payoff_dynamics):
            where = f" at {listed(places)}" if places else ""
            causes.append(f"A terminal payoff jumps{where}, and a path's gradient misses that.")
    if payoff.running is not None:
        payoff_dynamics = _as_drift(payoff.running, dynamics, span)
        if _has_unmeasured_jump(payoff_dynamics) or payoff_dynamics.untied:
            causes.append("The running payoff jumps in a way that a path's gradient misses.")
        if payoff_dynamics.treated.drift.jumps and not _moves_with_the_drift(
            payoff_dynamics, dynamics
        ):
            payoff = replace(payoff, averaging=_averaging_bridge(payoff_dynamics))
            if _jumps_where_paths_stick(payoff_dynamics, dynamics):
                causes.append("The running payoff jumps where paths stick, but not with the drift.")
    return payoff, list(map(BlindSpot, causes))


def _has_unmeasured_jump(payoff_dynamics: Dynamics) -> bool:
    """Return whether the payoff may jump in a way that its list of measured jumps does not cover.

    That is so if a jump could not be measured, if a jump may exist too briefly to have been seen,
    or if the payoff jumps at a time that depends on a trained tensor.
    """
    assert payoff_dynamics.finder is not None
    treated = payoff_dynamics.treated
    may_be_brief = payoff_dynamics.finder.examination.record.time.switches
    unmeasured = treated.caveats.left_in or (payoff_dynamics.is_watched and may_be_brief)
    return bool(unmeasured or treated.drift.switch_times or payoff_dynamics.missed_times)


def _as_drift(function: Field, dynamics: Dynamics, span: tuple[float, float]) -> Dynamics:
    """Find the jumps of a payoff ``function``, by using it as the drift of every coordinate.

    The auxiliary equation has the model's noise, and is treated with the bridge.
    """
    source = dynamics.equation
    probes = dynamics.treated.probes

    def drift(t: Time, y: Tensor) -> Tensor:
        return function(t, y)[:, None].expand_as(y)

    equation = source.derived(f=drift, g=source.raw.g)
    equation.guide = probes  # Search at the real model's trial states.
    request = Request("bridge", any_step=True)
    return Preparation(equation, probes.dt, span, request, "auto").dynamics(probes.model.start)


def _paths_end_on_both_sides(
    jump: Jump, barriers: tuple[Barrier, ...], at_stop: bool, payoff_dynamics: Dynamics, t: float
) -> bool:
    """Return whether a payoff may be evaluated on both sides of its ``jump``.

    The answer is no in two cases: the jump lies on a stopping barrier, or the payoff is evaluated
    only on the barriers (``at_stop``) and these are all fixed planes parallel to the jump.
    """
    probes = payoff_dynamics.treated.probes
    points = jump.point[None] if jump.points is None else jump.samples(probes.times)[0][1]
    points = points[np.isfinite(points).all((1, 2))]
    if any(lies_on(barrier.switch, t, points, probes).all() for barrier in barriers):
        return False
    switches = (
        jump.switching_function(probes.model.start),
        *(barrier.switch for barrier in barriers),
    )
    fixed = [switch for switch in switches if isinstance(switch, FlatSwitch) and switch.is_fixed]
    all_parallel = len(fixed) == len(switches) and all(
        are_parallel(fixed[0], switch) for switch in fixed[1:]
    )
    return not (at_stop and all_parallel)


def _moves_with_the_drift(payoff_dynamics: Dynamics, dynamics: Dynamics) -> bool:
    """Return whether the bridge for the model's drift also handles the payoff's jumps.

    Each jump of the payoff must coincide with a jump of the drift, also when a trained value
    changes. To test the latter, the gradients of the summed positions of the jumps are compared.
    """
    payoff_jumps = payoff_dynamics.treated.measured
    treated_model = dynamics.treated
    if treated_model.drift.bridge is None or treated_model.measured.lacks(payoff_jumps):
        return False
    places = [
        sum(place.sum() for place in places_of(jumps))
        for jumps in (payoff_jumps, treated_model.measured)
    ]
    if not all(map(needs_grad, places)):
        return not any(map(needs_grad, places))
    return have_same_gradients(*cast(list[Tensor], places))


def _jumps_where_paths_stick(payoff_dynamics: Dynamics, dynamics: Dynamics) -> bool:
    """Return whether the drift has a strongly attracting jump, and shares a jump with the
    payoff."""
    treated_model = dynamics.treated
    finest = _FINEST_SHARE * treated_model.probes.dt
    sticky = any(
        jump.attraction > 0 and is_steep(jump.attraction, finest)
        for jump in treated_model.drift.jumps
    )
    if not sticky:
        return False
    unshared_jumps = treated_model.measured.lacks(payoff_dynamics.treated.measured)
    return len(unshared_jumps) < len(payoff_dynamics.treated.drift.jumps)


def _averaging_bridge(payoff_dynamics: Dynamics) -> Bridge:
    """Return the bridge for the payoff's jumps, with zero drift since a payoff moves no path."""
    measured = payoff_dynamics.treated.measured
    model = measured.probes.model
    driftless = replace(
        model,
        drift=lambda t, y: torch.zeros_like(y),
        coefficients=lambda t, y: (torch.zeros_like(y), model.diffusion(t, y)),
        autonomous=False,
        constant_jumps=False,
    )
    probes = replace(measured.probes, model=driftless)
    return build_bridge(replace(measured, probes=probes), probes.dt)[0]
