"""The steps that turn a torch model into a treated SDE, whose jumps no longer harm a solver.

1. *Record* a call of the drift, to list its *sites*: the operations, such as comparisons, at which
it may jump.
2. *Examine* the sites, by testing the drift across each of them at trial states. A site is *live*
if the drift jumps there or may do so, and *dismissed* if the tests saw no jump.
3. *Measure* the positions and sizes of the jumps at the live sites.
4. Choose a treatment (a change of variables, a Brownian bridge or smoothing), and build it.

The solvers, the code in ``_ensemble`` and the wrapper that ``transform`` returns use these steps.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sde_transform_plugin._interface import (
    Choice,
    Findings,
    JumpsArgument,
    Probes,
    Request,
    Unmeasured,
    Visits,
    decide,
    is_off,
    leave_alone,
    tolerances,
    treat,
)

from .._model.equation import Equation
from .._switches.examine import (
    Examination,
    Span,
    budget_for,
    examine_drift,
    examine_rows,
    record_drift,
)
from .._switches.finder import Finder
from .._switches.probing import probes_for
from .._switches.record import DriftRecord
from .._switches.shapes import Recognised
from .._switches.times import trained_switch_times
from .derivatives import refuse_other_modes
from .dynamics import Dynamics
from .smoothed import smoothed
from .stepped import stepped

_LOG_RATIO_JUMPS = "the logqp term jumps with the drift"
"""The reason that is reported when the ``logqp`` term affects the choice of treatment."""


@dataclass(frozen=True)
class Preparation:
    """A model together with the arguments that determine its treatment. It caches nothing.

    Attributes:
        equation: The user's model.
        dt: The solver's step size.
        span: The first and last time of the solve, or None if they are unknown.
        request: The treatment that the user asked for, and a description of the solver.
        jumps: The user's ``jumps`` argument.
    """

    equation: Equation
    dt: float
    span: Span
    request: Request
    jumps: JumpsArgument

    def dynamics(self, y0: Tensor) -> Dynamics:
        """Run all the steps, and return the treated SDE for the current parameter values."""
        equation = self.equation
        with equation.preserve_state():
            # Even with `jumps=[]`, a model is recorded if it may need converting to Itô form, or if
            # it has walls, events or stops, which act within steps.
            if (
                not is_off(self.jumps)
                or equation.sde_type == "stratonovich"
                or equation.acts_within_steps
            ):
                return self.treat(self.examine(y0, self.record(y0)))
            equation.check_shapes(self.span[0] if self.span else 0.0, y0)
            return self._untreated(probes_for(equation, y0, self.dt, self.span))

    def record(self, y0: Tensor) -> DriftRecord:
        """Record the operations of the drift and the noise at ``y0``, moved inside any walls."""
        return record_drift(self.equation, self.equation.inside(y0), self.dt, self.span)

    def needs_nothing(self, y0: Tensor, record: DriftRecord) -> bool:
        """Return whether the record alone shows that torchsde can solve the model unchanged.

        Some operations are *doubtful*: they can hide a jump but rarely do, such as a division by a
        square root. Such operations are ignored if even a quick test of them would add much to the
        time of the solve. *Opaque* code, such as NumPy, cannot be recorded and so may always jump.
        """
        may_jump = record.sites or record.hidden.opaque or record.noise.may_jump
        # A switch such as `t > model.t0` needs an extra term if `t0` requires a gradient.
        has_trained_switch_time = record.time.trained and torch.is_grad_enabled()
        if (
            may_jump
            or has_trained_switch_time
            or self.needs_ito_form(record)
            or self.equation.acts_within_steps
        ):
            return False
        budget = budget_for(record, y0, self.dt, self.span)
        # Doubtful operations are ignored if the budget cannot pay for a quick test, whose cost is
        # estimated as 24 calls of the model, each on an eighth of the batch.
        return not record.hidden.doubtful or budget.calls_left(len(y0) // 8 + 1) < 24

    def needs_ito_form(self, record: DriftRecord) -> bool:
        """Return whether a Stratonovich model must be converted to Itô form to get right gradients.

        In Milstein's step for a Stratonovich model, the derivative of the noise acts as a drift
        term. If the noise has a kink, that term jumps, and backpropagation would miss the jump.
        """
        is_milstein = self.request.solver.method == "milstein" and torch.is_grad_enabled()
        return is_milstein and self.equation.sde_type == "stratonovich" and record.noise.bends

    def examine(self, y0: Tensor, record: DriftRecord) -> Examination:
        """Test the recorded sites for jumps. With ``jumps=[]``, only test how the model handles its
        batch, and whether it keeps state or draws random numbers."""
        if is_off(self.jumps):
            return examine_rows(self.equation, y0, self.dt, self.span, record)
        at_any_cost = self.request.wanted(self.jumps).at_any_cost
        return examine_drift(self.equation, y0, self.dt, self.span, record, at_any_cost)

    def treat(
        self,
        examination: Examination,
        shapes: Recognised | None = None,
        with_log_ratio: Examination | None = None,
    ) -> Dynamics:
        """Measure the jumps, choose their treatment, and return the treated SDE.

        Args:
            examination: The result of :meth:`examine`.
            shapes: The geometry (threshold, plane or surface) of each live site, if an earlier call
                has already determined it.
            with_log_ratio: The examination of the drift together with the ``logqp`` term, the
                log-ratio against the prior that torchsde integrates as an extra coordinate.
        """
        request = self.request
        must_smooth = request.treatment == "smooth"
        # Smoothing can blend only the sites that enter the drift's value, not a Python branch.
        wanted = request.wanted(self.jumps, blendable=bool(examination.in_drift))
        finder = Finder(examination, wanted, must_smooth, shapes)
        if is_off(self.jumps):
            return self._untreated(examination.probes).found_by(finder)
        if examination.proven:
            # A jump was observed, so forward mode and `torch.func` cannot work. Refuse them now,
            # because measuring could otherwise fail with a less helpful error.
            refuse_other_modes()
        findings = finder.find()
        examination_to_smooth = examination
        # `noise_at` is a point at which the noise jumps, and `seen_at` one at which the drift does.
        if with_log_ratio is not None and findings.noise_at is None:
            findings, request = _account_for_log_ratio(
                findings, request, examination, with_log_ratio
            )
            examination_to_smooth = with_log_ratio
        choice = decide(findings, request)
        if (
            must_smooth
            and choice.treatment == "none"
            and (findings.measured.drift or findings.seen_at or wanted.declared)
        ):
            raise ValueError(
                'treatment="smooth" blends the torch operations at which a drift jumps, but this '
                "one has none: it jumps inside NumPy, TorchScript or a Python branch, or not at "
                'all. Write the jump with torch.where, or use treatment="transform".'
            )
        # A comparison such as `t > model.t0` needs an extra term to give `t0` its gradient. An
        # adaptive solver cannot use it. `missed` lists the comparisons that get no such term.
        switch_times, missed = trained_switch_times(examination)
        if switch_times is not None and request.solver.adaptive:
            switch_times = None
            missed = [site.place for site in examination.record.time.trained.values()]
        dynamics = self._build(findings, request, choice, examination_to_smooth)
        return _ready_to_solve(dynamics.with_switch_times(switch_times, missed)).found_by(finder)

    def second_look(self, dynamics: Dynamics, visits: Visits) -> Examination | None:
        """Test the model on ``visits``, a sample of the states that a solve has visited.

        Return a new examination if the visited states reveal something that the trial states did
        not (a *surprise*), or if a dismissed site turns out to be live. Otherwise return None.
        """
        assert dynamics.finder is not None
        examination = dynamics.finder.examination
        surprise = dynamics.treated.findings.watch.check(visits, examination.probes)
        if not (surprise or examination.dismissed):
            return None
        new_examination = examination.again(surprise)
        return (
            new_examination
            if surprise or len(new_examination.live) > len(examination.live)
            else None
        )

    def _build(
        self, findings: Findings, request: Request, choice: Choice, examination: Examination
    ) -> Dynamics:
        if choice.treatment == "smooth":
            return smoothed(examination, findings, request, choice)
        return Dynamics(self.equation, treat(findings, request, choice))

    def _untreated(self, probes: Probes) -> Dynamics:
        return _ready_to_solve(Dynamics(self.equation, leave_alone(probes, self.request)))


def _ready_to_solve(dynamics: Dynamics) -> Dynamics:
    """Check that the differentiation mode is supported, and add a custom Euler step if needed."""
    if dynamics.treated.changes_model:
        refuse_other_modes()
    return stepped(dynamics)


def _account_for_log_ratio(
    findings: Findings, request: Request, drift_only: Examination, joint: Examination
) -> tuple[Findings, Request]:
    """Adjust the findings and the request if the integrand of the ``logqp`` term jumps.

    A change of variables would leave that jump in place, which biases the term's gradient, so it is
    ruled out. The bridge can treat the jump if the drift jumps at the same place. If only the prior
    drift jumps, smoothing is needed.

    ``drift_only`` is the examination of the drift, and ``joint`` is the examination of the drift
    together with the term.
    """
    if not (joint.in_drift and (request.treatment == "smooth" or _log_ratio_jumps(joint))):
        return findings, request
    if not (set(joint.live) <= set(drift_only.live) and findings.measured.drift):
        findings = replace(findings, unmeasured=Unmeasured(_LOG_RATIO_JUMPS), blendable=True)
    # A nonempty `effect` rules out the change of variables, and is reported as the reason.
    solver = replace(request.solver, effect=request.solver.effect or _LOG_RATIO_JUMPS)
    return findings, replace(request, solver=solver)


def _log_ratio_jumps(joint: Examination) -> bool:
    """Return whether the ``logqp`` integrand may jump.

    The integrand is the last coordinate of the drift that ``joint`` examined. A *crossing* is a
    test of that drift on both sides of a site. Without any crossing, a jump cannot be ruled out.
    """
    crossings = [crossing for key in joint.live for crossing in joint.evidence[key].crossings]
    for crossing in crossings:
        # The integrand's jump and its value, with one entry for each row of the batch.
        size, value = (
            values.reshape(crossing.y.shape)[:, -1] for values in (crossing.size, crossing.drift)
        )
        scale = value.abs() + crossing.size.nan_to_num().abs().amax(1)
        if ((size.abs() > tolerances.INTEGRAND_JUMP * scale) & crossing.jumps).any():
            return True
    return not crossings
