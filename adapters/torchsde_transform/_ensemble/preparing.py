"""Treating a torch model for an ensemble. What cannot change in training is found out once."""

from __future__ import annotations

import contextlib
import copy
from dataclasses import dataclass, replace

from numpy.typing import ArrayLike
from torch import Tensor

from sde_transform_plugin._arrays import needs_grad, to_numpy
from sde_transform_plugin._declarations import JumpsArgument, is_off
from sde_transform_plugin._ensemble.model import WRITES_STATE, EnsembleModel
from sde_transform_plugin._errors import warn
from sde_transform_plugin._find.jump import is_steep
from sde_transform_plugin._fingerprint import Cache, Same
from sde_transform_plugin._treat.choice import AFFORDABLE, Choice, Recipe, check_walls
from sde_transform_plugin._walls import ReflectArgument, read_walls

from .._model.equation import Equation
from .._smooth.dynamics import SmoothedDynamics
from .._solve.dynamics import Dynamics
from .._solve.options import SDE
from .._solve.prepare import Preparation
from .._switches.examine import Examination
from .._switches.probing import probes_for
from .._trace.inputs import TorchFingerprint
from .host import TorchHost, is_traced

TRIAL_ROWS = 5
_MOST_SWITCHES = 8


@dataclass(frozen=True)
class Request:
    """An ensemble's arguments, apart from its start."""

    sde: SDE
    ts: ArrayLike
    dt: float
    span: tuple[float, float]
    jumps: JumpsArgument
    recipe: Recipe
    names: dict[str, str] | None
    reflect: ReflectArgument
    differentiates: bool


@dataclass
class _Known:
    """An examination that holds whatever the trained values are.

    Attributes:
        quiet: Whether its gradients are known to need no warning.
        last: The trained values and starts of the last call, their tensors, and its dynamics.
    """

    preparation: Preparation | None = None
    found: Examination | None = None
    quiet: bool = False
    last: tuple[object, list[Tensor], Dynamics] | None = None

    def again(self, y0: Tensor, jumps: JumpsArgument) -> Dynamics | None:
        """The jumps are measured afresh. None if they now call for smoothing."""
        if self.preparation is None or self.found is None:
            return None
        preparation, old = self.preparation, self.found.probes
        with preparation.equation.preserve_state():
            probes = probes_for(preparation.equation, y0, preparation.dt, preparation.span)
            model = replace(old.model, start=probes.model.start)
            probes = replace(probes, model=model, budget=old.budget.renewed())
            found = replace(self.found, trials=replace(self.found.trials, probes=probes))
            if is_off(jumps):
                return preparation.left_alone(probes)
            chosen = preparation.choose(found, jumps)
            return None if isinstance(chosen, Choice) else preparation.applied(chosen, found, jumps)


examinations: Cache[_Known] = Cache(4)


def prepare(request: Request, start: Tensor, paths: int) -> tuple[EnsembleModel, Dynamics]:
    check_walls(request.reflect, request.recipe, "simulate")
    start, walls = start.detach(), read_walls(request.reflect, start.detach())
    equation = Equation(request.sde, start, request.ts, request.names, None)
    settings = request.dt, request.span, request.recipe, request.differentiates
    held = TorchFingerprint(equation, request.jumps, settings, start.shape, start.dtype, paths)
    places = (walls.low, walls.high) if walls else ()
    key = held.key, Same(request.sde), *(to_numpy(each).tobytes() for each in places)
    steady = held.knowable and start.is_cpu and not any(map(needs_grad, places))
    known = examinations.of(key if steady else None, _Known())

    y0 = start.expand(paths, -1)
    if known.found is not None and not known.found.probes.model.fixed_rows and len(start) < paths:
        y0 = start.expand(TRIAL_ROWS, -1)
    values = [(id(x), x._version, to_numpy(x).tobytes()) for x in held.roots if steady]
    values.append((0, 0, to_numpy(start).tobytes() if steady else b""))
    last = known.last
    dynamics = last[2] if last and last[0] == values else known.again(y0, request.jumps)
    if dynamics is None:
        equation.walls = walls
        if len(start) < paths:  # a few rows stand for all, unless the model needs every one
            with contextlib.suppress(RuntimeError, ValueError):
                dynamics = _examined(
                    request, copy.copy(equation), start.expand(TRIAL_ROWS, -1), known
                )
        if dynamics is None or dynamics.treated.probes.model.fixed_rows:
            dynamics = _examined(request, equation, start.expand(paths, -1), known)
    plain = (
        all(x.is_leaf and not x._backward_hooks for x in held.roots) or not request.differentiates
    )
    known.last = (values, held.roots, dynamics) if plain and known.found is not None else None
    if dynamics.equation.copies_state:
        raise ValueError(WRITES_STATE)
    treated = dynamics.treated
    if message := treated.warning():
        warn(message)
    if request.differentiates and not (known.quiet and treated.choice is AFFORDABLE):
        known.quiet = not dynamics.warn_of_gradients()
    host = TorchHost(dynamics.equation, treated.probes.model, request.differentiates)
    host.shares_graph = known.last is not None
    return EnsembleModel(treated, host, 100.0, dynamics.matched_to), dynamics


def _examined(request: Request, equation: Equation, y0: Tensor, known: _Known) -> Dynamics:
    dt, jumps, recipe = request.dt, request.jumps, request.recipe
    preparation = Preparation(equation, dt, request.span, recipe)
    with equation.preserve_state():
        if is_off(jumps):
            found = preparation.batch_examined(y0)
            made = preparation.left_alone(found.probes)
        else:
            found = preparation.examine(y0, jumps, preparation.record(y0))
            made = preparation.treated(found, jumps)
    lasting = _lasts(preparation, found, jumps) and not (
        made.treated.smoothed or made.treated.untreated
    )
    known.preparation, known.found = (preparation, found) if lasting else (None, None)
    known.quiet = False
    sticks = any(is_steep(x.attraction, dt) for x in made.treated.smoothed)
    few = isinstance(made, SmoothedDynamics) and made.switches <= _MOST_SWITCHES
    if recipe.treatment == "auto" and sticks and few and is_traced(equation, found.probes.model):
        # In a kernel the bridge can afford a curved surface, or a few planes more.
        bridging = Preparation(equation, dt, request.span, replace(recipe, treatment="bridge"))
        bridged = bridging.dynamics(y0, jumps)
        made = made if bridged.treated.untreated or not bridged.is_treated else bridged
    return made


def _lasts(preparation: Preparation, found: Examination, jumps: JumpsArgument) -> bool:
    """Whether nothing was ruled out by trial, since other values might have it jump."""
    record, finder = found.record, preparation.finder
    if found.obstacle or record.opaque or record.branches or record.reads_trained:
        return False
    if is_off(jumps):
        return True
    sites = record.sites.items()
    dismissed = any(
        key not in found.live and (x.jumps or x.bends or x.differentiated) for key, x in sites
    )
    unsure = record.doubtful or (record.noise_may_jump and not found.noise_at)
    searches = finder is not None and (finder.opaque or (finder.noise and finder.noise.opaque))
    return not (dismissed or unsure or searches)
