"""From sdeint's f and G to a transform: find the jumps, and see whether removing them pays."""

from __future__ import annotations

import contextlib
import functools
import math
import sys
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from sde_transform_plugin._copying import Copier
from sde_transform_plugin._declarations import JumpsArgument, declares_any, is_off
from sde_transform_plugin._errors import warn
from sde_transform_plugin._find.budget import Allowance, Budget, BudgetSpent
from sde_transform_plugin._find.by_value.search import search
from sde_transform_plugin._find.from_trace import TracedSwitches, trace_switches
from sde_transform_plugin._find.measure import Jumps, measure
from sde_transform_plugin._find.probes import STATEFUL, Probes, is_stateful, trial_times
from sde_transform_plugin._find.spot_check import JumpPoint, quick_look
from sde_transform_plugin._fingerprint import Cache, Fingerprint
from sde_transform_plugin._model import Field, Model
from sde_transform_plugin._switching import CurvedSwitch
from sde_transform_plugin._treat.choice import (
    AFFORDABLE,
    INSISTED,
    NO_JUMP,
    TURNED_OFF,
    Choice,
    Recipe,
    choose,
)
from sde_transform_plugin._treat.transform.map import rebuilt
from sde_transform_plugin._treat.treated import (
    Treated,
    no_transform,
    treat,
    treat_declared,
    with_noise_jumps,
    with_unplaced_noise,
)

from ._calls import ignores_state
from ._model import ArgumentError, Coefficient, Equation
from ._steps import StepCode, step_work

CHECKING = Allowance(share=0.1, fixed=2e7)
"""Until a jump has been seen."""
TREATING = Allowance(share=0.5, fixed=5e7)
ENSEMBLES = Allowance(share=0.5, fixed=1e9)
"""A kernel takes longer than this to compile."""

# Work in nanoseconds: around a batch of trial calls, and of the host's step and the model's call.
_BATCH, _STEP, _CALL, _OPERATION, _VALUE = 3e4, 3e3, 3e3, 50.0, 2.0
_UNSEEN_CALL = 4e4
"""A model that cannot be traced has mostly called something costly."""
_INNER_CALL = 400.0
_MOST_PLANES, _MOST_PLANES_IN_A_KERNEL, _FEW_PLANES = 12, 24, 3
_MOST_REMEMBERED = 8
_CHEAPER_THAN_MAPS = "its jumps are curved or vary, which makes maps costly"
_WRITING = 700
"""Writing a step out as code takes as long as so many steps."""


@dataclass(frozen=True)
class Request:
    """How an equation is to be solved.

    Attributes:
        ensemble: Whether a kernel solves it, rather than the host's loop.
    """

    dt: float
    span: tuple[float, float]
    jumps: JumpsArgument
    recipe: Recipe
    ensemble: bool = False

    @property
    def steps(self) -> int:
        return round((self.span[1] - self.span[0]) / self.dt)


class _Traces(NamedTuple):
    """The switches of drift and noise; None for one that was not traced within ``most``
    operations."""

    drift: TracedSwitches | None
    noise: TracedSwitches | None
    span: tuple[float, float]
    most: int


class _Scope(NamedTuple):
    """The starts within ``reach`` of ``start``, and the times in ``span``."""

    start: np.ndarray | float
    reach: np.ndarray | float
    span: tuple[float, float]


_EVERYWHERE = _Scope(0.0, math.inf, (-math.inf, math.inf))


@dataclass
class _Known:
    """What has been found out about some functions.

    Attributes:
        continuous: Where they are known to have no jump.
        counts: Whether a solve may change the model's values, as a counter of calls does.
    """

    traces: _Traces | None = None
    continuous: _Scope | None = None
    prepared: list[tuple[Hashable, tuple[float, float], Prepared]] = field(default_factory=list)
    stateful: bool = False
    counts: bool = True


_cache: Cache[_Known] = Cache()


class CacheEntry:
    """What earlier calls have found out about the same functions, with the same values."""

    def __init__(self, f: object, G: object, y0: np.ndarray, jumps: object) -> None:
        self._roots = f, G if callable(G) else tuple(G) if np.iterable(G) else G, y0.shape, jumps
        self._key = Fingerprint(*self._roots).key
        self.known = _cache.of(self._key, _Known())

    def is_continuous(self, y0: np.ndarray, request: Request) -> bool:
        """Whether no jump was found, for all starts and times or for those around these."""
        if (scope := self.known.continuous) is None or scope is _EVERYWHERE:
            return scope is _EVERYWHERE
        (start, reach, (first, last)), span = scope, request.span
        near = first <= span[0] and span[1] <= last and bool((abs(y0 - start) <= reach).all())
        return near and request.recipe.treatment == "auto"

    def prepared(self, equation: Equation, request: Request) -> Prepared | None:
        """What an earlier call made, for this one's functions."""
        key = _key(equation, request)
        for earlier, span, prepared in self.known.prepared:
            probes = prepared.treated.probes
            covered = (
                probes.model.autonomous or span[0] <= request.span[0] < request.span[1] <= span[1]
            )
            if earlier != key or not covered:
                continue
            nearest = equation.starts.clip(probes.starts.min(0), probes.starts.max(0))
            if (abs(equation.starts - nearest) <= 2 * probes.spread).all():
                return prepared.for_model(equation.model())
        return None

    def remember(self, equation: Equation, request: Request, prepared: Prepared) -> None:
        earlier = self.known.prepared[-_MOST_REMEMBERED:]
        self.known.prepared = [*earlier, (_key(equation, request), request.span, prepared)]

    def after_solving(self) -> None:
        """A model that counts its calls has changed, but is the same model."""
        if self._key is not None and self.known.counts:
            key = Fingerprint(*self._roots).key
            self.known.counts = key != self._key and not self.known.stateful
            _cache.of(key if self.known.counts else None, self.known)


def _key(equation: Equation, request: Request) -> Hashable:
    settings = replace(request, jumps="auto", span=(0.0, 0.0), dt=float(f"{request.dt:.11g}"))
    walls = equation.walls and (*equation.walls.low, *equation.walls.high)
    return settings, walls, request.steps, equation.stratonovich, equation.scalar_f


@dataclass(frozen=True)
class Prepared:
    treated: Treated
    code: StepCode | None = None

    def for_model(self, model: Model) -> Prepared:
        model = replace(model, constant_jumps=self.treated.probes.model.constant_jumps)
        treated = rebuilt(self.treated, lambda x: model if isinstance(x, Model) else x)
        return replace(self, treated=treated)


def prepare(equation: Equation, request: Request, entry: CacheEntry | None = None) -> Prepared:
    """The transform that ``request`` calls for. It serves later calls from starts nearby, too."""
    entry = entry or CacheEntry(equation.f, equation.G, equation.y0, request.jumps)
    if (prepared := entry.prepared(equation, request)) is None:
        with equation.preserve_state():
            prepared = _Preparation(equation, request, entry.known).run()
        entry.remember(equation, request, prepared)
    if message := prepared.treated.warning():
        warn(message)
    return prepared


def needs_nothing(equation: Equation, request: Request, entry: CacheEntry) -> bool:
    """Whether the traces alone show that drift and noise are continuous."""
    with equation.preserve_state():
        return _Preparation(equation, request, entry.known).is_continuous()


@dataclass
class _Preparation:
    equation: Equation
    request: Request
    known: _Known
    noise_at: JumpPoint | None = None

    def traces(self) -> _Traces:
        request, known = self.request, self.known.traces
        most = 4000 + 20 * request.steps if request.recipe.treatment == "auto" else 10**6
        if known is not None and all(
            most <= known.most if each is None else each.for_all_times or known.span == request.span
            for each in known[:2]
        ):
            return known
        times = list(trial_times(request.span)[: min(12, 3 + request.steps // 50)])
        model, d = replace(self.equation, walls=None).model(), len(self.equation.y0)
        noise: TracedSwitches | None = TracedSwitches(d)
        if not all(map(ignores_state, self.equation.functions[1:])):
            small = d * self.equation.channels < most
            noise = trace_switches(model.diffusion, d, times, most) if small else None
        drift = trace_switches(model.drift, d, times, most)
        self.known.traces = _Traces(drift, noise, request.span, most)
        return self.known.traces

    def is_continuous(self) -> bool:
        both = self.traces()[:2]
        if not all(each is not None and each.is_continuous for each in both):
            return False
        always = all(each and each.for_all_times for each in both)
        self.known.continuous = _EVERYWHERE if always else _Scope(0.0, math.inf, self.request.span)
        return True

    def run(self) -> Prepared:
        request = self.request
        probes = Probes.around(self.equation.model(), request.dt, request.span)
        made = no_transform(probes, TURNED_OFF) if is_off(request.jumps) else self._treated(probes)
        if not made.noise_jumps:  # the walls alone may make a thin layer
            made = with_noise_jumps(made, (), request.recipe)
        return Prepared(made, None if request.ensemble else StepCode.of(self.equation, made))

    def _treated(self, probes: Probes) -> Treated:
        request, (drift, noise, *_) = self.request, self.traces()
        model = replace(probes.model, constant_jumps=drift is not None and drift.constant)
        probes = replace(probes, model=model, budget=self._budget(drift))
        if noise is None or noise.unclear or noise.curved:
            self.noise_at = quick_look(probes.signed_noise, probes)
        made = self._for_the_jumps(self._switches(), probes)
        if self.known.stateful:
            return made
        made = with_unplaced_noise(made, self.noise_at)
        chosen = request.recipe.treatment == "auto" and not declares_any(request.jumps)
        if made.rules_out_ito and made.change.maps and chosen:
            plain = no_transform(made.probes, Choice("none", "its noise jumps"), made.untreated)
            return replace(plain, noise_jumps=made.noise_jumps)
        quiet = not (made.untreated or made.jumps or made.noise_jumps or model.walls)
        if quiet and not (declares_any(request.jumps) or self.is_continuous()):
            self._note_continuous(probes)
        return made

    def _switches(self) -> TracedSwitches | None:
        """Those of the drift and the noise together; None if a search has to find them."""
        drift, noise, *_ = self.traces()
        if noise is None or noise.unclear:
            return None if self.noise_at else drift
        return drift and drift.joined(noise, curved=self.noise_at is not None)

    def _for_the_jumps(self, switches: TracedSwitches | None, probes: Probes) -> Treated:
        request, declared = self.request, declares_any(self.request.jumps)
        if switches is not None and switches.is_continuous and not declared:
            return no_transform(probes, NO_JUMP)
        with probes.budget.waived():
            self.known.stateful = is_stateful(probes)
        if self.known.stateful:
            if declared:
                raise ArgumentError(STATEFUL)
            return no_transform(probes, Choice("none", "it is random or keeps state"), [STATEFUL])
        if declared:
            self._raise_allowance(probes)
            discover = functools.partial(self._discover, switches, probes)
            return treat_declared(probes, request.jumps, discover, request.recipe)
        if request.recipe.treatment == "auto":
            return self._affordable(switches, probes)
        with probes.budget.insisted():
            return treat(self._discover(switches, probes, None), request.recipe, INSISTED)

    def _search(self, probes: Probes, known: Jumps | None = None) -> Jumps:
        noise = self.traces().noise
        noisy = self.noise_at is not None or not (noise is None or noise.is_continuous)
        return search(probes, known, noise=noisy)

    def _budget(self, switches: TracedSwitches | None) -> Budget:
        entries = len(self.equation.y0) * self.equation.channels
        call = (
            _UNSEEN_CALL if switches is None else _CALL + _OPERATION * min(switches.operations, 200)
        )
        call += _VALUE * (entries + (switches.values if switches else entries))
        budget = Budget(_BATCH, call, self.request.steps * (_STEP + call), max(1, 2**20 // entries))
        budget.allow(CHECKING)
        return budget

    def _raise_allowance(self, probes: Probes) -> None:
        budget = probes.budget
        budget.allow(ENSEMBLES if self.request.ensemble else TREATING)
        if self.traces().drift is None:
            calls = _calls_within(probes.model.drift, probes.times[0], probes.starts)
            budget.per_row += _CALL + _INNER_CALL * calls - _UNSEEN_CALL

    def _discover(
        self, switches: TracedSwitches | None, probes: Probes, known: Jumps | None
    ) -> Jumps:
        probes = probes if known is None else known.probes
        if switches is None or switches.unclear:
            return self._search(probes, known)
        return measure(switches.declarations(probes, with_curved=True), probes)

    def _affordable(self, switches: TracedSwitches | None, probes: Probes) -> Treated:
        """The treatment if it pays, or else none, with a warning if there is a jump."""
        recipe = self.request.recipe
        most = _MOST_PLANES_IN_A_KERNEL if self.request.ensemble else _MOST_PLANES
        clear = None if switches is None or switches.unclear else switches
        reason, seen_at = "", None
        if clear is None or clear.curved or clear.costly > most:
            seen_at = _look(probes)
        if clear and clear.costly > most:
            reason = f"its {clear.costly} planes would each need a map"
        elif switches and switches.crowded:
            reason = "it has a great many switches"
        elif clear and clear.curved and seen_at and recipe.no_bridge:
            reason = "a map across a curved surface costs many calls a step"
        elif seen_at or self.noise_at or clear or self.request.ensemble:
            self._raise_allowance(probes)
        try:
            if not reason:
                measured = (
                    measure(clear.declarations(probes, bool(seen_at or self.noise_at)), probes)
                    if clear
                    else self._search(probes)
                )
                curved = any(isinstance(x.switch, CurvedSwitch) for x in measured.surfaces)
                varying = sum(not x.uniform for x in measured.surfaces)
                if (curved or varying > 1) and self.request.ensemble:
                    recipe = replace(recipe, treatment="bridge")
                bridged = choose(measured, recipe, AFFORDABLE).treatment == "bridge"
                if not (reason := self._why_not(measured, bridged)):
                    made = treat(measured, recipe, AFFORDABLE)
                    if recipe is not self.request.recipe:
                        made = replace(made, choice=Choice("bridge", _CHEAPER_THAN_MAPS))
                    return made
                seen_at = JumpPoint(measured.surfaces[0].t, measured.surfaces[0].point[0])
        except BudgetSpent:
            reason = "finding and measuring its jumps would outlast the solve"
            if clear and not seen_at:
                seen_at = _look(probes)
        if seen_at is None:
            return no_transform(probes, Choice("none", "a quick check saw no jump"))
        said = (
            f"The drift jumps {seen_at}, but transforming would not pay: {reason}. Pass "
            'treatment="transform" or "bridge" to insist, or jumps=[] to solve as the host does '
            "in silence."
        )
        return no_transform(probes, Choice("none", reason), [said])

    def _why_not(self, measured: Jumps, bridged: bool) -> str:
        surfaces, budget = measured.surfaces, measured.probes.budget
        if bridged and len(surfaces) <= _FEW_PLANES:  # shorter steps would cost far more
            return ""
        if not bridged and any(isinstance(each.switch, CurvedSwitch) for each in surfaces):
            return "a map across a curved surface costs many calls a step"
        if self.request.ensemble or (
            len(surfaces) <= _FEW_PLANES and all(x.constant for x in surfaces)
        ):
            return ""
        work = step_work(self.equation, surfaces, self.traces().drift)
        if work / (1 + 3 * bridged) * (self.request.steps + _WRITING) <= 1.5 * budget.solve + 1e7:
            return ""
        if all(each.constant for each in surfaces):
            return f"its {len(surfaces)} planes would each need a map"
        return "a jump whose size varies has to be measured at each step"

    def _note_continuous(self, probes: Probes) -> None:
        span = (-math.inf, math.inf) if probes.model.autonomous else self.request.span
        if not self.request.ensemble:
            self.known.continuous = _Scope(probes.starts[0], 4 * probes.spread, span)


def _calls_within(function: Field, t: float, y: np.ndarray) -> int:
    """How many functions a call runs, as a measure of a black box's cost that needs no clock."""
    events: list[str] = []
    if sys.getprofile() is None:
        sys.setprofile(lambda frame, event, argument: events.append(event))
        try:
            with contextlib.suppress(Exception):
                function(t, y.copy())
        finally:
            sys.setprofile(None)
    return len(events) // 2


def _look(probes: Probes) -> JumpPoint | None:
    return quick_look(probes.model.drift, probes)


def check_complex(f: Coefficient, y0: np.ndarray, request: Request, entry: CacheEntry) -> None:
    """Warn if a complex drift is seen to jump, as a function of the real and imaginary parts."""
    d, f, dt, span = y0.size, Copier().function(f), request.dt, request.span

    def parts(y: np.ndarray, t: float) -> np.ndarray:
        z = y[:d] + 1j * y[d:]
        value = np.ravel(f(z if y0.ndim else z[0], t))
        return np.concatenate([value.real, value.imag])

    start = np.concatenate([y0.real.ravel(), y0.imag.ravel()]).astype(float)
    noise = np.full((2 * d, 1), abs(start).max() or 1.0) / math.sqrt(span[1] - span[0])
    equation = Equation(
        parts, lambda y, t: noise, start[None], span[0], start.dtype, 1, False, False, False
    )
    with equation.preserve_state():
        budget = Budget(_BATCH, _UNSEEN_CALL, (span[1] - span[0]) / dt * _UNSEEN_CALL)
        budget.allow(CHECKING)
        seen_at = _look(replace(Probes.around(equation.model(), dt, span), budget=budget))
    if not seen_at:
        entry.known.continuous = _Scope(y0, 4 * noise[0, 0], span)
    else:
        warn(
            "The drift jumps, but a complex equation is not transformed. Write it as a system for "
            "its real and imaginary parts, or pass jumps=[] to solve as the host does in silence."
        )
