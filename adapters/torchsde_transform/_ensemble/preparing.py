"""Treating a torch model for an ensemble. What its code alone shows is found out once."""

from __future__ import annotations

import contextlib
import copy
from dataclasses import dataclass, replace

from numpy.typing import ArrayLike
from torch import Tensor

from sde_transform_plugin._interface import (
    WRITES_STATE,
    Cache,
    EnsembleModel,
    Interruptions,
    JumpsArgument,
    ReflectArgument,
    Request,
    Same,
    Visits,
    is_off,
    needs_grad,
    read_walls,
    to_numpy,
    warn,
)

from .._model.equation import Equation
from .._model.graph import version_of
from .._solve.blind_spots import warn_of
from .._solve.derivatives import refuse_other_modes
from .._solve.dynamics import Dynamics
from .._solve.options import SDE
from .._solve.prepare import Preparation
from .._switches.examine import Examination, budget_for, with_trial_states
from .._switches.finder import Finder
from .._switches.probing import probes_for
from .._trace.inputs import TorchFingerprint
from .host import TorchHost
from .rows import for_separate_paths

TRIAL_ROWS = 5


@dataclass(frozen=True)
class Job:
    """An ensemble's arguments, apart from its start."""

    sde: SDE
    ts: ArrayLike
    dt: float
    span: tuple[float, float]
    jumps: JumpsArgument
    request: Request
    names: dict[str, str] | None
    reflect: ReflectArgument
    interruptions: Interruptions
    differentiates: bool

    @property
    def warns_of_gradients(self) -> bool:
        """An estimate, which takes any step, turns to differences instead."""
        return self.differentiates and not self.request.any_step

    def warning(self, dynamics: Dynamics) -> str:
        return dynamics.treated.warning(backpropagates=not self.request.any_step)


@dataclass
class _Known:
    """What is known of a model for as long as only its trained values change.

    Attributes:
        finder: One whose sites and shapes hold for any trained values and starts.
        quiet: Whether its treatment is known to have no fault in its gradients.
        last: The trained values and starts of the last call, their tensors, and its dynamics.
    """

    finder: Finder | None = None
    quiet: bool = False
    last: tuple[object, list[Tensor], Dynamics] | None = None

    def again(self, job: Job, y0: Tensor) -> Dynamics | None:
        """The jumps are measured afresh. None if they now call for smoothing."""
        if self.finder is None:
            return None
        old = self.finder.examination
        with old.equation.preserve_state():
            probes = probes_for(old.equation, y0, job.dt, job.span)
            model = replace(old.probes.model, start=probes.model.start)
            budget = budget_for(old.record, y0, job.dt, job.span)
            probes = replace(probes, model=model, budget=budget, most_rows=old.probes.most_rows)
            examination = old.with_probes(with_trial_states(probes, old.record))
            budget.note_jump()
            dynamics = _preparation(job, old.equation).treat(examination, self.finder.drift)
        return None if dynamics.treated.choice.treatment == "smooth" else dynamics


examinations: Cache[_Known] = Cache(4)


def prepare(job: Job, start: Tensor, paths: int) -> EnsembleModel:
    refuse_other_modes()
    job.request.check_effects(job.reflect, job.interruptions, "simulate")
    start, walls = start.detach(), read_walls(job.reflect, start.detach())
    equation = Equation(job.sde, start, job.ts, job.names, None)
    equation.interruptions = job.interruptions
    settings = job.dt, job.span, job.request, job.differentiates, job.interruptions.events
    held = TorchFingerprint(equation, job.jumps, settings, start.shape, start.dtype, paths)
    places = (walls.low, walls.high) if walls else ()
    key = held.key, Same(job.sde), *(to_numpy(each).tobytes() for each in places)
    steady = held.knowable and start.is_cpu and not any(map(needs_grad, places))
    known = examinations.of(key if steady else None, _Known())

    whole = known.finder is None or known.finder.examination.probes.model.fixed_rows
    y0 = start.expand(paths if whole or len(start) > 1 else min(paths, TRIAL_ROWS), -1)
    values = [(id(x), version_of(x), to_numpy(x).tobytes()) for x in held.roots if steady]
    values.append((0, 0, to_numpy(start).tobytes() if steady else b""))
    dynamics = known.last[2] if known.last and known.last[0] == values else known.again(job, y0)
    if dynamics is None:
        equation.walls = walls
        if len(start) < paths:  # a few rows stand for all, unless the model needs every one
            with contextlib.suppress(RuntimeError, ValueError):
                dynamics = _examined(job, copy.copy(equation), start.expand(TRIAL_ROWS, -1))
        if dynamics is None or dynamics.treated.probes.model.fixed_rows:
            dynamics = _examined(job, equation, start.expand(paths, -1))
        known.finder, known.quiet = dynamics.finder if _lasts(job, dynamics) else None, False
    leaves = all(x.is_leaf and not x._backward_hooks for x in held.roots) or not job.differentiates
    known.last = (values, held.roots, dynamics) if leaves and known.finder else None
    if dynamics.equation.copies_state:
        raise ValueError(WRITES_STATE)
    if message := job.warning(dynamics):
        warn(message)
    ensemble_model = _ensemble_model(job, dynamics, shares_graph=known.last is not None)
    if job.warns_of_gradients:
        faults = [] if known.quiet else dynamics.gradient_faults()
        known.quiet = not (faults or known.finder is None or dynamics.treated.measured.surfaces)
        warn_of(faults, dynamics.blind_spots(ensemble_model.builder, in_estimate=False))
    return ensemble_model


def _preparation(job: Job, equation: Equation) -> Preparation:
    return Preparation(equation, job.dt, job.span, job.request, job.jumps)


def _examined(job: Job, equation: Equation, y0: Tensor) -> Dynamics:
    preparation = _preparation(job, equation)
    with equation.preserve_state():
        return _treated(preparation, preparation.examine(y0, preparation.record(y0)))


def _treated(preparation: Preparation, examination: Examination) -> Dynamics:
    dynamics = preparation.treat(examination)
    if not examination.behaviour.is_pure:
        dynamics.treated = for_separate_paths(dynamics.treated, examination)
    return dynamics


def _ensemble_model(job: Job, dynamics: Dynamics, shares_graph: bool) -> EnsembleModel:
    assert dynamics.finder is not None
    examination, first = dynamics.finder.examination, dynamics.treated

    def revised(visits: Visits) -> EnsembleModel | None:
        preparation = _preparation(job, examination.equation)
        with examination.equation.preserve_state():
            if (again := preparation.second_look(dynamics, visits.finite())) is None:
                return None
            second = _treated(preparation, again)
            repeats = second.treated.treats_more_than(first)
        if (message := job.warning(second)) and message != job.warning(dynamics):
            warn(message)
        if not repeats:
            return None
        ensemble_model = _ensemble_model(job, second, shares_graph=False)
        if job.warns_of_gradients:
            second.warn_of_gradients(ensemble_model.builder)
        return ensemble_model

    host = TorchHost(dynamics, job.differentiates, shares_graph)
    check = revised if dynamics.is_watched else None
    return EnsembleModel(
        first,
        job.request,
        host,
        100.0,
        dynamics.matched_to,
        examination.behaviour,
        job.interruptions,
        check,
    )


def _lasts(job: Job, dynamics: Dynamics) -> bool:
    """Whether no trial ruled anything out, since other values might have it jump."""
    finder, treated = dynamics.finder, dynamics.treated
    assert finder is not None
    examination, hidden = finder.examination, finder.examination.record.hidden
    if examination.trials.coupled or not examination.behaviour.is_pure:
        return False
    if hidden.opaque or hidden.python_saw_state or hidden.python_saw_trained:
        return False
    if is_off(job.jumps):
        return True
    sampled = examination.dismissed or hidden.doubtful or examination.record.noise.may_jump
    flat = finder.drift is None or (finder.drift.are_flat and not finder.drift.opaque)
    return flat and not (sampled or treated.drift.smoothed or treated.caveats.left_in)
