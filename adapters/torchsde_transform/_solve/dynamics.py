"""The treated SDE, in the form that torchsde's solvers call.

The core *treats* the jumps of a drift, typically with a change of variables that makes the drift
continuous. Here x is the model's own state and z is the transformed state, both of shape (batch,
d). To evaluate the SDE at z, :class:`Dynamics` maps z back to x, calls the model for its drift mu
and noise sigma, and applies Itô's formula to them. If there is no change of variables, z equals x.
The subclasses in ``smoothed`` and ``stepped`` handle the other treatments.

A *switch time* is a time at which the drift changes abruptly, as in ``t > model.t0``. If that time
is trained, a term is added to the drift so that the time gets its gradient.
"""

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
from .blind_spots import blind_spots, warn_of_wrong_gradients
from .gradient_warnings import UNTIED_JUMP_WARNING, logqp_warnings, path_warnings


def _coefficients(
    change: ChangeOfVariables, model: Coefficients, t: Tensor, z: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the transformed drift and noise. This is the function that ``torch.compile`` gets."""
    return change.coefficients(model, t, z)


@dataclass
class _Expansion:
    """The change of variables evaluated at one time and one batch of states, kept for reuse.

    Attributes:
        t, z: The time and the transformed states.
        stamp: The version of ``z``, whether it required a gradient, and whether gradients were
            enabled. The expansion is out of date if any of these changes.
        x: The states in the model's own variables.
        ito_formula: The function that turns the model's drift and noise at ``x`` into the
            transformed drift and noise.
        sigma, transformed_sigma: The noise before and after that, once it has been computed.
    """

    t: Tensor
    z: Tensor
    stamp: tuple[int, bool, bool]
    x: Tensor
    ito_formula: ItoFormula
    sigma: Array | None = None
    transformed_sigma: Tensor | None = None


class Dynamics:
    """The treated SDE for fixed parameter values, with the methods that torchsde's solvers call.

    It deliberately has no ``g_prod``. torchsde would test that method with random numbers from the
    global generator, and so change the user's random state.

    Attributes:
        equation: The user's model.
        treated: The model's jumps and their treatment.
        branches: Whether the model has Python branches, so that different calls may use different
            tensors.
        has_memory: Whether the solver's states have extra columns, in which events and stops keep
            information about each path from step to step.
        shares_expansions: Whether f, g and h at the same state may share one evaluation of the
            change of variables, including its autograd graph. That is safe only if no backward pass
            can run between those calls.
        finder: The object that found the jumps, or None if no search was made.
        missed_times: Descriptions of the trained switch times whose gradient is not computed.
        carries_log_ratio: Whether the last column of the states is the running ``logqp`` term.
        observers: Callbacks that get the time and the states at each call of the drift.
    """

    sde_type = "ito"
    branches = True
    has_memory = False
    shares_expansions = False
    finder: Finder | None = None

    def __init__(self, equation: Equation, treated: Treated) -> None:
        self.equation, self.treated = equation, treated
        self.noise_type = self._most_specific_noise_type()
        self._change = treated.drift.change
        self._merged = self._change.merged()  # the same change of variables, faster to evaluate
        self._model_coefficients = treated.ito  # (t, x) -> the model's (mu, sigma) in Itô form
        self._switch_times = treated.drift.switch_times
        self.missed_times: list[str] = []
        self._compiled: Callable[..., Any] | None = None
        self._last_expansion: _Expansion | None = None
        self.carries_log_ratio = equation.carries_log_ratio
        self.observers: list[Callable[[Tensor, Tensor], object]] = []
        self._pending_gradient_checks = {"drift", "logqp"}

    @property
    def untied(self) -> bool:
        """Whether a treated jump moves with a trained parameter, but autograd has no link from
        that parameter to the jump's recorded position. The gradient is then wrong."""
        return self.finder is not None and self.finder.untied and self.treated.changes_model

    @property
    def is_watched(self) -> bool:
        """Whether the tests before the solve left something to check on the states of the solve."""
        if self.finder is None:
            return False
        return bool(self.treated.findings.watch or self.finder.examination.dismissed)

    @property
    def has_second_derivative(self) -> bool:
        """Whether differentiating a solve twice gives the right result."""
        drift = self.treated.drift
        return not (drift.change.maps or drift.switch_times or self.treated.needs_whole_steps)

    def with_switch_times(self, switch_times: SwitchTimes | None, missed: list[str]) -> Dynamics:
        """Set the trained switch times and ``missed_times`` in place, and return this object."""
        self.treated = self.treated.with_switch_times(switch_times)
        self._switch_times = switch_times
        self.missed_times = missed
        return self

    def found_by(self, finder: Finder) -> Dynamics:
        """Set ``finder`` in place, and return this object."""
        self.finder = finder
        return self

    def warning(self) -> str:
        """Return the warning to show before the solve, or an empty string if there is none."""
        return self.treated.warning()

    def with_slots(self, interruptions: Interruptions) -> Dynamics:
        """Return dynamics in which events can fire as often per step as ``interruptions`` allows.

        This class has no events, so it returns itself.
        """
        return self

    def solver_times(self, times: np.ndarray) -> np.ndarray:
        """Return the times at which torchsde must save states to give outputs at ``times``."""
        return times

    def solver_start(self, y0: Tensor, t: Tensor, extra: Sequence[Tensor] | None) -> Tensor:
        """Return the solver's initial states. ``extra`` is the user's ``extra_solver_state``."""
        return padded(y0) if self.carries_log_ratio else self.to_transformed(y0, t).clone()

    def outputs(self, states: Tensor, times: np.ndarray) -> tuple[Tensor, tuple[Tensor, ...]]:
        """Convert the states that torchsde saved to states at the output ``times``.

        ``states`` has the shape (saved times, batch, columns). The second result holds the final
        values of any extra columns (see ``has_memory``), from which another solve can continue.
        This class has no such columns.
        """
        return states, ()

    def keep_sde_type(self) -> None:
        """Do not convert a Stratonovich model to Itô form.

        This is only valid if there is no change of variables.
        """
        self.sde_type = self.equation.sde_type
        self._model_coefficients = self.equation.f_and_g

    def matched_to(self, dt: float) -> Treated:
        """Return the treatment with its widths adjusted to Euler steps of size ``dt``."""
        return self.treated.matched_to(dt)

    def with_tensors(self, swap: Callable[[Any], Any]) -> Dynamics:
        """Return a copy whose steps use ``swap(tensor)`` for each tensor of the treatment."""
        other = copy.copy(self)
        other._merged = rebuilt(self._merged, swap)
        other._last_expansion = None
        other._switch_times = rebuilt(self._switch_times, swap)
        return other

    def for_euler(self) -> Dynamics:
        """Return a copy whose change of variables has the width that suits Euler's method."""
        other = Dynamics(self.equation, self.treated.matched_to(self.treated.probes.dt))
        other.finder, other.branches = self.finder, self.branches
        other.missed_times = self.missed_times
        return other

    def compile(self) -> None:
        """Use ``torch.compile`` for the coefficients from now on, or warn if that is impossible."""
        if reason := self.why_not_compiled():
            warn(f"compile=True is ignored: {reason}.")
        else:
            self._compiled = compiled(_coefficients, self.equation.sde)

    def why_not_compiled(self) -> str:
        """Return the reason why ``torch.compile`` cannot be used, or an empty string if it can."""
        if self._switch_times is not None:
            return "the step that holds a trained switch time calls the drift twice more"
        if self._change.follows_surface:
            return (
                "the work near a curved surface, or a jump that varies, depends on the data and "
                "cannot be captured in a graph"
            )
        if any(isinstance(offset, ReplayedOffset) for offset in self._change.plane_offsets):
            return (
                "a moving jump that was found is followed by replaying the drift. Declare it, as "
                "Threshold(lambda t: ...), to have it compiled"
            )
        return ""

    def f_and_g(self, t: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return the transformed drift (batch, d), and the noise in the shape of ``noise_type``."""
        self._note_call(t, z)
        if self.equation.copies_state:
            self._follow_writes(t, z)
        if self._compiled is not None and not self.equation.on_trial:
            mu, sigma = self._compiled(self._merged, self._model_coefficients, t, z)
        else:
            expansion = self._expand(t, z)
            drift, expansion.sigma = self._coefficients_at(t, expansion.x)
            mu, sigma = expansion.ito_formula(drift, expansion.sigma)
            expansion.transformed_sigma = sigma
        return self._check_gradients_once(mu), self._in_noise_shape(sigma)

    def for_solver(self) -> SolverView:
        """Return the SDE object to pass to torchsde. Each call of its solver needs a new one."""
        methods: dict[str, Callable[..., object]] = {"f_and_g": self.f_and_g}
        is_ordinary_call = self._compiled is None and not self.equation.copies_state
        if is_ordinary_call and self._merged.takes_increments:
            methods["f_and_g_prod"] = self.f_and_g_prod_of_planes
        return SolverView(self, methods)

    def f_and_g_prod_of_planes(self, t: Tensor, z: Tensor, dW: Tensor) -> tuple[Tensor, Tensor]:
        """Return the transformed drift, and the product of the transformed noise with ``dW``.

        For jumps across planes, this is cheaper than forming the transformed noise matrix.
        """
        self._note_call(t, z)
        x, ito_formula = self._merged.expand(t, z)
        mu, sigma_dW = ito_formula(*self._coefficients_at(t, x), dW)  # type: ignore[call-arg]
        return self._check_gradients_once(mu), sigma_dW

    def f(self, t: Tensor, z: Tensor) -> Tensor:
        return self.f_and_g(t, z)[0]

    def g(self, t: Tensor, z: Tensor) -> Tensor:
        if z.requires_grad and (self.needs_grad_free or torch.is_inference_mode_enabled()):
            self._refuse_faulty_milstein()
        expansion = self._expand(t, z)
        if expansion.transformed_sigma is None:
            expansion.sigma = self.equation.g(t, expansion.x)
            expansion.transformed_sigma = expansion.ito_formula(None, expansion.sigma)[1]
        return self._in_noise_shape(expansion.transformed_sigma)

    def h(self, t: Tensor, z: Tensor) -> Tensor:
        """Return the prior drift of ``logqp`` in the transformed variables.

        It is transformed in the same way as the drift, so the log-ratio does not change.
        """
        expansion = self._expand(t, z)
        prior = self.equation.h(t, expansion.x)
        sigma = self.equation.g(t, expansion.x) if expansion.sigma is None else expansion.sigma
        if self.equation.sde_type != self.sde_type:
            prior = prior + self.treated.noise_derivative.ito_correction(t, expansion.x, sigma)
        prior = expansion.ito_formula(prior, sigma)[0]
        assert prior is not None
        if prior.requires_grad and "logqp" in self._pending_gradient_checks and self._change.maps:
            self._pending_gradient_checks.remove("logqp")
            with self.equation.preserve_state():
                message = " ".join(logqp_warnings(self.treated, self.equation))
            if message:
                warn(message)
        return prior

    def gradient_warnings(self) -> Iterator[str]:
        """Yield the warnings about gradients that are specific to this kind of treatment."""
        return path_warnings(self.treated)

    def gradient_faults(self) -> list[str]:
        """Return a message for each error that the treatment itself introduces in gradients."""
        with self.equation.preserve_state():
            faults = [UNTIED_JUMP_WARNING] if self.untied else []
            return [*faults, *self.gradient_warnings()]

    def blind_spots(self, builder: EffectBuilder | None, in_estimate: bool) -> list[BlindSpot]:
        """Return the dependencies on trained tensors that backpropagation cannot see.

        The arguments are described in the module ``blind_spots``.
        """
        with self.equation.preserve_state():
            return list(
                blind_spots(self.treated, self.equation, self.missed_times, builder, in_estimate)
            )

    def warn_of_gradients(
        self, builder: EffectBuilder | None = None, looks_for_faults: bool = True
    ) -> bool:
        """Warn if the gradients of the paths are wrong.

        The :meth:`blind_spots` are always reported, and the :meth:`gradient_faults` only if
        ``looks_for_faults`` is true. Return True if no such fault was found.
        """
        with self.equation.preserve_state():
            spots = self.blind_spots(builder, in_estimate=False)
            faults = self.gradient_faults() if looks_for_faults else []
        warn_of_wrong_gradients(faults, spots)
        return not faults

    def _coefficients_at(self, t: Tensor, x: Tensor) -> tuple[Array, Array]:
        mu, sigma = self._model_coefficients(t, x)
        return self._with_switch_times(mu, t, x), sigma

    def _with_switch_times(self, mu: Any, t: Tensor, x: Tensor) -> Any:
        """Return the drift ``mu`` plus the term that gives trained switch times their gradient."""
        if self._switch_times is None:
            return mu
        probes = self.treated.probes
        return self._switch_times.added_to(mu, probes.model.drift, t, probes.dt, x)

    def _note_call(self, t: Tensor, z: Tensor) -> None:
        for observer in self.observers:
            observer(t, z)

    def _check_gradients_once(self, mu: Tensor) -> Tensor:
        """Return ``mu`` unchanged. The first time that it requires a gradient in a real solve, warn
        of any problems with gradients."""
        if (
            mu.requires_grad
            and not self.equation.on_trial
            and "drift" in self._pending_gradient_checks
        ):
            self._pending_gradient_checks.remove("drift")
            self.warn_of_gradients()
        return mu

    def _expand(self, t: Tensor, z: Tensor) -> _Expansion:
        """Evaluate the change of variables at ``z``, or reuse the last evaluation if it is valid.

        Solvers often call f, g and h at the same state, one after another.
        """
        grad_enabled = torch.is_grad_enabled()
        last = self._last_expansion
        if z.is_inference() or (grad_enabled and not self.shares_expansions):
            return _Expansion(t, z, (0, False, False), *self._merged.expand(t, z))
        stamp = z._version, z.requires_grad, grad_enabled
        if last is None or last.z is not z or last.t is not t or last.stamp != stamp:
            last = self._last_expansion = _Expansion(t, z, stamp, *self._merged.expand(t, z))
        return last

    def to_transformed(self, y: Tensor, t: ArrayLike | None) -> Tensor:
        return self._map(self._change.transformed, y, t)

    def to_original(self, z: Tensor, t: ArrayLike | None) -> Tensor:
        return self._map(self._change.original, z, t)

    def _map(self, function: Callable[..., Tensor], states: Tensor, t: ArrayLike | None) -> Tensor:
        """Check the shape of ``states`` (..., batch, d), and apply the forward or inverse map."""
        rows, d = self.treated.probes.starts.shape
        fixed_rows = self.treated.probes.model.fixed_rows
        if states.ndim < 2 or states.shape[-1] != d or (fixed_rows and states.shape[-2] != rows):
            raise ValueError(
                f"The states have shape {tuple(states.shape)}, but must have "
                f"(..., {rows if fixed_rows else 'batch'}, {d})."
            )
        if not self._change.maps:
            return states
        stacked = states.reshape(-1, *states.shape[-2:])
        return map_states(self.treated, function, stacked, t).reshape(states.shape)

    def _most_specific_noise_type(self) -> str:
        """Return the most specific torchsde noise type that describes the transformed noise.

        The change of variables makes additive noise depend on the state. If it mixes coordinates,
        diagonal noise is no longer diagonal.
        """
        noise_type, change = self.equation.noise_type, self.treated.drift.change
        if not change.maps or noise_type == "scalar":
            return noise_type
        if noise_type == "diagonal":
            return "general" if change.mixes else noise_type
        if self.equation.channels == 1:
            return "scalar"
        noise_shape = (
            self.treated.noise_shape if noise_type == "additive" and not change.mixes else None
        )
        return "diagonal" if noise_shape and noise_shape.square_diagonal else "general"

    def _in_noise_shape(self, sigma: Tensor) -> Tensor:
        """Return ``sigma`` as (batch, d) for diagonal noise, and as (batch, d, m) otherwise."""
        if self.noise_type == "diagonal":
            return sigma if sigma.ndim == 2 else sigma.diagonal(dim1=1, dim2=2)
        return as_matrix(sigma) if sigma.ndim == 2 else sigma

    @property
    def needs_grad_free(self) -> bool:
        """Whether torchsde's Milstein method needs its derivative-free option to be correct.

        By default it uses the transpose of the noise's Jacobian, which is wrong for scalar noise in
        more than one dimension.
        """
        return self.noise_type == "scalar" and self.treated.probes.starts.shape[1] > 1

    def _refuse_faulty_milstein(self) -> None:
        """Raise an error if the caller is the part of Milstein's method that differentiates g."""
        if called_from("torchsde._core.methods.milstein", "g_prod_and_gdg_prod"):
            raise ValueError(
                "torchsde's Milstein method is silently wrong under inference_mode, and for scalar "
                'noise in more than one dimension. Pass options={"grad_free": True}, or use '
                "torchsde_transform.sdeint, which sees to it."
            )

    def _follow_writes(self, t: Tensor, z: Tensor) -> None:
        """Apply to ``z``, in place, any change that the model makes to its argument.

        In plain torchsde, a model that writes into ``y`` (to clamp it, for example) changes the
        solver's state. Here the model only gets a copy, so the change has to be carried over.
        """
        x = self._change.original(t, z.clone())
        written = x.clone()
        self.equation.raw.f_and_g(t, written)
        moved = (written != x).any(-1, keepdim=True)
        z.copy_(torch.where(moved, self._change.transformed(t, written), z))


class SolverView:
    """A proxy for a :class:`Dynamics` object that hides some methods from torchsde's input check.

    Before a solve, torchsde looks up each method that an SDE may have, and calls it once to check
    the shapes. Each such test costs a call of the model, and testing ``f_and_g_prod`` also draws
    from the global random generator. So the proxy raises ``AttributeError`` the first time that
    ``f_and_g`` or one of ``methods`` is looked up. The solver finds them on its second lookup.

    Args:
        dynamics: The object that provides all other attributes.
        methods: The methods for the solver to use, by name.
        shape_stubs: Cheap replacements for ``f`` and ``g``, which only have to pass the check.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        methods: Mapping[str, Callable[..., object]],
        shape_stubs: Mapping[str, Callable[..., object]] | None = None,
    ) -> None:
        self._dynamics = dynamics
        self._methods = {**methods, **(shape_stubs or {})}
        self._hidden = {*methods, "f_and_g"}

    def __getattr__(self, name: str) -> Any:
        if name in self._hidden:
            self._hidden.remove(name)
            raise AttributeError(name)
        return self._methods.get(name) or getattr(self._dynamics, name)


def called_from(module: str, function: str = "") -> bool:
    """Return whether the call stack includes ``module``, and a function whose name starts with
    ``function``."""
    modules, functions = set(), set()
    frame: FrameType | None = sys._getframe()
    while frame:
        modules.add(frame.f_globals.get("__name__"))
        functions.add(frame.f_code.co_name)
        frame = frame.f_back
    return module in modules and any(name.startswith(function) for name in functions)
