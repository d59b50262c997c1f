"""The smoothed SDE, in torchsde's interface."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from torch import Tensor

from sde_transform_plugin._find.budget import BudgetSpent
from sde_transform_plugin._find.jump import listed
from sde_transform_plugin._find.probes import TIMES_IN_SPAN
from sde_transform_plugin._find.spot_check import spot_check
from sde_transform_plugin._treat.choice import Choice
from sde_transform_plugin._treat.treated import Treated, no_transform

from .._solve.dynamics import Dynamics
from .._switches.examine import Examination, examine_sites, record_drift
from .._switches.probing import model_of
from .plan import Smoothing, plan_smoothing


class SmoothedDynamics(Dynamics):
    """It is in Itô's form, unless :meth:`keep_calculus` is called."""

    def __init__(self, found: Examination, smoothing: Smoothing, choice: Choice) -> None:
        self._found, self._smoothing = found, smoothing
        equation = found.equation.with_drift(smoothing.drift)
        if "h" in equation.methods:
            equation.methods["h"] = self._smoothed_prior
        plain = found.probes.model
        model = replace(
            model_of(equation, plain.start, plain.fixed_rows), autonomous=plain.autonomous
        )
        made = no_transform(replace(found.probes, model=model), choice)
        super().__init__(equation, replace(made, smoothed=smoothing.described(), unsmoothed=plain))

    @property
    def proven(self) -> bool:
        return self._found.proven

    @property
    def switches(self) -> float:
        """How many each row has."""
        found = self._found
        return sum(found.record.sites[key].count for key in found.live) / len(found.probes.starts)

    def matched_to(self, dt: float) -> Treated:
        drift = self._smoothing.drift.scaled((dt / self._found.probes.dt) ** 0.5)
        smoothing = replace(self._smoothing, drift=drift)
        made = SmoothedDynamics(self._found, smoothing, self.treated.choice).treated
        return replace(made, interfaces=self.treated.interfaces)

    def f(self, t: Tensor, z: Tensor) -> Tensor:
        if self.sde_type != self.equation.sde_type or self.equation.copies_state:
            return self.f_and_g(t, z)[0]
        return self._checked(self.equation.f(t, z))

    def why_not_compiled(self) -> str:
        return "smoothing follows the drift's operations one by one"

    def gradient_warnings(self) -> Iterator[str]:
        with self.treated.probes.model.probing():
            places = self._smoothing.misleading_slopes()
        if places:
            yield (
                f"Across the {listed(places)}, autograd's slope of the smoothed drift is not its "
                "true slope, so gradients are wrong. The switch may follow a detach(), or have a "
                "straight-through or surrogate gradient. Write the jump plainly."
            )

    def contents(self) -> list[object]:
        """No traced step calls h, which alone leads a :class:`Fingerprint` here."""
        return []

    def _smoothed_prior(self, t: Tensor, y: Tensor) -> Tensor:
        return self._prior(t, y)

    @functools.cached_property
    def _prior(self) -> Any:
        """h, smoothed along the same pilot as f, so that a jump that they share still cancels."""
        found, source = self._found, self._found.equation
        probes = found.probes
        with source.preserve_state(), probes.model.probing(), probes.budget.waived():
            span = probes.times[0], probes.times[:TIMES_IN_SPAN].max()
            record = record_drift(source, probes.model.start, probes.dt, span, source.raw.h)
            prior = Examination(
                source, replace(found.trials, drift=source.raw.h, record=record), None
            )
            examine_sites(prior)
            if not prior.live:
                return source.raw.h
            return plan_smoothing(prior.trials, prior.live, prior.evidence, source.time).drift


def smoothed(found: Examination, choice: Choice) -> SmoothedDynamics:
    """Smooth the live sites, and look for what jump remains."""
    probes, record = found.probes, found.record
    keys = [key for key in found.live if key not in found.shared]  # a blend there would be biased
    with probes.model.probing():
        smoothing = plan_smoothing(found.trials, keys, found.evidence, found.equation.time)
        dynamics = SmoothedDynamics(found, smoothing, choice)
        untreated, drift = dynamics.treated.untreated, smoothing.drift
        unsure = (
            record.opaque or record.doubtful or any(each.flipped for each in drift.blends.values())
        )
        if drift.untreated:
            untreated.append(
                f"The jump of the {listed(drift.untreated)} cannot be smoothed. Write it as a "
                "comparison that changes sign, on the whole batch, with torch.where."
            )
        elif unsure and not (untreated or found.shared):
            drift.under_check = True
            with contextlib.suppress(BudgetSpent):
                if seen_at := spot_check(
                    dynamics.treated.probes.model.drift, probes, found.trials.coupled
                ):
                    untreated.append(
                        f"The smoothed drift still jumps {seen_at}, at no operation that can be "
                        'blended. Write that jump with torch.where, or try treatment="transform".'
                    )
    drift.watchful, drift.under_check = True, False
    return dynamics
