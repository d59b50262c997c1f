"""The smoothed SDE, in the form that torchsde's solvers call.

Smoothing is one of the ways to treat a drift that jumps. A *switch* is an operation at which the
drift may jump, such as a comparison or ``sign``, and a *site* is the place in the drift's code
where a switch occurs. Smoothing replaces each switch that jumps by a *blend*: a gradual transition
between its two outcomes, whose width shrinks with the step size. The package ``_smooth`` builds the
blended drift. This module wraps that drift as an SDE, and warns if a jump remains or gradients may
be wrong.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from torch import Tensor

from sde_transform_plugin._interface import (
    Choice,
    DriftTreatment,
    Findings,
    Request,
    Treated,
    listed,
    spot_check,
    step_that_would_do,
    treat,
)

from .._smooth.plan import Smoothing, plan_smoothing
from .._switches.examine import Examination, examine_sites, record_drift
from .._switches.probing import model_of
from .dynamics import Dynamics


class SmoothedDynamics(Dynamics):
    """The SDE with the smoothed drift. It is in Itô form unless :meth:`keep_sde_type` is called.

    Args:
        examination: The results of testing the drift's switches for jumps.
        smoothing: The blended drift, with the states at which it was tested to choose its widths.
        findings, request, choice: The jumps that were found, the user's options, and the chosen
            treatment. They are passed on to the core's ``treat``.
    """

    def __init__(
        self,
        examination: Examination,
        smoothing: Smoothing,
        findings: Findings,
        request: Request,
        choice: Choice,
    ) -> None:
        self._examination, self._smoothing = examination, smoothing
        self._treatment_arguments = findings, request, choice
        equation = examination.equation.with_drift(smoothing.drift)
        if "h" in equation.methods:
            equation.methods["h"] = self._smoothed_prior
        probes = smoothing.trials.probes
        unsmoothed = examination.probes.model
        model = model_of(equation, unsmoothed.start, unsmoothed.fixed_rows)
        model = replace(model, autonomous=unsmoothed.autonomous, noise_bends=unsmoothed.noise_bends)
        treated = treat(findings.with_probes(replace(probes, model=model)), request, choice)
        drift = DriftTreatment(smoothed=smoothing.described(), unsmoothed=unsmoothed)
        super().__init__(equation, replace(treated, drift=drift))

    @property
    def proven(self) -> bool:
        """Whether a jump was actually observed, as opposed to merely not ruled out."""
        return self._examination.proven

    def matched_to(self, dt: float) -> Treated:
        """Return the treatment for the step size ``dt``. The blends' widths scale with √dt."""
        drift = self._smoothing.drift.scaled((dt / self.treated.probes.dt) ** 0.5)
        smoothing = replace(self._smoothing, drift=drift)
        treated = SmoothedDynamics(self._examination, smoothing, *self._treatment_arguments).treated
        treated = treated.with_switch_times(self.treated.drift.switch_times)
        return treated.with_fixed_rows(self.treated.probes.model.fixed_rows)

    def f(self, t: Tensor, z: Tensor) -> Tensor:
        """Return the drift. The noise is evaluated too only if the Itô correction is needed, or if
        the model writes into its argument."""
        if self.sde_type != self.equation.sde_type or self.equation.copies_state:
            return self.f_and_g(t, z)[0]
        self._note_call(t, z)
        return self._check_gradients_once(self._with_switch_times(self.equation.f(t, z), t, z))

    def why_not_compiled(self) -> str:
        return "smoothing follows the drift's operations one by one"

    def gradient_warnings(self) -> Iterator[str]:
        """Yield a message for each reason why gradients of the smoothed SDE may be wrong."""
        with self.treated.probes.model.probing():
            wrong_slopes = self._smoothing.misleading_slopes()
            unresolved = [] if self.treated.caveats.long_step else self._smoothing.unresolved()
        if unresolved:  # Each item is a pair: a step size that is short enough, and a place.
            places = [place for _, place in unresolved]
            yield (
                f"The step is too long to smooth the {listed(places)}: paths "
                "stick there, a step's drift outweighs its noise, and another switch is near. "
                "Gradients may be far off. "
                f"{step_that_would_do(unresolved[0][0])}"
            )
        if wrong_slopes:
            yield (
                f"Across the {listed(wrong_slopes)}, autograd's slope of the smoothed drift is not "
                "its true slope, so gradients are wrong. The switch may follow a detach(), or have "
                "a straight-through or surrogate gradient. Write the jump plainly."
            )

    def contents(self) -> list[object]:
        """Keep this object's attributes out of the ``Fingerprint`` that identifies compiled code.

        A fingerprint reaches this object only through ``_smoothed_prior``, the prior drift h of
        ``logqp``. Compiled steps never call h, so nothing here affects them.
        """
        return []

    def _smoothed_prior(self, t: Tensor, y: Tensor) -> Tensor:
        """Evaluate the smoothed prior drift, which is built on the first call."""
        return self._prior(t, y)

    @functools.cached_property
    def _prior(self) -> Any:
        """The prior drift h of ``logqp``, smoothed.

        It is smoothed with the same trial states as the drift f. A jump that f and h share then
        gets the same blend in both, and still cancels in f − h.
        """
        equation, trials = self._examination.equation, self._smoothing.trials
        probes = replace(trials.probes, budget=trials.probes.budget.renewed())
        with equation.preserve_state(), probes.model.probing():
            record = record_drift(
                equation, probes.model.start, probes.dt, probes.span, equation.raw.h
            )
            prior = Examination(
                equation, replace(trials, drift=equation.raw.h, record=record, probes=probes)
            )
            examine_sites(prior, {})
            if not prior.in_drift:
                return equation.raw.h
            return plan_smoothing(prior.trials, prior.live, prior.evidence, equation.time).drift


def smoothed(
    examination: Examination, findings: Findings, request: Request, choice: Choice
) -> SmoothedDynamics:
    """Smooth the sites that may jump, and attach a warning if the result still has a jump."""
    record, trials = examination.record, examination.trials
    # Leave out the sites at which the noise jumps too, because a blend there would be biased.
    keys = [key for key in examination.live if key not in examination.shared]
    with trials.probes.model.probing():
        smoothing = plan_smoothing(trials, keys, examination.evidence, examination.equation.time)
    dynamics = SmoothedDynamics(examination, smoothing, findings, request, choice)
    drift, probes = smoothing.drift, dynamics.treated.probes
    # A jump may remain in code that could not be recorded, in a Python branch (`record.ways`), or
    # at a "flipped" switch, which is blended by calling the drift again with the other outcome.
    may_still_jump = (
        record.hidden.may_jump
        or record.ways
        or any(blend.flipped for blend in drift.blends.values())
    )
    # The values of a drift that draws random numbers cannot be checked for continuity.
    is_random = examination.behaviour.draws and probes.model.fixed_rows
    if drift.untreated:
        dynamics.treated = dynamics.treated.leaving_in(
            f"The jump of the {listed(drift.untreated)} cannot be smoothed. Write it as a "
            "comparison that changes sign, on the whole batch, with torch.where."
        )
    elif may_still_jump and not (
        dynamics.treated.caveats.left_in or examination.shared or is_random
    ):
        # While `under_check` is set, the drift returns NaN where two flipped switches meet, so
        # that the check skips those states.
        drift.under_check = True
        # Check Python branches one row at a time. In a larger batch, a test such as `mask.any()`
        # would give the same answer on both sides of the jump.
        rows = 1 if record.ways else probes.most_rows
        check_probes = replace(probes, budget=probes.budget.renewed(), most_rows=rows)
        if seen_at := spot_check(probes.model.drift, check_probes, trials.coupled).seen_at:
            dynamics.treated = dynamics.treated.leaving_in(
                f"The smoothed drift still jumps {seen_at}, at no operation that can be blended. "
                'Write that jump with torch.where, or try treatment="transform".'
            )
    drift.under_check = False
    drift.watchful = True  # From now on, the drift warns if it meets a switch it cannot blend.
    return dynamics
