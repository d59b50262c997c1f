"""Re-exports everything that the adapters use from the core.

The adapters, ``torchsde_transform`` and ``sdeint_transform``, connect the core to those two
libraries. They import the core's private names only through this module, and through ``_trace`` for
running a model on symbols.

An adapter describes the user's equation as a :class:`Model`. It searches that model for jumps,
which gives :class:`Findings`, and passes these to :func:`treat`. The result is a :class:`Treated`
model, which the adapter offers in the form that its library expects.
"""

# ruff: noqa: F401, I001

# Reading arguments, and helpers for arrays and messages.
from . import _tolerances as tolerances
from ._arguments import (
    check_output_size,
    check_step_count,
    paths_of_starts,
    positive_number,
    read_span,
    read_times,
    rounding,
    whole_number,
)
from ._arrays import HiddenValuesError, like, needs_grad, new_result, quietly, to_numpy
from ._declarations import JumpsArgument, as_list, declares_any, is_auto, is_off
from ._display import Bar, Displayed, progress_bar
from ._errors import muted, require, warn
from ._events import EventsArgument, Interruptions, StopArgument
from ._types import Array, Time, TorchTensor
from ._walls import ReflectArgument, Walls, read_walls

# Describing a model, copying it, and telling when it has changed.
from ._copying import MOST_COPIED_VALUES, PACKAGES, Behaviour, Copier, Namespace
from ._fingerprint import Cache, Fingerprint, Same
from ._model import Coefficients, Field, Model, ModelCopy, as_matrix, kick
from ._switching import FlatSwitch, SwitchingFunction, are_parallel

# Finding a model's jumps. Most of these are building blocks for the torch adapter's own search.
from ._find.behaviour import observe, values_of, writes_state
from ._find.budget import Allowance, Budget
from ._find.by_trace import Traces, find_by_trace, quick_check
from ._find.by_value.search import search
from ._find.declared import Declaration, Thresholds, by_axis
from ._find.findings import (
    CURVED,
    OVER_BUDGET,
    UNCHECKED,
    UNPLACED,
    Findings,
    Unmeasured,
    Wanted,
    find_declared,
    impure,
    too_many,
)
from ._find.geometry import lies_on
from ._find.jump import (
    Jump,
    JumpPoint,
    attraction_of,
    changeover_step,
    is_steep,
    listed,
    step_that_would_do,
)
from ._find.measure import Jumps, measure
from ._find.modes import with_events, with_modes
from ._find.pilot import with_pilot
from ._find.probes import SAMPLED_PATHS, SAMPLED_TIMES, Probes, Visits, halves, trial_times
from ._find.roots import roots_along
from ._find.spot_check import spot_check
from ._find.watch import Surprise, Watch

# Choosing a treatment.
from ._policy.facts import clashing, decide
from ._policy.request import FACTORS, Request, effect_of, read_treatment
from ._policy.table import Choice, Solver, Treatment

# Building the treatment, and stepping with it.
from ._treat.apply import leave_alone, treat
from ._treat.blind_spots import BlindSpot, EventBlindSpots, of_jumps
from ._treat.bridge.build import build_bridge
from ._treat.bridge.step import Bridge
from ._treat.effects.barriers import Barrier
from ._treat.effects.interruptions import WRITES_BESIDE_EVENTS, EffectBuilder, with_enough_slots
from ._treat.effects.layout import summary_of
from ._treat.effects.step import Moment
from ._treat.paths import map_states
from ._treat.scheme import Scheme, usual_and_whole
from ._treat.smooth import (
    OPENING,
    QUARTER_TURN,
    Smoothed,
    blended_sign,
    probability_beyond,
    squared_width,
    width,
)
from ._treat.switch_times import SwitchTimes
from ._treat.transform.composition import ChangeOfVariables
from ._treat.transform.map import ItoFormula, arrays_in, rebuilt, with_model
from ._treat.transform.residual import sides
from ._treat.treated import DriftTreatment, Treated

# Ensembles and expectations.
from ._ensemble.backends import ArrayBackend
from ._ensemble.compiled_solve import CompiledSolve
from ._ensemble.differences import (
    USUAL_GUESS,
    Parameter,
    choose_stencil,
    error_of_width,
    rows_of,
    stderr_of,
    weighted_rows,
)
from ._ensemble.execution import ExecutorArgument, outputs_at
from ._ensemble.expectation import ExpectationKeywords, estimate, read_payoff
from ._ensemble.gradients import Gradients, Slopes
from ._ensemble.grid import Grid, read_paths
from ._ensemble.model import WRITES_STATE, EnsembleModel
from ._ensemble.multilevel import Level, Problem
from ._ensemble.payoffs import Payoff
from ._ensemble.programs import PATH, Program
from ._ensemble.scales import MEASURED_STEPS
from ._ensemble.simulate import Ensemble, Options, Simulation
from ._ensemble.tracing import Host, Reader, Trial
from ._kernel.random_numbers import Noise
from ._kernel.steps import Steps

# Results.
from ._results import stored
from ._results.make_report import make_report
from ._results.study import TRIAL_STEPS, FinalStates, applicable, run_study
