"""A call of ``sdeint`` or ``sdeint_adjoint``: treat the model, solve, and check the solve."""

from __future__ import annotations

import contextlib
import copy
import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from sde_transform_plugin._interface import (
    Behaviour,
    HiddenValuesError,
    Interruptions,
    Request,
    Surprise,
    Visits,
    check_output_size,
    check_step_count,
    declares_any,
    effect_of,
    is_auto,
    is_off,
    observe,
    positive_number,
    read_times,
    read_treatment,
    read_walls,
    warn,
    with_enough_slots,
)

from .._model.equation import Equation
from .._model.log_ratio import padded, with_log_ratio
from .._model.starts import read_start
from .._switches.examine import Examination
from .._switches.probing import probes_for
from .._switches.record import DriftRecord
from .brownian import entropy_of, read_seed
from .derivatives import outside_checkpoint
from .dynamics import Dynamics
from .methods import ITO_METHODS, STRATONOVICH_METHODS, method_for, solver_of
from .options import SDE, SolverOptions, TreatmentOptions
from .plan import Plan, Planner, autograd_available
from .prepare import Preparation
from .remembering import Known, known_of
from .sampling import Sampler
from .stepped import SteppedDynamics

_USE_EULER = 'method="euler" with fixed steps takes the bridge, which suits any step.'


class Solve:
    """Checks the arguments, which are torchsde's ``options`` and ``ours``, and treats the model.

    Attributes:
        known: What is remembered of the model between calls. Only compiled solves use that.
    """

    def __init__(
        self, sde: SDE, y0: ArrayLike, ts: ArrayLike, options: SolverOptions, ours: TreatmentOptions
    ) -> None:
        jumps, bm, dt = ours.jumps, options.bm, positive_number("dt", options.dt)
        treatment, kappa = read_treatment(ours.treatment, jumps, ours.kappa, smooths=True)
        interruptions = Interruptions.of(ours.events, ours.stop)
        plain = not (declares_any(jumps) or interruptions) and ours.reflect is None
        self._y0 = y0 = read_start(y0, sde, bm, plain)
        grid, self._options = read_times("ts", ts, dt), replace(options, dt=dt)
        _check(sde, y0, grid, self._options)

        equation = Equation(sde, y0, ts, options.names, None if bm is None else bm.shape[-1])
        solver = solver_of(options, equation, effect_of(ours.reflect, interruptions))
        if treatment == "bridge" and not solver.whole_steps:
            raise ValueError(f'treatment="bridge" has to see each step\'s noise. Only {_USE_EULER}')
        request = Request(treatment, kappa, solver, _USE_EULER)
        request.check_effects(ours.reflect, interruptions, 'method="euler" with fixed steps')
        equation.walls, equation.interruptions = read_walls(ours.reflect, y0), interruptions
        equation.whole_batch = True
        self._preparation = Preparation(equation, dt, (grid[0], grid[-1]), request, jumps)
        self._times_matter = False  # whether Python branches on the time
        self._dynamics, self.known = None, Known()
        if equation.acts_within_steps or not is_off(jumps):
            remembers = ours.compile and not options.logqp
            first = self._first
            self._dynamics = self._remembered(self._preparation, first) if remembers else first()
        if self._dynamics and (message := self._dynamics.warning()):
            warn(message)

        is_random = isinstance(self._dynamics, SteppedDynamics) and self._dynamics.is_random
        if bm is not None and ours.seed is not None and not is_random:
            raise ValueError(
                "Both bm= and seed= were given, but bm fixes the noise. Drop one of them."
            )
        given = entropy_of(bm) if ours.seed is None else ours.seed
        typed = ts if isinstance(ts, Tensor) else torch.from_numpy(grid).to(y0.real)
        seed = functools.cache(lambda: read_seed(given))
        self._planner = Planner(equation, y0, grid, typed, self._options, seed, ours.compile)

    def untreated_dynamics(self) -> Dynamics:
        """For a model that torchsde would solve as it is, what the kernel has to know of it."""
        preparation, y0 = replace(self._preparation, jumps=[]), self._y0

        def examine() -> Dynamics:
            with _examining(preparation.equation):
                return preparation.treat(preparation.examine(y0, preparation.record(y0)))

        dynamics = self._remembered(preparation, examine)
        assert dynamics is not None
        return dynamics

    def _remembered(
        self, preparation: Preparation, examine: Callable[[], Dynamics | None]
    ) -> Dynamics | None:
        """What ``examine`` gives, but sooner if an earlier call has examined the same model."""
        equation, y0 = preparation.equation, self._y0
        bare = copy.copy(equation)  # without what an examination has learnt, or a call has made
        bare.walls = bare.channels = None
        settings = "solver", torch.is_grad_enabled()
        known, _ = known_of(replace(preparation, equation=bare), equation.walls, y0, settings)
        if equation.interruptions:  # remembered dynamics would have an earlier call's events
            known = Known()
        with autograd_available(), outside_checkpoint():
            dynamics = known.measured_again(preparation, y0)
        self.known = known
        if dynamics is None and (dynamics := examine()) is not None:
            known.remember(preparation, dynamics)
        if dynamics and dynamics.finder:
            self._times_matter = dynamics.finder.examination.record.time.branches
        return dynamics

    def behaviour(self, dynamics: Dynamics | None = None) -> Behaviour:
        """Whether the model keeps state or draws random numbers, by what is known of any
        ``dynamics``. With jumps=[] and none of those, the model is not examined."""
        preparation, equation = self._preparation, self._preparation.equation
        finder = (own := dynamics or self._dynamics) and own.finder
        known = finder.examination.behaviour if finder else None
        if (known and not known.is_pure) or not (self._times_matter or equation.changes_in_calls):
            return known or Behaviour()
        with _examining(equation):
            probes = probes_for(equation, self._y0, preparation.dt, preparation.span)
            return observe(probes, every_step=self._times_matter)

    def run(self, run: Callable[[Plan, bool], tuple[Any, ...]], adjoint: bool) -> Any:
        """The result of ``run``, which also gets whether to show progress.

        If the paths cross a jump that no trial had shown, that jump is treated too, and they are
        solved again on the same noise.
        """
        preparation, dynamics = self._preparation, self._dynamics
        shows_progress = preparation.request.wanted(preparation.jumps).at_any_cost

        def solved(own: Dynamics | None, watches: bool) -> tuple[tuple[Any, ...], Sampler | None]:
            def attempt(interruptions: Interruptions) -> tuple[tuple[Any, ...], Sampler | None]:
                ready = own and own.with_slots(interruptions)
                sampler = Sampler(own.treated.probes) if own and watches else None
                return run(self._plan(ready, sampler, adjoint), shows_progress), sampler

            return with_enough_slots(preparation.equation.interruptions, attempt)

        results, sampler = solved(dynamics, dynamics is not None and dynamics.is_watched)
        if sampler and (visits := sampler.visits()) and (second := self._revised(visits)):
            del results
            self.known = Known()
            results = solved(second, False)[0]
        return results if len(results) > 1 else results[0]

    def _plan(self, dynamics: Dynamics | None, sampler: Sampler | None, adjoint: bool) -> Plan:
        record = dynamics and dynamics.finder and dynamics.finder.examination.record
        needs_ito_form = bool(record and self._preparation.needs_ito_form(record))
        treated = (
            dynamics if dynamics and (dynamics.treated.changes_model or needs_ito_form) else None
        )
        equation, solver = self._preparation.equation, self._preparation.request.solver
        if dynamics and not treated and dynamics.missed_times:  # no step of ours would warn
            dynamics.warn_of_gradients()
        treated, method = method_for(treated, equation, self._options, solver, needs_ito_form)
        return self._planner.plan(treated, method, sampler, adjoint)

    def _first(self) -> Dynamics | None:
        """None if there is nothing to examine."""
        preparation, y0 = self._preparation, self._y0
        equation, joint = preparation.equation, self._with_log_ratio()
        with _examining(equation):
            record = joint.record(padded(y0)) if joint else preparation.record(y0)
            self._times_matter = record.time.branches
            if not declares_any(preparation.jumps) and preparation.needs_nothing(y0, record):
                return None
            if y0.dtype not in (torch.float32, torch.float64):
                reason = f"jumps cannot be treated in {y0.dtype}. Use real float32 or float64"
                _warn_of_sites(record, reason)
                return None
            try:
                if joint is None:
                    return self._treated(preparation.examine(y0, record), None)
                own = preparation.examine(y0, preparation.record(y0))
                return self._treated(own, joint.examine(padded(y0), record))
            except HiddenValuesError:
                if (
                    preparation.request.wanted(preparation.jumps).at_any_cost
                    or equation.acts_within_steps
                ):
                    raise
                reason = "torch.func.vmap hides its values. Use the rows of one batch"
                _warn_of_sites(record, reason)
                return None

    def _revised(self, visits: Visits) -> Dynamics | None:
        preparation, first = self._preparation, self._dynamics
        assert first is not None
        with _examining(preparation.equation):
            if (examination := preparation.second_look(first, visits)) is None:
                return None
            joint = None
            if with_term := self._with_log_ratio():
                start = padded(self._y0)
                states = np.pad(visits.states, [(0, 0), (0, 0), (0, 1)])
                joint = with_term.examine(start, with_term.record(start))
                joint = joint.again(Surprise(visits._replace(states=states)))
            second = self._treated(examination, joint)
            repeats = second.treated.treats_more_than(first.treated)
        if (message := second.treated.warning()) and message != first.treated.warning():
            warn(message)
        return second if repeats else None

    def _treated(self, examination: Examination, joint: Examination | None) -> Dynamics:
        dynamics = self._preparation.treat(examination, with_log_ratio=joint)
        dynamics.carries_log_ratio |= self._options.logqp and isinstance(dynamics, SteppedDynamics)
        dynamics.branches = (joint or examination).record.branches
        return dynamics

    def _with_log_ratio(self) -> Preparation | None:
        """The preparation of the drift with its ``logqp`` term, if that may need smoothing."""
        preparation, equation = self._preparation, self._preparation.equation
        treatment = preparation.request.treatment
        may_smooth = treatment == "smooth" or (treatment == "auto" and is_auto(preparation.jumps))
        if (
            self._options.logqp
            and may_smooth
            and "h" in equation.methods
            and not equation.acts_within_steps
        ):
            return replace(preparation, equation=with_log_ratio(equation))
        return None


@contextlib.contextmanager
def _examining(equation: Equation) -> Iterator[None]:
    """Meanwhile calls go to a copy of the model, and may be differentiated."""
    with autograd_available(), outside_checkpoint(), equation.preserve_state():
        yield


def _check(sde: SDE, y0: Tensor, grid: np.ndarray, options: SolverOptions) -> None:
    if getattr(type(sde), "_is_transformed", False):
        raise TypeError(
            "This SDE is transformed already. Pass the original model, wrapped.sde, or solve the "
            "wrapper with torchsde.sdeint."
        )
    check_output_size((len(grid), *y0.shape), "Ask for fewer times in ts, or fewer paths at once.")
    if (grid + options.dt == grid).any():
        raise ValueError(
            f"dt={options.dt:g} is too small to advance from t={grid[-1]:g}. Use a larger dt."
        )
    if not options.adaptive:
        check_step_count((grid[-1] - grid[0]) / options.dt, options.dt)
    methods = [*ITO_METHODS, *STRATONOVICH_METHODS]
    if options.method not in (None, *methods):
        raise ValueError(f"method must be one of {methods}, got {options.method!r}.")


def _warn_of_sites(record: DriftRecord, reason: str) -> None:
    if record.sites:
        warn(
            f"The drift may jump at its {next(iter(record.sites.values())).place}, but {reason}, "
            "or pass jumps=[]. Any jump is left in, and gradients through it are wrong."
        )
