"""Find and treat the jumps of a torch model, for ``simulate`` and ``expectation``.

To *examine* a model is to test it at trial states, in order to find its jumps and to see whether it
keeps state or draws random numbers. To *treat* it is to apply a remedy for the jumps, such as a
change of variables. Examining takes longer than a small solve, so its results are reused between
calls where possible, as in a training loop.
"""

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
"""The batch size with which a model is examined when all paths have the same start."""


@dataclass(frozen=True)
class Job:
    """The arguments of ``simulate`` or ``expectation`` that determine how the model is prepared."""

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
        """Whether to warn where backpropagation is wrong.

        ``expectation``, which is marked by ``request.any_step``, uses finite differences instead.
        """
        return self.differentiates and not self.request.any_step

    def warning(self, dynamics: Dynamics) -> str:
        """Return the warning about the treatment of the jumps, or "" if there is none."""
        return dynamics.treated.warning(backpropagates=not self.request.any_step)


def prepare(job: Job, start: Tensor, paths: int) -> EnsembleModel:
    """Return the treated model for ``paths`` paths from ``start``, (1, d) or (paths, d)."""
    refuse_other_modes()
    job.request.check_effects(job.reflect, job.interruptions, "simulate")
    start = start.detach()
    walls = read_walls(job.reflect, start)
    equation = Equation(job.sde, start, job.ts, job.names, None)
    equation.interruptions = job.interruptions
    preparation = _preparation(job, equation)
    settings = job.differentiates, job.interruptions.events, paths
    cached, tensors = known_of(preparation, walls, start, settings)

    # Reuse the last call's treatment if the tensors and the start are unchanged. Otherwise measure
    # the known jumps again, and only if that is impossible examine the model afresh. The cache has
    # a `finder` only if what it found about the jumps holds for all values of the trained tensors.
    needs_all_rows = cached.finder is None or cached.finder.examination.probes.model.fixed_rows
    y0 = start.expand(paths if needs_all_rows or len(start) > 1 else min(paths, TRIAL_ROWS), -1)
    # `values` identifies the trained tensors and, in its last entry, the start.
    values = [(id(tensor), version_of(tensor), to_numpy(tensor).tobytes()) for tensor in tensors]
    values.append((0, 0, to_numpy(start).tobytes() if start.is_cpu else b""))
    dynamics = cached.last.dynamics if cached.last and cached.last.values == values else None
    dynamics = dynamics or cached.measured_again(preparation, y0)
    if dynamics is None:
        equation.walls = walls
        if len(start) < paths:  # a few rows are enough, unless the model needs its whole batch
            with contextlib.suppress(RuntimeError, ValueError):
                dynamics = _examine_and_treat(
                    job, copy.copy(equation), start.expand(TRIAL_ROWS, -1)
                )
        if dynamics is None or dynamics.treated.probes.model.fixed_rows:
            dynamics = _examine_and_treat(job, equation, start.expand(paths, -1))
        cached.remember(preparation, dynamics)

    are_leaves = all(tensor.is_leaf and not tensor._backward_hooks for tensor in tensors)
    can_be_reused = cached.finder is not None and (are_leaves or not job.differentiates)
    cached.last = LastCall(values, tensors, dynamics) if can_be_reused else None
    if dynamics.equation.copies_state:
        raise ValueError(WRITES_STATE)
    if message := job.warning(dynamics):
        warn(message)
    ensemble_model = _ensemble_model(job, dynamics, shares_graph=cached.last is not None)
    if job.warns_of_gradients:
        cached.warn_of_gradients(dynamics, ensemble_model.builder)
    return ensemble_model


def _preparation(job: Job, equation: Equation) -> Preparation:
    return Preparation(equation, job.dt, job.span, job.request, job.jumps)


def _examine_and_treat(job: Job, equation: Equation, y0: Tensor) -> Dynamics:
    preparation = _preparation(job, equation)
    with equation.preserve_state():
        return _treat(preparation, preparation.examine(y0, preparation.record(y0)))


def _treat(preparation: Preparation, examination: Examination) -> Dynamics:
    dynamics = preparation.treat(examination)
    if not examination.behaviour.is_pure:
        dynamics.treated = for_separate_paths(dynamics.treated, examination)
    return dynamics


def _ensemble_model(job: Job, dynamics: Dynamics, shares_graph: bool) -> EnsembleModel:
    """Wrap the treated ``dynamics`` in the object that the core solves."""
    assert dynamics.finder is not None
    examination = dynamics.finder.examination
    first_treatment = dynamics.treated

    def revised(visits: Visits) -> EnsembleModel | None:
        """Return a new model if the visited states reveal more jumps to treat, or else None."""
        preparation = _preparation(job, examination.equation)
        with examination.equation.preserve_state():
            if (new_examination := preparation.second_look(dynamics, visits.finite())) is None:
                return None
            new_dynamics = _treat(preparation, new_examination)
            must_solve_again = new_dynamics.treated.treats_more_than(first_treatment)
        if (message := job.warning(new_dynamics)) and message != job.warning(dynamics):
            warn(message)
        if not must_solve_again:
            return None
        ensemble_model = _ensemble_model(job, new_dynamics, shares_graph=False)
        if job.warns_of_gradients:
            new_dynamics.warn_of_gradients(ensemble_model.builder)
        return ensemble_model

    host = TorchHost(dynamics, job.differentiates, shares_graph)
    return EnsembleModel(
        treated=first_treatment,
        request=job.request,
        host=host,
        cost=100.0,
        matched_to=dynamics.matched_to,
        behaviour=examination.behaviour,
        interruptions=job.interruptions,
        revised=revised if dynamics.is_watched else None,
    )
