"""The transformed SDE at fixed parameter values, in torchsde's interface."""

from __future__ import annotations

import copy
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from types import FrameType
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from sde_transform_plugin._interface import (
    Array,
    BlindSpot,
    ChangeOfVariables,
    Coefficients,
    EffectBuilder,
    Interruptions,
    ItoFormula,
    SwitchTimes,
    Treated,
    as_matrix,
    map_states,
    rebuilt,
    warn,
)

from .._compile import compiled
from .._model.equation import Equation
from .._model.log_ratio import padded
from .._switches.declare import ReplayedOffset
from .._switches.finder import Finder
from .blind_spots import blind_spots, warn_of
from .gradient_warnings import UNTIED, logqp_warnings, path_warnings


def _coefficients(
    change: ChangeOfVariables, model: Coefficients, t: Tensor, z: Tensor
) -> tuple[Tensor, Tensor]:
    return change.coefficients(model, t, z)


@dataclass
class _Expansion:
    """The map at ``z``, and the noise there once it is known. ``stamp`` tells when it is stale."""

    t: Tensor
    z: Tensor
    stamp: tuple[int, bool, bool]
    x: Tensor
    ito_formula: ItoFormula
    sigma: Array | None = None
    transformed_sigma: Tensor | None = None


class Dynamics:
    """What torchsde's solvers call.

    It has no ``g_prod`` on purpose: torchsde would try one out on global random numbers.

    Attributes:
        branches: Whether the model may use other tensors in one call than in another.
        has_memory: Whether torchsde's states have further columns, for the effects of a step.
        shares_expansions: Whether no backward pass can come between f, g and h at one state, so
            that they may share a graph.
        finder: What found its jumps, unless they were not looked for.
        missed_times: The places of the trained switches in time whose gradient it does not give.
        carries_log_ratio: Whether the state has the ``logqp`` term as a last coordinate.
        observers: Each is told the time and the states whenever the drift is asked for.
    """

    sde_type = "ito"
    branches = True
    has_memory = False
    shares_expansions = False
    finder: Finder | None = None

    def __init__(self, equation: Equation, treated: Treated) -> None:
        self.equation, self.treated = equation, treated
        self.noise_type = self._narrowest_label()
        self._change, self._own_coefficients = treated.drift.change, treated.ito
        self._switch_times, self.missed_times = treated.drift.switch_times, list[str]()
        self._merged = self._change.merged()
        self._compiled: Callable[..., Any] | None = None
        self._last: _Expansion | None = None
        self.carries_log_ratio = equation.carries_log_ratio
        self.observers: list[Callable[[Tensor, Tensor], object]] = []
        self._unchecked = {"drift", "logqp"}

    @property
    def untied(self) -> bool:
        """Whether a treated jump moves with a parameter that its place is not tied to."""
        return self.finder is not None and self.finder.untied and self.treated.changes_model

    @property
    def is_watched(self) -> bool:
        """Whether the trials left something to check on the solve's own states."""
        if self.finder is None:
            return False
        return bool(self.treated.findings.watch or self.finder.examination.dismissed)

    @property
    def has_second_derivative(self) -> bool:
        drift = self.treated.drift
        return not (drift.change.maps or drift.switch_times or self.treated.sees_noise)

    def with_switch_times(self, switch_times: SwitchTimes | None, missed: list[str]) -> Dynamics:
        self.treated = self.treated.with_switch_times(switch_times)
        self._switch_times, self.missed_times = switch_times, missed
        return self

    def found_by(self, finder: Finder) -> Dynamics:
        self.finder = finder
        return self

    def warning(self) -> str:
        """All that the user should hear before the solve; empty if nothing."""
        return self.treated.warning()

    def with_slots(self, interruptions: Interruptions) -> Dynamics:
        """The same with room in a step for as many events as an earlier attempt has needed."""
        return self

    def host_times(self, times: np.ndarray) -> np.ndarray:
        """Those at which torchsde has to keep its states, for outputs at these ``times``."""
        return times

    def host_start(self, y0: Tensor, t: Tensor, extra: Sequence[Tensor] | None) -> Tensor:
        """torchsde's first states. ``extra`` is the ``extra_solver_state``."""
        return padded(y0) if self.carries_log_ratio else self.to_transformed(y0, t).clone()

    def outputs(self, states: Tensor, times: np.ndarray) -> tuple[Tensor, tuple[Tensor, ...]]:
        """From torchsde's states at the :meth:`host_times`, those at the ``times`` without any
        memory; and the last memory, with which another solve can go on."""
        return states, ()

    def keep_calculus(self) -> None:
        """Leave a Stratonovich model so, as one without a change of variables can be."""
        self.sde_type, self._own_coefficients = self.equation.sde_type, self.equation.f_and_g

    def matched_to(self, dt: float) -> Treated:
        """The treatment for Euler steps of another length."""
        return self.treated.matched_to(dt)

    def with_tensors(self, swap: Callable[[Any], Any]) -> Dynamics:
        """The same, stepping with ``swap`` applied to each tensor of the maps."""
        other = copy.copy(self)
        other._merged, other._last = rebuilt(self._merged, swap), None
        other._switch_times = rebuilt(self._switch_times, swap)
        return other

    def for_euler(self) -> Dynamics:
        """The same with the ramps' width that suits Euler's method."""
        other = Dynamics(self.equation, self.treated.matched_to(self.treated.probes.dt))
        other.finder, other.branches = self.finder, self.branches
        other.missed_times = self.missed_times
        return other

    def compile(self) -> None:
        if reason := self.why_not_compiled():
            warn(f"compile=True is ignored: {reason}.")
        else:
            self._compiled = compiled(_coefficients, self.equation.sde)

    def why_not_compiled(self) -> str:
        if self._switch_times is not None:
            return "the step that holds a trained switch time calls the drift twice more"
        if self._change.follows_surface:
            return (
                "the work near a curved surface, or a jump that varies, depends on the data and "
                "cannot be captured in a graph"
            )
        if any(isinstance(each, ReplayedOffset) for each in self._change.plane_offsets):
            return (
                "a moving jump that was found is followed by replaying the drift. Declare it, as "
                "Threshold(lambda t: ...), to have it compiled"
            )
        return ""

    def f_and_g(self, t: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        self._note_call(t, z)
        if self.equation.copies_state:
            self._follow_writes(t, z)
        if self._compiled is not None and not self.equation.on_trial:
            mu, sigma = self._compiled(self._merged, self._own_coefficients, t, z)
        else:
            here = self._expand(t, z)
            drift, here.sigma = self._coefficients_at(t, here.x)
            mu, sigma = here.ito_formula(drift, here.sigma)
            here.transformed_sigma = sigma
        return self._checked(mu), self._labelled(sigma)

    def for_solver(self) -> AfterTheCheck:
        """What to hand to one call of torchsde's solver."""
        methods: dict[str, Callable[..., object]] = {"f_and_g": self.f_and_g}
        plain = self._compiled is None and not self.equation.copies_state
        if plain and self._merged.takes_increments:
            methods["f_and_g_prod"] = self.f_and_g_prod_of_planes
        return AfterTheCheck(self, methods)

    def f_and_g_prod_of_planes(self, t: Tensor, z: Tensor, dW: Tensor) -> tuple[Tensor, Tensor]:
        """μ̃ and σ̃·dW, for maps across planes."""
        self._note_call(t, z)
        x, ito_formula = self._merged.expand(t, z)
        mu, kick = ito_formula(*self._coefficients_at(t, x), dW)  # type: ignore[call-arg]
        return self._checked(mu), kick

    def f(self, t: Tensor, z: Tensor) -> Tensor:
        return self.f_and_g(t, z)[0]

    def g(self, t: Tensor, z: Tensor) -> Tensor:
        if z.requires_grad and (self.needs_grad_free or torch.is_inference_mode_enabled()):
            self._refuse_faulty_milstein()
        here = self._expand(t, z)
        if here.transformed_sigma is None:
            here.sigma = self.equation.g(t, here.x)
            here.transformed_sigma = here.ito_formula(None, here.sigma)[1]
        return self._labelled(here.transformed_sigma)

    def h(self, t: Tensor, z: Tensor) -> Tensor:
        """The prior drift in the new variables, which leaves the log-ratio as it was."""
        here = self._expand(t, z)
        prior = self.equation.h(t, here.x)
        sigma = self.equation.g(t, here.x) if here.sigma is None else here.sigma
        if self.equation.sde_type != self.sde_type:
            prior = prior + self.treated.noise_derivative.ito_correction(t, here.x, sigma)
        prior = here.ito_formula(prior, sigma)[0]
        assert prior is not None
        if prior.requires_grad and "logqp" in self._unchecked and self._change.maps:
            self._unchecked.remove("logqp")
            with self.equation.preserve_state():
                message = " ".join(logqp_warnings(self.treated, self.equation))
            if message:
                warn(message)
        return prior

    def gradient_warnings(self) -> Iterator[str]:
        return path_warnings(self.treated)

    def gradient_faults(self) -> list[str]:
        """Sentences on what the treatment itself gets wrong in a gradient."""
        with self.equation.preserve_state():
            return [*([UNTIED] if self.untied else []), *self.gradient_warnings()]

    def blind_spots(self, builder: EffectBuilder | None, in_estimate: bool) -> list[BlindSpot]:
        with self.equation.preserve_state():
            return list(
                blind_spots(self.treated, self.equation, self.missed_times, builder, in_estimate)
            )

    def warn_of_gradients(
        self, builder: EffectBuilder | None = None, looks_for_faults: bool = True
    ) -> bool:
        """Warn if a path's gradient is wrong. Returns whether the treatment has no fault."""
        with self.equation.preserve_state():
            spots = self.blind_spots(builder, in_estimate=False)
            faults = self.gradient_faults() if looks_for_faults else []
        warn_of(faults, spots)
        return not faults

    def _coefficients_at(self, t: Tensor, x: Tensor) -> tuple[Array, Array]:
        mu, sigma = self._own_coefficients(t, x)
        return self._with_switch_times(mu, t, x), sigma

    def _with_switch_times(self, mu: Any, t: Tensor, x: Tensor) -> Any:
        if self._switch_times is None:
            return mu
        probes = self.treated.probes
        return self._switch_times.added_to(mu, probes.model.drift, t, probes.dt, x)

    def _note_call(self, t: Tensor, z: Tensor) -> None:
        for observer in self.observers:
            observer(t, z)

    def _checked(self, mu: Tensor) -> Tensor:
        if mu.requires_grad and not self.equation.on_trial and "drift" in self._unchecked:
            self._unchecked.remove("drift")
            self.warn_of_gradients()
        return mu

    def _expand(self, t: Tensor, z: Tensor) -> _Expansion:
        """One expansion serves f, g and h, which solvers ask for one after another."""
        records, last = torch.is_grad_enabled(), self._last
        if z.is_inference() or (records and not self.shares_expansions):
            return _Expansion(t, z, (0, False, False), *self._merged.expand(t, z))
        stamp = z._version, z.requires_grad, records
        if last is None or last.z is not z or last.t is not t or last.stamp != stamp:
            last = self._last = _Expansion(t, z, stamp, *self._merged.expand(t, z))
        return last

    def to_transformed(self, y: Tensor, t: ArrayLike | None) -> Tensor:
        return self._map(self._change.transformed, y, t)

    def to_original(self, z: Tensor, t: ArrayLike | None) -> Tensor:
        return self._map(self._change.original, z, t)

    def _map(self, function: Callable[..., Tensor], states: Tensor, t: ArrayLike | None) -> Tensor:
        rows, d = self.treated.probes.starts.shape
        fixed = self.treated.probes.model.fixed_rows
        if states.ndim < 2 or states.shape[-1] != d or (fixed and states.shape[-2] != rows):
            raise ValueError(
                f"The states have shape {tuple(states.shape)}, but must have "
                f"(..., {rows if fixed else 'batch'}, {d})."
            )
        if not self._change.maps:
            return states
        stacked = states.reshape(-1, *states.shape[-2:])
        return map_states(self.treated, function, stacked, t).reshape(states.shape)

    def _narrowest_label(self) -> str:
        label, change = self.equation.noise_type, self.treated.drift.change
        if not change.maps or label == "scalar":
            return label
        if label == "diagonal":
            return "general" if change.mixes else label
        if self.equation.channels == 1:
            return "scalar"
        noise = self.treated.noise_shape if label == "additive" and not change.mixes else None
        return "diagonal" if noise and noise.square_diagonal else "general"

    def _labelled(self, sigma: Tensor) -> Tensor:
        if self.noise_type == "diagonal":
            return sigma if sigma.ndim == 2 else sigma.diagonal(dim1=1, dim2=2)
        return as_matrix(sigma) if sigma.ndim == 2 else sigma

    @property
    def needs_grad_free(self) -> bool:
        """Whether torchsde's Milstein step, which transposes the noise's Jacobian, would err."""
        return self.noise_type == "scalar" and self.treated.probes.starts.shape[1] > 1

    def _refuse_faulty_milstein(self) -> None:
        if called_from("torchsde._core.methods.milstein", "g_prod_and_gdg_prod"):
            raise ValueError(
                "torchsde's Milstein method is silently wrong under inference_mode, and for scalar "
                'noise in more than one dimension. Pass options={"grad_free": True}, or use '
                "torchsde_transform.sdeint, which sees to it."
            )

    def _follow_writes(self, t: Tensor, z: Tensor) -> None:
        """A model that writes into its argument moves torchsde's state, so move ours alike."""
        x = self._change.original(t, z.clone())
        written = x.clone()
        self.equation.raw.f_and_g(t, written)
        moved = (written != x).any(-1, keepdim=True)
        z.copy_(torch.where(moved, self._change.transformed(t, written), z))


class AfterTheCheck:
    """Dynamics with further methods, but not when torchsde first looks. It would try each out: one
    more call of the model, and for ``f_and_g_prod`` on global random numbers. If there are
    ``checked`` methods, it sees only those."""

    def __init__(
        self,
        dynamics: Dynamics,
        methods: Mapping[str, Callable[..., object]],
        checked: Mapping[str, Callable[..., object]] | None = None,
    ) -> None:
        self._dynamics, self._methods = dynamics, {**methods, **(checked or {})}
        self._hidden = {*methods, "f_and_g"}

    def __getattr__(self, name: str) -> Any:
        if name in self._hidden:
            self._hidden.remove(name)
            raise AttributeError(name)
        return self._methods.get(name) or getattr(self._dynamics, name)


def called_from(module: str, function: str = "") -> bool:
    """Whether the call stack passes through ``module``, and a function with such a name."""
    modules, functions = set(), set()
    frame: FrameType | None = sys._getframe()
    while frame:
        modules.add(frame.f_globals.get("__name__"))
        functions.add(frame.f_code.co_name)
        frame = frame.f_back
    return module in modules and any(name.startswith(function) for name in functions)
