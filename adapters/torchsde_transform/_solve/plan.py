"""Checking a solve's arguments, and choosing its method, times and Brownian source."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torchsde import BaseBrownian

from sde_transform_plugin._arguments import (
    check_kappa,
    check_output_size,
    positive_number,
    read_times,
    rounding,
)
from sde_transform_plugin._arrays import HiddenValuesError
from sde_transform_plugin._declarations import JumpsArgument, declares_any, is_auto, is_off
from sde_transform_plugin._errors import warn
from sde_transform_plugin._results.display import progress_bar
from sde_transform_plugin._treat.choice import (
    DECLARED,
    EULER_FACTOR,
    INSISTED,
    Choice,
    Recipe,
    Treatment,
    check_walls,
    read_treatment,
)
from sde_transform_plugin._treat.paths import check_region
from sde_transform_plugin._treat.treated import Treated
from sde_transform_plugin._walls import read_walls

from .._compile import compiler_settings
from .._model.equation import Equation
from .._model.log_ratio import jumps_at_a_switch, padded, split, with_log_ratio
from .._model.starts import read_start
from .._smooth.dynamics import SmoothedDynamics
from .._switches.examine import Examination
from .._switches.recording import DriftRecord
from .._wrapper import STRATONOVICH_METHODS, TransformedSDE
from .brownian import Fitted, Stream, read_seed, seeded_tree
from .dynamics import Dynamics
from .options import SDE, SolverOptions, TreatmentOptions
from .prepare import FACTORS, Preparation
from .stepped import SteppedDynamics


@dataclass(frozen=True)
class Plan:
    """A solve, ready for torchsde.

    Attributes:
        sde: What torchsde integrates: the dynamics, or the model itself if nothing is treated.
        times: float64 and on the host, so that steps add up and no comparison waits for a device.
        options: The keywords for ``torchsde.sdeint``.
        searched: The result of a search, whose region the paths should not leave.
        own_log_ratio: Whether the dynamics carry the ``logqp`` term as their last coordinate.
    """

    sde: object
    dynamics: Dynamics | None
    y0: Tensor
    times: Tensor
    options: SolverOptions
    compiled: bool = False
    searched: Treated | None = None
    own_log_ratio: bool = False

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            stack.enter_context(compiler_settings(self.compiled))
            if self.dynamics and self.options.method in ("milstein", "log_ode"):
                stack.enter_context(autograd_available())
            if self.dynamics and self.dynamics.treated.choice in (INSISTED, DECLARED):
                start, end, dt = float(self.times[0]), float(self.times[-1]), self.options.dt
                bar = stack.enter_context(progress_bar(round((end - start) / dt), "step", None))
                if not bar.disable:
                    self.dynamics.on_step = lambda t: bar.update(int((t - start) / dt) - bar.n)
                    stack.callback(setattr, self.dynamics, "on_step", None)
            yield

    def start(self) -> Tensor:
        if self.own_log_ratio:
            return padded(self.y0)
        if self.dynamics is None:
            return self.y0.clone()
        return self.dynamics.to_transformed(self.y0, self.times[0]).clone()

    def finish(self, zs: Tensor, *extras: Any) -> tuple[Any, ...]:
        """The solver's results as the user's."""
        ys, *more = (*split(zs), *extras) if self.own_log_ratio else (zs, *extras)
        if self.dynamics is not None and (walls := self.dynamics.equation.walls) is not None:
            ys = walls.between(ys)
        if self.dynamics is not None and self.dynamics.treated.change.maps:
            later = [self.dynamics.to_original(zs[1:], self.times[1:])] if len(zs) > 1 else []
            ys = torch.cat([self.y0[None], *later])
        if self.searched is not None:
            check_region(self.searched, ys)
        return ys, *more


@contextlib.contextmanager
def autograd_available() -> Iterator[None]:
    """Milstein's step differentiates the noise, and under ``inference_mode`` silently gets 0."""
    if not torch.is_inference_mode_enabled():
        yield
        return
    with torch.inference_mode(False), torch.no_grad():
        yield


def make_plan(
    sde: SDE,
    y0: ArrayLike,
    ts: ArrayLike,
    host: SolverOptions,
    ours: TreatmentOptions,
    adjoint: bool = False,
) -> Plan:
    """Plan a solve from torchsde's keywords (``host``) and this package's.

    ``adjoint`` says that a model without jumps is bound for torchsde's own adjoint.
    """
    jumps, kappa = ours.jumps, check_kappa(ours.kappa)
    treatment = read_treatment(ours.treatment, jumps, kappa, smooths=True)
    bm, dt = host.bm, positive_number("dt", host.dt)
    y0 = read_start(y0, sde, bm, any_dtype=not declares_any(jumps) and ours.reflect is None)
    grid = read_times("ts", ts, dt)
    _check(sde, y0, grid, dt, host)

    equation = Equation(sde, y0, ts, host.names, None if bm is None else bm.shape[-1])
    preparation = Preparation(equation, dt, (grid[0], grid[-1]), _recipe(treatment, kappa, host))
    check_walls(ours.reflect, preparation.recipe, 'method="euler" with fixed steps')
    equation.walls = read_walls(ours.reflect, y0)
    untouched = is_off(jumps) and equation.walls is None
    made, method = (None, None) if untouched else _treat(preparation, y0, jumps, host)
    is_random = isinstance(made, SteppedDynamics) and made.is_random
    if bm is not None and ours.seed is not None and not is_random:
        raise ValueError("Both bm= and seed= were given, but bm fixes the noise. Drop one of them.")
    dynamics = made if made is not None and made.is_treated else None
    searched = None if made is None else made.treated
    method = method or host.method or _hosts_method(equation, bm)
    options, times = replace(host, method=method, dt=dt), torch.from_numpy(grid)
    typed = ts if torch.is_tensor(ts) else times.to(y0.real)
    own_log_ratio = dynamics is not None and dynamics.carries_log_ratio
    channels = equation.count_channels(grid[0], y0, for_host=not (dynamics or adjoint))

    def noise_shape(solved: Dynamics | Equation) -> tuple[int, int]:
        return len(y0), channels + (host.logqp and solved.noise_type == "diagonal")

    shape = noise_shape(dynamics or equation)
    own_seed = getattr(bm, "entropy", None) if ours.seed is None else ours.seed
    seed = read_seed(own_seed) if bm is None or is_random else 0
    if bm is None:
        if host.adaptive or method == "log_ode" or (adjoint and not dynamics) or y0.is_complex():
            options = replace(options, bm=seeded_tree(shape, y0, times, dt, seed, method))
        else:
            options = replace(options, bm=Stream(shape, y0, seed, method == "srk"))
    elif tuple(bm.shape) != noise_shape(equation):
        raise ValueError(
            f"bm has shape {tuple(bm.shape)}, but this solve needs {noise_shape(equation)}."
        )

    slack = rounding(typed)
    if not dynamics and (adjoint or (bm is not None and 16 * slack <= dt)):
        return Plan(sde, None, y0, typed, options, searched=searched)  # as torchsde would
    source = options.bm if bm is None else Fitted(bm, shape[1], slack)
    options = replace(options, names=None, bm=source)
    if not dynamics:
        return Plan(equation.untransformed(), None, y0, times, options, searched=searched)
    if method == "milstein" and dynamics.needs_grad_free:
        options = replace(options, options=(host.options or {}) | {"grad_free": True})
    if isinstance(dynamics, SteppedDynamics):
        dynamics.span = float(grid[0]), float(grid[-1])
        dynamics.seed = int(np.random.SeedSequence([seed, 1]).generate_state(1, np.uint64)[0])
    if ours.compile:
        dynamics.compile()
    dynamics.shares_expansions = True
    options = replace(options, logqp=host.logqp and not own_log_ratio)
    solved = dynamics if adjoint else dynamics.for_solver()
    return Plan(solved, dynamics, y0, times, options, ours.compile, searched, own_log_ratio)


def _check(sde: SDE, y0: Tensor, grid: np.ndarray, dt: float, host: SolverOptions) -> None:
    if isinstance(sde, TransformedSDE):
        raise TypeError(
            "This SDE is transformed already. Pass the original model, wrapped.sde, or solve the "
            "wrapper with torchsde.sdeint."
        )
    check_output_size((len(grid), *y0.shape), "Ask for fewer times in ts, or fewer paths at once.")
    if (grid + dt == grid).any():
        raise ValueError(f"dt={dt:g} is too small to advance from t={grid[-1]:g}. Use a larger dt.")
    methods = [*FACTORS, *STRATONOVICH_METHODS]
    if host.method not in (None, *methods):
        raise ValueError(f"method must be one of {methods}, got {host.method!r}.")


def _recipe(treatment: Treatment, kappa: float | None, host: SolverOptions) -> Recipe:
    factor = FACTORS.get(host.method or "euler", EULER_FACTOR)
    if host.method in (None, "euler") and not host.adaptive:
        return Recipe(treatment, kappa, factor)
    remedy = 'method="euler" with fixed steps takes the bridge, which suits any step.'
    if treatment == "bridge":
        raise ValueError(f'treatment="bridge" has to see each step\'s noise. Only {remedy}')
    return Recipe(treatment, kappa, factor, remedy)


def _treat(
    preparation: Preparation, y0: Tensor, jumps: JumpsArgument, host: SolverOptions
) -> tuple[Dynamics | None, str | None]:
    """The dynamics, if the model had to be examined, and the method, if it is treated."""
    equation, treatment = preparation.equation, preparation.recipe.treatment
    joint = host.logqp and treatment in ("auto", "smooth") and "h" in equation.methods
    joint = joint and (is_auto(jumps) or treatment == "smooth") and equation.walls is None
    outer = replace(preparation, equation=with_log_ratio(equation)) if joint else preparation
    start = padded(y0) if joint else y0
    with autograd_available(), equation.preserve_state():
        record = outer.record(start)
        if not declares_any(jumps) and outer.needs_nothing(start, record):
            return None, None
        if y0.dtype not in (torch.float32, torch.float64):
            return _left_alone(
                record, f"jumps cannot be treated in {y0.dtype}. Use real float32 or float64"
            )
        try:
            found = None if is_off(jumps) else outer.examine(start, jumps, record)
        except HiddenValuesError:
            if declares_any(jumps) or treatment != "auto" or equation.walls:
                raise
            return _left_alone(
                record, "torch.func.vmap hides its values. Use the rows of one batch"
            )

        if found is None:
            made = preparation.dynamics(y0, jumps)
        elif joint:
            made = _with_log_ratio(preparation, outer, found, y0, jumps)
        else:
            made = preparation.treated(found, jumps)
        made.carries_log_ratio |= host.logqp and isinstance(made, SteppedDynamics)
        made.branches = record.branches or record.branches_in_time
        method = _choose_method(host, equation, made) if made.is_treated else None
        if made.treated.change.maps and method and FACTORS[method] != preparation.recipe.factor:
            made = made.with_factor(FACTORS[method])
    if message := made.treated.warning():
        warn(message)
    return made, method


def _with_log_ratio(
    preparation: Preparation,
    outer: Preparation,
    found: Examination,
    y0: Tensor,
    jumps: JumpsArgument,
) -> Dynamics:
    """``outer`` has ``found`` the jumps of the drift and the ``logqp`` term together."""
    if found.live and preparation.recipe.treatment == "smooth":
        return outer.applied(Choice("smooth", "it was asked for"), found, jumps)
    own = preparation.examine(y0, jumps, preparation.record(y0))
    chosen = preparation.choose(own, jumps)
    if own.noise_at is not None:  # which only the model's own variables can treat
        return preparation.applied(chosen, own, jumps)
    bridged = isinstance(chosen, Dynamics) and chosen.treated.bridge is not None
    averaged = bridged and set(found.live) <= set(own.live)
    if found.live and jumps_at_a_switch(found) and not averaged:
        chosen = Choice("smooth", "the logqp term jumps with the drift")
    return outer.applied(chosen, found, jumps)


def _left_alone(record: DriftRecord, reason: str) -> tuple[None, None]:
    if record.sites:
        warn(
            f"The drift may jump at its {next(iter(record.sites.values())).place}, but {reason}, "
            "or pass jumps=[]. Any jump is left in, and gradients through it are wrong."
        )
    return None, None


def _hosts_method(equation: Equation, bm: BaseBrownian | None) -> str:
    """torchsde's default, unless the model or the given ``bm`` cannot serve it."""
    if equation.sde_type == "stratonovich":
        return "midpoint"
    serves = bm is None or bm.levy_area_approximation != "none"
    separate = "f" in equation.methods and "g" in equation.methods
    return "srk" if equation.noise_type != "general" and serves and separate else "euler"


def _choose_method(host: SolverOptions, equation: Equation, dynamics: Dynamics) -> str:
    method, stratonovich = host.method, equation.sde_type == "stratonovich"
    label = dynamics.noise_type
    if method in STRATONOVICH_METHODS and not stratonovich:
        raise ValueError(f"{method} is for Stratonovich models. Use euler, milstein or srk.")
    if isinstance(dynamics, SmoothedDynamics):
        if method is None and (stratonovich or not dynamics.proven):
            method = _hosts_method(equation, host.bm)
        if method in STRATONOVICH_METHODS or (method == "milstein" and label != "general"):
            dynamics.keep_calculus()
            return method
    if method is None:
        # Adaptive steps need a method of order 1 to converge to the right process.
        return "milstein" if host.adaptive and label != "general" else "euler"
    if method in STRATONOVICH_METHODS:
        substitute = "euler" if label == "general" else "milstein"
        warn(
            f"{method} cannot solve the transformed SDE, which is in Itô's form, so {substitute} "
            "solves that instead. Name euler, milstein or srk to choose yourself, or pass "
            f'treatment="smooth" to keep {method}.'
        )
        return substitute
    if method != "euler" and label == "general":
        kept = f', or pass treatment="smooth" to keep {method}' * (equation.noise_type != "general")
        warn(
            f"{method} cannot solve the transformed SDE, whose noise is general, so euler does "
            f"instead. Name euler to agree{kept}."
        )
        return "euler"
    return method
