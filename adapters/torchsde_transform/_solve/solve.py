"""The driver of one call of ``sdeint`` or ``sdeint_adjoint``.

A call has four stages:

1. Check the arguments.
2. *Examine* the model. A call of the drift is recorded to list its *switches*, the operations such
   as comparisons at which it may jump. Each switch is then tested at trial states.
3. *Treat* the jumps that were found, which gives a :class:`Dynamics` object for torchsde.
4. Solve. If the tests left a switch undecided, test it again on states from the real paths. If it
   jumps there, treat that jump too and solve again with the same noise.
"""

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
from .remembering import KnownModel, known_of
from .sampling import Sampler
from .stepped import SteppedDynamics

_USE_EULER = 'method="euler" with fixed steps takes the bridge, which suits any step.'
"""The advice that is added to messages about a step or a method that does not suit the model."""


class Solve:
    """One call of a solver. The constructor checks the arguments and treats the model's jumps, and
    :meth:`run` then solves.

    Attributes:
        known: What earlier calls have found out about this model. Only solves with ``compile=True``
            use this cache.
    """

    def __init__(
        self,
        sde: SDE,
        y0: ArrayLike,
        ts: ArrayLike,
        options: SolverOptions,
        treatment_options: TreatmentOptions,
    ) -> None:
        jumps, bm = treatment_options.jumps, options.bm
        dt = positive_number("dt", options.dt)
        treatment, kappa = read_treatment(
            treatment_options.treatment, jumps, treatment_options.kappa, smooths=True
        )
        interruptions = Interruptions.of(treatment_options.events, treatment_options.stop)
        # Complex and half-precision states cannot be treated. Accept them only if the user has not
        # explicitly asked for anything that needs a treatment.
        any_dtype = not (declares_any(jumps) or interruptions) and treatment_options.reflect is None
        self._y0 = y0 = read_start(y0, sde, bm, any_dtype)
        grid = read_times("ts", ts, dt)
        self._options = replace(options, dt=dt)
        _check_arguments(sde, y0, grid, self._options)

        equation = Equation(sde, y0, ts, options.names, None if bm is None else bm.shape[-1])
        solver = solver_of(options, equation, effect_of(treatment_options.reflect, interruptions))
        if treatment == "bridge" and not solver.whole_steps:
            raise ValueError(f'treatment="bridge" has to see each step\'s noise. Only {_USE_EULER}')
        request = Request(treatment, kappa, solver, _USE_EULER)
        request.check_effects(
            treatment_options.reflect, interruptions, 'method="euler" with fixed steps'
        )
        equation.walls = read_walls(treatment_options.reflect, y0)
        equation.interruptions = interruptions
        equation.whole_batch = True
        self._preparation = Preparation(equation, dt, (grid[0], grid[-1]), request, jumps)

        self._branches_on_time = False  # whether the model has a Python branch on the time
        self._dynamics: Dynamics | None = None  # None if the model needs no examination
        self.known = KnownModel()
        if equation.acts_within_steps or not is_off(jumps):
            if treatment_options.compile and not options.logqp:
                self._dynamics = self._with_cache(self._preparation, self._examine_and_treat)
            else:
                self._dynamics = self._examine_and_treat()
        if self._dynamics and (message := self._dynamics.warning()):
            warn(message)

        needs_extra_draws = isinstance(self._dynamics, SteppedDynamics) and self._dynamics.is_random
        if bm is not None and treatment_options.seed is not None and not needs_extra_draws:
            raise ValueError(
                "Both bm= and seed= were given, but bm fixes the noise. Drop one of them."
            )
        given_seed = entropy_of(bm) if treatment_options.seed is None else treatment_options.seed
        typed_times = ts if isinstance(ts, Tensor) else torch.from_numpy(grid).to(y0.real)
        seed = functools.cache(lambda: read_seed(given_seed))
        self._planner = Planner(
            equation, y0, grid, typed_times, self._options, seed, treatment_options.compile
        )

    def untreated_dynamics(self) -> Dynamics:
        """Return a model that needs no treatment as a :class:`Dynamics` object.

        torchsde could solve such a model directly, but the compiled kernel needs this form.
        """
        preparation = replace(self._preparation, jumps=[])
        y0 = self._y0

        def examine() -> Dynamics:
            with _examining(preparation.equation):
                return preparation.treat(preparation.examine(y0, preparation.record(y0)))

        dynamics = self._with_cache(preparation, examine)
        assert dynamics is not None
        return dynamics

    def _with_cache(
        self, preparation: Preparation, examine: Callable[[], Dynamics | None]
    ) -> Dynamics | None:
        """Return the result of ``examine``, or an equivalent that reuses an earlier examination."""
        equation, y0 = preparation.equation, self._y0
        # The cache key must be equal in every call, so clear the fields that are not: the walls are
        # a new object each time, and the examination fills in the number of channels.
        key_equation = copy.copy(equation)
        key_equation.walls = key_equation.channels = None
        settings = "solver", torch.is_grad_enabled()
        key_preparation = replace(preparation, equation=key_equation)
        known, _ = known_of(key_preparation, equation.walls, y0, settings)
        if equation.interruptions:  # A cached result would contain an earlier call's events.
            known = KnownModel()
        with autograd_available(), outside_checkpoint():
            dynamics = known.measured_again(preparation, y0)
        self.known = known
        if dynamics is None and (dynamics := examine()) is not None:
            known.remember(preparation, dynamics)
        if dynamics and dynamics.finder:
            self._branches_on_time = dynamics.finder.examination.record.time.branches
        return dynamics

    def behaviour(self, dynamics: Dynamics | None = None) -> Behaviour:
        """Return whether the model keeps state between calls or draws random numbers.

        The answer comes from the examination behind ``dynamics``, or behind this solve's own
        dynamics by default. The model is called again only if it branches on the time, or if a
        trial call changed it. A model that was never examined, as with ``jumps=[]``, is assumed to
        do neither.
        """
        preparation, equation = self._preparation, self._preparation.equation
        dynamics = dynamics or self._dynamics
        finder = dynamics.finder if dynamics else None
        behaviour = finder.examination.behaviour if finder else Behaviour()
        if not behaviour.is_pure or not (self._branches_on_time or equation.changes_in_calls):
            return behaviour
        with _examining(equation):
            probes = probes_for(equation, self._y0, preparation.dt, preparation.span)
            return observe(probes, every_step=self._branches_on_time)

    def run(self, run_plan: Callable[[Plan, bool], tuple[Any, ...]], adjoint: bool) -> Any:
        """Solve the SDE, and return the paths or a tuple that starts with the paths.

        If the paths reach a jump that the tests before the solve had missed, that jump is treated
        too, and the SDE is solved again with the same noise.

        Args:
            run_plan: The function that carries out a plan. Its second argument says whether to show
                a progress bar.
            adjoint: Whether the caller is ``sdeint_adjoint``. It passes False for a model that
                keeps state or draws random numbers, which gets ordinary backpropagation.
        """
        preparation, dynamics = self._preparation, self._dynamics
        # A treatment with no limit on its cost may be slow, so its solve shows a progress bar.
        shows_progress = preparation.request.wanted(preparation.jumps).at_any_cost

        def solve(
            dynamics: Dynamics | None, samples_states: bool
        ) -> tuple[tuple[Any, ...], Sampler | None]:
            def attempt(interruptions: Interruptions) -> tuple[tuple[Any, ...], Sampler | None]:
                with_slots = dynamics.with_slots(interruptions) if dynamics else None
                sampler = Sampler(dynamics.treated.probes) if dynamics and samples_states else None
                return run_plan(self._plan(with_slots, sampler, adjoint), shows_progress), sampler

            # A step has a fixed number of slots for events. If more events occur in one step, the
            # attempt is repeated with more slots.
            return with_enough_slots(preparation.equation.interruptions, attempt)

        results, sampler = solve(dynamics, dynamics is not None and dynamics.is_watched)
        visits = sampler.visits() if sampler else None
        if visits and (revised := self._revised_dynamics(visits)):
            del results  # Free the first solve's memory before the second solve.
            self.known = KnownModel()
            results, _ = solve(revised, samples_states=False)
        return results if len(results) > 1 else results[0]

    def _plan(self, dynamics: Dynamics | None, sampler: Sampler | None, adjoint: bool) -> Plan:
        """Choose the method, and plan a solve of the treated SDE or of the unchanged model."""
        needs_ito_form = False
        if dynamics and dynamics.finder:
            needs_ito_form = self._preparation.needs_ito_form(dynamics.finder.examination.record)
        treated = None
        if dynamics and (dynamics.treated.changes_model or needs_ito_form):
            treated = dynamics
        equation, solver = self._preparation.equation, self._preparation.request.solver
        if dynamics and not treated and dynamics.missed_times:
            # `dynamics` normally warns in the first step, but here torchsde will not call it.
            dynamics.warn_of_gradients()
        treated, method = method_for(treated, equation, self._options, solver, needs_ito_form)
        return self._planner.plan(treated, method, sampler, adjoint)

    def _examine_and_treat(self) -> Dynamics | None:
        """Return the treated SDE, or None if the model needs no treatment or cannot be treated."""
        preparation, y0 = self._preparation, self._y0
        equation = preparation.equation
        logqp_preparation = self._log_ratio_preparation()
        with _examining(equation):
            record = (
                logqp_preparation.record(padded(y0))
                if logqp_preparation
                else preparation.record(y0)
            )
            self._branches_on_time = record.time.branches
            if not declares_any(preparation.jumps) and preparation.needs_nothing(y0, record):
                return None
            if y0.dtype not in (torch.float32, torch.float64):
                reason = f"jumps cannot be treated in {y0.dtype}. Use real float32 or float64"
                _warn_of_untreated_switches(record, reason)
                return None
            try:
                if logqp_preparation is None:
                    return self._treat(preparation.examine(y0, record), None)
                examination = preparation.examine(y0, preparation.record(y0))
                return self._treat(examination, logqp_preparation.examine(padded(y0), record))
            except HiddenValuesError:
                if (
                    preparation.request.wanted(preparation.jumps).at_any_cost
                    or equation.acts_within_steps
                ):
                    raise
                reason = "torch.func.vmap hides its values. Use the rows of one batch"
                _warn_of_untreated_switches(record, reason)
                return None

    def _revised_dynamics(self, visits: Visits) -> Dynamics | None:
        """Test the model at the states that a solve visited.

        Return a new treated SDE if that reveals more jumps to treat, and otherwise None.
        """
        preparation, original = self._preparation, self._dynamics
        assert original is not None
        with _examining(preparation.equation):
            if (examination := preparation.second_look(original, visits)) is None:
                return None
            logqp_examination = None
            if logqp_preparation := self._log_ratio_preparation():
                start = padded(self._y0)
                states = np.pad(visits.states, [(0, 0), (0, 0), (0, 1)])
                logqp_examination = logqp_preparation.examine(
                    start, logqp_preparation.record(start)
                )
                logqp_examination = logqp_examination.again(
                    Surprise(visits._replace(states=states))
                )
            revised = self._treat(examination, logqp_examination)
            treats_more = revised.treated.treats_more_than(original.treated)
        if (message := revised.treated.warning()) and message != original.treated.warning():
            warn(message)
        return revised if treats_more else None

    def _treat(self, examination: Examination, logqp_examination: Examination | None) -> Dynamics:
        """Build the treated SDE. ``logqp_examination`` covers the drift and the ``logqp`` term."""
        dynamics = self._preparation.treat(examination, with_log_ratio=logqp_examination)
        dynamics.carries_log_ratio |= self._options.logqp and isinstance(dynamics, SteppedDynamics)
        dynamics.branches = (logqp_examination or examination).record.branches
        return dynamics

    def _log_ratio_preparation(self) -> Preparation | None:
        """Return a preparation for the model with its ``logqp`` term as an extra coordinate.

        The term's integrand can jump too. Return None if there is no such term, or if the arguments
        rule out smoothing it.
        """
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
    """Set up the context for examining a model.

    Inside it, calls go to a copy of the model, and autograd works even if the caller is in
    ``inference_mode`` or ``torch.utils.checkpoint``.
    """
    with autograd_available(), outside_checkpoint(), equation.preserve_state():
        yield


def _check_arguments(sde: SDE, y0: Tensor, grid: np.ndarray, options: SolverOptions) -> None:
    """Raise an error for an SDE that is already wrapped, or an unusable size, step or method."""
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


def _warn_of_untreated_switches(record: DriftRecord, reason: str) -> None:
    """Warn that jumps are left untreated for this ``reason``, if the drift has any switches."""
    if record.sites:
        warn(
            f"The drift may jump at its {next(iter(record.sites.values())).place}, but {reason}, "
            "or pass jumps=[]. Any jump is left in, and gradients through it are wrong."
        )
