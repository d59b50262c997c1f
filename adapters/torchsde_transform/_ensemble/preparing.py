"""Treating a torch model for an ensemble."""

from __future__ import annotations

import contextlib
import copy
from dataclasses import dataclass

from numpy.typing import ArrayLike
from torch import Tensor

from sde_transform_plugin._interface import (
    WRITES_STATE,
    EnsembleModel,
    Interruptions,
    JumpsArgument,
    ReflectArgument,
    Request,
    Visits,
    read_walls,
    to_numpy,
    warn,
)

from .._model.equation import Equation
from .._model.graph import version_of
from .._solve.derivatives import refuse_other_modes
from .._solve.dynamics import Dynamics
from .._solve.options import SDE
from .._solve.prepare import Preparation
from .._solve.remembering import LastCall, known_of
from .._switches.examine import Examination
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


def prepare(job: Job, start: Tensor, paths: int) -> EnsembleModel:
    refuse_other_modes()
    job.request.check_effects(job.reflect, job.interruptions, "simulate")
    start, walls = start.detach(), read_walls(job.reflect, start.detach())
    equation = Equation(job.sde, start, job.ts, job.names, None)
    equation.interruptions = job.interruptions
    preparation = _preparation(job, equation)
    settings = job.differentiates, job.interruptions.events, paths
    known, roots = known_of(preparation, walls, start, settings)

    whole = known.finder is None or known.finder.examination.probes.model.fixed_rows
    y0 = start.expand(paths if whole or len(start) > 1 else min(paths, TRIAL_ROWS), -1)
    values = [(id(x), version_of(x), to_numpy(x).tobytes()) for x in roots]
    values.append((0, 0, to_numpy(start).tobytes() if start.is_cpu else b""))
    dynamics = known.last.dynamics if known.last and known.last.values == values else None
    dynamics = dynamics or known.measured_again(preparation, y0)
    if dynamics is None:
        equation.walls = walls
        if len(start) < paths:  # a few rows stand for all, unless the model needs every one
            with contextlib.suppress(RuntimeError, ValueError):
                dynamics = _examined(job, copy.copy(equation), start.expand(TRIAL_ROWS, -1))
        if dynamics is None or dynamics.treated.probes.model.fixed_rows:
            dynamics = _examined(job, equation, start.expand(paths, -1))
        known.remember(preparation, dynamics)
    are_leaves = all(x.is_leaf and not x._backward_hooks for x in roots)
    can_be_shared = known.finder is not None and (are_leaves or not job.differentiates)
    known.last = LastCall(values, roots, dynamics) if can_be_shared else None
    if dynamics.equation.copies_state:
        raise ValueError(WRITES_STATE)
    if message := job.warning(dynamics):
        warn(message)
    ensemble_model = _ensemble_model(job, dynamics, shares_graph=known.last is not None)
    if job.warns_of_gradients:
        known.warn_of_gradients(dynamics, ensemble_model.builder)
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
