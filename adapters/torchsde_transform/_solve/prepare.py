"""From a torch model to its treated dynamics: examine it, choose a treatment, and apply that."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sde_transform_plugin._declarations import JumpsArgument, declares_any, is_off
from sde_transform_plugin._errors import UntransformableError, warn
from sde_transform_plugin._find.budget import Budget, BudgetSpent
from sde_transform_plugin._find.jump import Jump, is_steep, listed
from sde_transform_plugin._find.measure import Jumps
from sde_transform_plugin._find.probes import Probes
from sde_transform_plugin._treat.choice import (
    AFFORDABLE,
    DECLARED,
    EULER_FACTOR,
    INSISTED,
    NO_JUMP,
    TURNED_OFF,
    Choice,
    Recipe,
    choose,
    long_step,
    why_not_bridge,
    why_not_transform,
    why_steep,
)
from sde_transform_plugin._treat.treated import (
    Treated,
    no_transform,
    treat,
    treat_declared,
    with_noise_jumps,
    with_unplaced_noise,
)

from .._model.equation import Equation
from .._model.graph import jitters, leaves_of
from .._smooth.dynamics import smoothed
from .._switches.examine import Examination, Span, budget_for, examine_drift, record_drift
from .._switches.finder import CostlyError, Finder, recognise_noise, recognise_switches
from .._switches.probing import COUPLED, examine_batch, probes_for
from .._switches.recording import DriftRecord
from .._switches.replay import replay
from .._switches.trial import Trials
from .dynamics import Dynamics
from .stepped import stepped

FACTORS = {"euler": EULER_FACTOR, "milstein": 0.15, "srk": 0.25}
"""The ramp's best width for each of torchsde's Itô methods, in units of one step's noise."""

_WAYS_TO_INSIST = 'Pass treatment="transform" to insist, or declare the jumps with jumps=[...].'


@dataclass
class Preparation:
    """All that stays the same while a model is trained, its recognised switches included."""

    equation: Equation
    dt: float
    span: Span
    recipe: Recipe
    finder: Finder | None = None

    def record(self, y0: Tensor) -> DriftRecord:
        record = record_drift(self.equation, self.equation.inside(y0), self.dt, self.span)
        if record.trained_times and torch.is_grad_enabled():
            warn(
                f"The {listed(list(record.trained_times.values()))} switches in time at a "
                "trainable value, which gets no gradient from that. Carry the time as a "
                "coordinate, with drift 1 and no noise, and compare that."
            )
        return record

    def needs_nothing(self, y0: Tensor, record: DriftRecord) -> bool:
        """Whether the recorded calls alone settle that the host should solve the model."""
        if self.equation.walls is not None:
            return False
        if record.sites or record.opaque or record.noise_may_jump or not record.doubtful:
            return record.is_continuous
        return budget_for(record, y0, self.dt, self.span).calls_left(len(y0) // 8 + 1) < 24

    def examine(self, y0: Tensor, jumps: JumpsArgument, record: DriftRecord) -> Examination:
        insisted = self.recipe.treatment != "auto" or declares_any(jumps)
        return examine_drift(self.equation, y0, self.dt, self.span, record, insisted)

    def dynamics(self, y0: Tensor, jumps: JumpsArgument, batched: bool = False) -> Dynamics:
        """The treated SDE at the parameters' present values.

        ``batched`` says that the caller will use other batches, so their rows need examining.
        """
        equation = self.equation
        with equation.preserve_state():
            if not is_off(jumps):
                return self.treated(self.examine(y0, jumps, self.record(y0)), jumps)
            if batched or equation.sde_type == "stratonovich" or equation.walls:
                return self.left_alone(self.batch_examined(y0).probes)
            equation.check_shapes(self.span[0] if self.span else 0.0, y0)
            return self.left_alone(probes_for(equation, y0, self.dt, self.span))

    def batch_examined(self, y0: Tensor) -> Examination:
        """With no look at its jumps."""
        equation, record = self.equation, self.record(y0)
        probes = probes_for(equation, y0, self.dt, self.span)
        probes, obstacle = examine_batch(equation, probes, Budget(), record)
        return Examination(equation, Trials(equation.raw.drift, record, probes, False), obstacle)

    def left_alone(self, probes: Probes) -> Dynamics:
        made = with_noise_jumps(no_transform(probes, TURNED_OFF), (), self.recipe)
        return stepped(Dynamics(self.equation, made))

    def treated(self, found: Examination, jumps: JumpsArgument) -> Dynamics:
        return self.applied(self.choose(found, jumps), found, jumps)

    def applied(
        self, chosen: Dynamics | Choice, found: Examination, jumps: JumpsArgument
    ) -> Dynamics:
        made = smoothed(found, chosen) if isinstance(chosen, Choice) else chosen
        made.untied |= made.is_treated and not declares_any(jumps) and _moves_unseen(found)
        if not (made.treated.noise_jumps or made.treated.jumps):
            made.treated = with_noise_jumps(made.treated, self._noise_jumps(found), self.recipe)
        made.treated = with_unplaced_noise(made.treated, found.noise_at)
        return stepped(made)

    def _noise_jumps(self, found: Examination) -> Sequence[Jump]:
        """Those of a model whose drift was not measured."""
        if found.obstacle or found.equation.carries_log_ratio:
            return ()
        with contextlib.suppress(BudgetSpent):
            noise = recognise_noise(found)
            if noise is not None:
                return (
                    replace(noise, shapes=[], opaque=False, noise=noise)
                    .discover(found.probes)
                    .noise_jumps
                )
        return ()

    def choose(self, found: Examination, jumps: JumpsArgument) -> Dynamics | Choice:
        """The transformed or the untreated SDE, or else the choice to smooth it."""
        record, obstacle = found.record, found.obstacle
        if (
            obstacle
            and declares_any(jumps)
            and (self.recipe.treatment != "smooth" or obstacle != COUPLED)
        ):
            raise UntransformableError(obstacle)
        if obstacle and obstacle != COUPLED:
            return self._untreated(
                found, "it is random or keeps state", obstacle * bool(record.sites)
            )
        if self.recipe.treatment == "smooth" and found.live:
            return Choice("smooth", "it was asked for")
        if self.recipe.treatment == "smooth" and (found.seen_at or declares_any(jumps)):
            raise ValueError(
                'treatment="smooth" blends the torch operations at which a drift jumps, but this '
                "one has none: it jumps inside NumPy, TorchScript or a Python branch, or not at "
                'all. Write the jump with torch.where, or use treatment="transform".'
            )
        if declares_any(jumps):
            return self._declared(found, jumps)
        searchable = found.seen_at or (record.opaque and not obstacle)
        if not found.live and (found.unchecked or not searchable):
            return self._unexamined(found)
        if obstacle and (self.recipe.treatment in ("transform", "bridge") or not found.live):
            return self._untreated(found, "its rows are coupled", obstacle)
        if obstacle:
            return Choice("smooth", "the batch rows are coupled")
        if (
            self.recipe.treatment == "auto"
            and found.live
            and _stays_stratonovich(found, self.recipe)
        ):
            return Choice("smooth", "its noise jumps, so it has to stay in Stratonovich's form")
        if self.recipe.treatment in ("transform", "bridge"):
            with found.probes.budget.insisted():
                return self._found(found, INSISTED)
        return self._affordable(found)

    def _untreated(self, found: Examination, reason: str, warning: str = "") -> Dynamics:
        untreated = [warning] if warning else []
        choice = Choice("none", reason) if untreated else NO_JUMP
        return Dynamics(self.equation, no_transform(found.probes, choice, untreated))

    def _unexamined(self, found: Examination) -> Dynamics:
        if not found.unchecked:
            return self._untreated(found, "")
        return self._untreated(
            found,
            "the budget for finding jumps ended",
            "Part of the drift is out of sight, in NumPy or TorchScript, say, and looking for "
            f"jumps there would take longer than the solve. {_WAYS_TO_INSIST} If it has none, "
            "pass jumps=[].",
        )

    def _affordable(self, found: Examination) -> Dynamics | Choice:
        """The transform, if it can be made within the budget and is worth having."""
        budget, warning = found.probes.budget, ""
        try:
            with budget.limited(budget.limit * (0.6 if found.live else 1.0)):
                return self._found(found, AFFORDABLE)
        except CostlyError as error:
            reason, warning = error.reason, error.warning
        except BudgetSpent:
            reason = "measuring its jumps for the transform would outlast the budget"
        if found.live:
            return Choice("smooth", reason, warning)
        if found.seen_at is None:
            return self._untreated(found, reason)
        said = f"The drift jumps {found.seen_at}, out of sight of smoothing, and {reason}."
        return self._untreated(found, reason, f"{said} {_WAYS_TO_INSIST}")

    def _found(self, found: Examination, choice: Choice) -> Dynamics:
        cheap_only = choice is AFFORDABLE
        finder = self._finder(found, cheap_only)
        measured = finder.discover(found.probes, cheap_only)
        if cheap_only:
            _check_affordable(found, finder, measured, self.recipe)
        if measured.partial:  # the bridge can afford what a map cannot
            measured = finder.discover(found.probes)
            _check_affordable(found, finder, measured, self.recipe)
        made = treat(measured, self.recipe, choice)
        return Dynamics(self.equation, made, finder.untied)

    def _finder(self, found: Examination, cheap_only: bool) -> Finder:
        hidden = found.record.opaque or found.seen_at is not None
        signature = found.record.signature, found.live, hidden, found.noise_at is None
        if self.finder is None or self.finder.signature != signature:
            self.finder = recognise_switches(
                self.equation, found.trials, found.live, signature, hidden, cheap_only
            )
            self.finder.noise = recognise_noise(found)
        return self.finder

    def _declared(self, found: Examination, jumps: JumpsArgument) -> Dynamics:
        def discover(declared: Jumps) -> Jumps:
            return self._finder(found, cheap_only=False).discover(declared.probes)

        made = treat_declared(found.probes, jumps, discover, self.recipe)
        if made.discovered is None or self.finder is None:
            return Dynamics(self.equation, made)
        declared = {id(leaf) for leaf in parameters_behind(made.measured)}
        untied = any(id(leaf) not in declared for leaf in parameters_behind(made.discovered))
        if untied and all_found(made):
            # The same jumps were found, and those do follow their parameters.
            tied = treat(made.discovered, self.recipe, DECLARED)
            made, untied = (
                replace(tied, continuous_at=made.continuous_at, discovered=made.discovered),
                False,
            )
        return Dynamics(self.equation, made, untied or (self.finder.untied and not declared))


def _check_affordable(found: Examination, finder: Finder, measured: Jumps, recipe: Recipe) -> None:
    """Raise a :class:`CostlyError` if "auto" neither transforms these jumps nor bridges them."""
    bridged = choose(measured, recipe, AFFORDABLE).treatment == "bridge"
    (place, attraction), dt = measured.steepest(), measured.probes.dt
    if found.live and not (bridged or measured.noise_jumps) and is_steep(attraction, dt):
        sticks = attraction > 0
        warning = f"{long_step(place, attraction, dt)} {recipe.no_bridge}" * sticks
        if sticks or math.isinf(attraction):
            raise CostlyError(why_steep(place, attraction, dt), warning)
    if reason := _objection(found, finder, measured, bridged):
        raise CostlyError(reason)


def _objection(found: Examination, finder: Finder, measured: Jumps, bridged: bool) -> str:
    if not found.live:  # the only other way is to leave them in
        if found.seen_at and measured.is_empty and not measured.untreated:
            return "the search could not place it"
        varying = [each.place for each in measured.surfaces if not (each.uniform or bridged)]
        return f"a map for {listed(varying)} would cost many calls a step" if varying else ""
    if finder.untied:
        return "some of its jumps could not be tied to a surface"
    if reason := why_not_bridge(measured) if bridged else why_not_transform(measured):
        return reason
    flat = any(found.evidence[key].plateau for key in found.live)
    if (found.proven or flat) and measured.is_empty:
        return "its jumps are too small or too brief to be measured"
    silent = any(not found.evidence[key].jumps for key in found.live)
    if silent and measured.continuous_at and found.record.switches_in_time:
        return "a jump may be on too briefly to be measured"
    return ""


def _stays_stratonovich(found: Examination, recipe: Recipe) -> bool:
    return found.probes.model.stratonovich and found.noise_at is not None and not recipe.skews


def _moves_unseen(found: Examination) -> bool:
    """Whether a switch moves with a trained tensor that reaches it as a number, by ``item()``."""
    record, trials = found.record, found.trials
    if not (record.reads_trained and torch.is_grad_enabled()) or record.maps:
        return False
    y, trained = found.probes.native(trials.starts), found.equation.parameters()
    for site in (record.sites[key] for key in found.live):
        if (switch := replay(found.equation, site.t, y, site.key)) is None:
            continue
        tied = {id(leaf) for leaf in leaves_of([switch])}
        loose = jitters(x for x in trained if x.is_leaf and id(x) not in tied)
        with found.equation.preserve_state(loose):
            moved = replay(found.equation, site.t, y, site.key)
        if moved is not None and not torch.equal(moved.nan_to_num(), switch.nan_to_num()):
            return True
    return False


def all_found(treated: Treated) -> bool:
    """Whether the search found just the jumps that were declared."""
    found = treated.discovered
    with treated.probes.budget.waived():
        return found is not None and not treated.untreated and not found.lacks(treated.measured)


def parameters_behind(measured: Jumps) -> list[Tensor]:
    """The leaves that the places of the jumps depend on."""
    if not torch.is_grad_enabled():
        return []
    probes, threshold_limits = measured.probes, measured.threshold_limits
    places = (
        [measured.points.at]
        if threshold_limits is not None and threshold_limits.jumps.any()
        else []
    )
    for found in measured.surfaces:
        point = probes.native(found.point)
        places.append(found.switching_function(point).value(found.t, point))
    return leaves_of(places)
