"""Finding where a payoff jumps, since a path's gradient does not see that."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from sde_transform_plugin._ensemble.barriers import Barrier
from sde_transform_plugin._ensemble.payoffs import Payoff
from sde_transform_plugin._errors import warn
from sde_transform_plugin._find.geometry import lies_on
from sde_transform_plugin._find.jump import Jump, is_steep, listed
from sde_transform_plugin._model import Field
from sde_transform_plugin._treat.bridge.build import build_bridge
from sde_transform_plugin._treat.bridge.step import Bridge
from sde_transform_plugin._treat.choice import Recipe
from sde_transform_plugin._types import Time

from .._solve.dynamics import Dynamics
from .._solve.prepare import Preparation, parameters_behind

_FINEST_SHARE = 1 / 16
"""An estimate's finest step is seldom less than this share of the one that was measured for."""


def with_gradients(
    payoff: Payoff, dynamics: Dynamics, span: tuple[float, float], barriers: tuple[Barrier, ...]
) -> Payoff:
    """With a running payoff's jumps averaged, and a warning of those that cannot be."""
    for paid in filter(None, (*payoff.terminals, payoff.at_stop)):
        made = _as_drift(paid, dynamics, span)
        places = [x.place for x in made.treated.jumps if not _is_on(barriers, x, made, span[1])]
        if places or made.treated.untreated:
            warn(
                f"A terminal payoff jumps{f' at {listed(places)}' * bool(places)}, and a path's "
                "gradient misses that, so the gradients are wrong. The value is right. Replace "
                "the step by a steep ramp, as a call spread replaces a digital."
            )
    if payoff.running is None:
        return payoff
    made = _as_drift(payoff.running, dynamics, span)
    if made.treated.untreated or made.untied:
        warn(
            "The running payoff jumps in a way that cannot be followed, so the gradients are "
            "wrong. The value is right. Write its jumps with torch's comparisons and torch.where."
        )
    return replace(payoff, averaging=_averaging(made, dynamics))


def _as_drift(function: Field, dynamics: Dynamics, span: tuple[float, float]) -> Dynamics:
    """The bridge for an equation with the same noise, and this for each coordinate's drift."""
    source, probes = dynamics.equation, dynamics.treated.probes

    def drift(t: Time, y: Tensor) -> Tensor:
        return function(t, y)[:, None].expand_as(y)

    equation = source.derived(f=drift, g=source.raw.g)
    equation.spread = probes.spread
    recipe = Recipe("bridge", None, any_step=True)
    return Preparation(equation, probes.dt, span, recipe).dynamics(probes.model.start, "auto")


def _is_on(barriers: tuple[Barrier, ...], jump: Jump, made: Dynamics, t: float) -> bool:
    """Paths end there, so none meets the jump."""
    points = jump.point[None] if jump.points is None else jump.points[0]
    return any(lies_on(x.switch, t, points, made.treated.probes).all() for x in barriers)


def _averaging(made: Dynamics, dynamics: Dynamics) -> Bridge | None:
    """None if the payoff has no jump, or the drift's own bridge takes all that it has."""
    measured, own = made.treated.measured, dynamics.treated
    if not made.treated.jumps:
        return None
    if own.bridge is not None:
        with own.probes.budget.waived(), measured.probes.budget.waived():
            others = own.measured.lacks(measured)
        leaves = [set(map(id, parameters_behind(each))) for each in (measured, own.measured)]
        if not others and leaves[0] == leaves[1]:
            return None
        attraction = own.measured.steepest()[1]
        shares = len(others) < len(made.treated.jumps)
        if shares and attraction > 0 and is_steep(attraction, _FINEST_SHARE * own.probes.dt):
            warn(
                "The running payoff jumps where paths stick, but not only with the drift, so the "
                "gradients are biased. Estimate the part that jumps with the drift by itself."
            )
    model = measured.probes.model
    still = replace(
        model,
        drift=lambda t, y: torch.zeros_like(y),
        coefficients=lambda t, y: (torch.zeros_like(y), model.diffusion(t, y)),
        autonomous=False,
        constant_jumps=False,
    )
    probes = replace(measured.probes, model=still)
    with probes.budget.waived():
        return build_bridge(replace(measured, probes=probes), probes.dt)[0]
