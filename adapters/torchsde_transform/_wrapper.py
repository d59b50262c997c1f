"""The public function ``transform`` and the wrapper that it returns.

The wrapper is an SDE without jumps that users pass to torchsde themselves. Building it requires
*measuring* the model's jumps: finding their positions and sizes, inside the autograd graph so that
gradients flow through them. The result is a :class:`Dynamics` object, which is valid only for the
current parameter values. The wrapper lives through a whole training run, so its main job is to
notice when that object is out of date and to build a new one.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, cast

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn
from torch.utils.module_tracker import ModuleTracker
from torchsde import BaseBrownian

from sde_transform_plugin import Report
from sde_transform_plugin._interface import (
    FACTORS,
    SAMPLED_PATHS,
    Interruptions,
    JumpsArgument,
    Request,
    Solver,
    Treatment,
    Visits,
    arrays_in,
    as_list,
    is_auto,
    like,
    make_report,
    positive_number,
    read_times,
    read_treatment,
    to_numpy,
    warn,
)

from ._model.equation import Equation
from ._model.graph import leaves_of, version_of
from ._model.starts import read_start
from ._model.state import attributes, is_module
from ._references import hold, loose_tensors, resolve
from ._solve.derivatives import warn_of_second_derivative
from ._solve.dynamics import Dynamics, called_from
from ._solve.methods import ITO_METHODS, STRATONOVICH_METHODS
from ._solve.options import SDE
from ._solve.prepare import Preparation
from ._solve.stepped import SteppedDynamics

_MODULE_TRACKER = ModuleTracker()
"""Used only for its property ``is_bw``, which says whether a backward pass is running."""
_USE_THE_BRIDGE = 'For Euler, treatment="bridge" suits any step; our sdeint takes it unasked.'
"""The advice that is added to a warning that the step is too long."""


@dataclass(frozen=True)
class WrapperOptions:
    """The checked arguments of :func:`transform`. ``channels`` is the number of Brownian motions,
    if ``bm`` was given."""

    dt: float
    kappa: float | None
    method: str
    ts: ArrayLike | None
    names: dict[str, str] | None
    channels: int | None
    treatment: Treatment

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> WrapperOptions:
        """Return the options from the fields of a pickle, which may be in an older format.

        Format 1 has no ``treatment``, because it always used the transform. Instead of ``method``,
        formats 1 and 2 have ``factor``, so the method is found by looking that up in ``FACTORS``.
        """
        stored = {"treatment": "transform"} | stored
        if "factor" in stored:
            method = next(name for name in ITO_METHODS if FACTORS[name] == stored["factor"])
            stored["method"] = "heun" if stored.get("stratonovich") else method
        return cls(**{field.name: stored[field.name] for field in fields(cls)})


class TransformedSDE(nn.Module):
    """A torchsde model whose jumps have been treated. Create it with :func:`transform`.

    Map the initial states with :meth:`to_transformed`, solve this SDE with ``torchsde.sdeint``, and
    map the solution back with :meth:`to_original`.

    The wrapper stays valid while the model is trained. It measures the positions and sizes of the
    jumps again on each call of :meth:`to_transformed`, after a parameter has changed, and after a
    backward pass.

    Attributes:
        sde: The original model.
    """

    _is_transformed: ClassVar[bool] = True
    _start: Tensor

    def __init__(self, sde: SDE, y0: Tensor, jumps: JumpsArgument, options: WrapperOptions) -> None:
        super().__init__()
        self.sde = sde
        if isinstance(sde, nn.Module) and not is_module(sde):
            # A module that never called `nn.Module.__init__` does not work as a submodule, so store
            # it as an ordinary attribute.
            del self.sde
            vars(self)["sde"] = sde
        self.register_buffer("_start", y0.detach().clone(), persistent=False)
        self._options = options
        self._jumps = jumps if is_auto(jumps) else hold(as_list(jumps), sde)

        # Register the modules and parameters that `self.parameters()` would otherwise miss: the
        # attributes of a model that is not a module, and parameters that occur only in `jumps`.
        jump_tensors = loose_tensors(self._jumps)
        parts = [] if is_module(sde) else list(getattr(sde, "__dict__", {}).values())
        self._parts = nn.ModuleList(part for part in parts if isinstance(part, nn.Module))
        self._loose = nn.ParameterList(
            part for part in parts + jump_tensors if isinstance(part, nn.Parameter)
        )

        self._dynamics: Dynamics | None = None  # the treated SDE; None if it must be rebuilt
        self._preparation: Preparation | None = None
        self._watched: list[Tensor] = []  # a change to one of these outdates `_dynamics`
        self._stamp: list[object] = []  # the result of `_versions` when `_dynamics` was built
        self._said = ""  # the last warning, which is not repeated
        self._frozen: list[tuple[Tensor, Tensor]] = []  # (parameter, its initial value); see below
        self._used_up = False  # whether a backward pass has gone through a measurement
        dynamics = self._measure()

        # A declared threshold such as `2 * model.b` was computed once, and does not follow
        # `model.b` during training. If the automatic search finds the same jumps, rely on the
        # search instead. Otherwise record the parameters, so that `_measure` can raise an error
        # when they change.
        computed = [tensor for tensor in jump_tensors if tensor.grad_fn is not None]
        if computed and _search_finds_declared_jumps(dynamics):
            self._jumps = "auto"
            self._measure()
        else:
            self._frozen = [(leaf, leaf.detach().clone()) for leaf in leaves_of(computed)]

    @property
    def noise_type(self) -> str:
        """The most specific torchsde noise type that describes the transformed noise.

        It can differ from the model's noise type, because the transformed noise depends on the
        state.
        """
        return self._current().noise_type

    @property
    def sde_type(self) -> str:
        """The string "ito", or "stratonovich" if :func:`transform` got a Stratonovich method."""
        return "stratonovich" if self._options.method in STRATONOVICH_METHODS else "ito"

    def f(self, t: Tensor, z: Tensor) -> Tensor:
        """Return the drift at time ``t`` and transformed states ``z``, of shape (batch, d)."""
        return self._current(z).f(t, z)

    def g(self, t: Tensor, z: Tensor) -> Tensor:
        """Return the diffusion at ``t`` and ``z``, in the shape that ``noise_type`` requires."""
        return self._current(z).g(t, z)

    def f_and_g(self, t: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return the drift and the diffusion together, which is faster than two separate calls."""
        return self._current(z).f_and_g(t, z)

    @property
    def f_and_g_prod(self) -> Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]:
        """The function ``(t, z, dW)`` that returns the drift and the product of the diffusion with
        the Brownian increment ``dW``.

        This attribute exists only if the treatment needs each step's increment, as
        ``treatment="bridge"`` does.
        """
        if not isinstance(self._current(), SteppedDynamics):
            raise AttributeError("f_and_g_prod")
        return lambda t, z, dW: cast(SteppedDynamics, self._current(z)).f_and_g_prod(t, z, dW)

    @property
    def h(self) -> Callable[[Tensor, Tensor], Tensor]:
        """The prior drift ``h(t, z)`` in the transformed variables, which ``logqp=True`` needs.

        This attribute exists only if the model has a prior drift.
        """
        if "h" not in self._current().equation.methods:
            raise AttributeError("h")
        return lambda t, z: self._current(z).h(t, z)

    def to_transformed(self, y: ArrayLike, t: ArrayLike | None = None) -> Tensor:
        """Map states of the original model to states of this SDE.

        Args:
            y: The states, of shape (batch, d) or (times, batch, d).
            t: The time of the states, or one time for each entry of the first axis of paths. It is
                needed only if the position or size of a jump depends on time. By default it is
                taken from the ``ts`` given to :func:`transform`: the first time for a single batch,
                and all the times for paths.

        Returns:
            The transformed states, in the same shape.
        """
        x = self._as_states(y)
        self._dynamics = None  # A new solve begins, so measure the jumps again.
        return self._current(x).to_transformed(x, self._times_of(x, t, start=True))

    def to_original(self, z: ArrayLike, t: ArrayLike | None = None) -> Tensor:
        """Map states of this SDE back to states of the original model.

        When it is given whole paths, this method also warns if they reach a jump that was not found
        before the solve.

        Args:
            z: The transformed states, of shape (batch, d) or (times, batch, d).
            t: The time of the states, or one time for each entry of the first axis of paths. It is
                needed only if the position or size of a jump depends on time. For paths, it
                defaults to the ``ts`` given to :func:`transform`.

        Returns:
            The states in the model's own variables, in the same shape.
        """
        states = self._as_states(z)
        dynamics = self._current(states)
        times = self._times_of(states, t, start=False)
        paths = dynamics.to_original(states, times)
        if dynamics.is_watched and paths.ndim == 3:
            self._warn_of_missed_jumps(dynamics, paths, times)
        # Only whole paths get the warning. A single batch is assumed not to come from a solve, and
        # the change of variables alone can be differentiated twice.
        if dynamics.has_second_derivative or paths.ndim < 3:
            return paths
        return warn_of_second_derivative(paths + 0)  # Pass a copy, as the argument is modified.

    def report(self) -> Report:
        """Return a report on the jumps and their treatment.

        For each jump, the report gives its position, its size, the noise across it, the width of
        the treatment, and how much of the jump remains afterwards. It also says what convergence is
        guaranteed.
        """
        dynamics = self._current()
        with dynamics.equation.preserve_state():
            return make_report(dynamics.treated)

    def __getstate__(self) -> dict[str, Any]:
        # The measurement is not pickled. It is repeated when the loaded wrapper is first used.
        cleared: dict[str, object] = {"_dynamics": None, "_preparation": None, "_watched": []}
        return self.__dict__ | cleared | {"_options": dict(vars(self._options))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Older formats stored the options under the name "_settings".
        options = state.pop("_settings", None) or state["_options"]
        stored = options if isinstance(options, dict) else vars(options)
        super().__setstate__(state | {"_options": WrapperOptions.from_stored(stored)})

    def _warn_of_missed_jumps(
        self, dynamics: Dynamics, paths: Tensor, times: ArrayLike | None
    ) -> None:
        """Warn if a sample of the ``paths`` (times, batch, d) reveals a jump that was not treated.

        The user ran the solve, so the wrapper cannot repeat it with that jump treated.
        """
        assert self._preparation is not None
        probes = dynamics.treated.probes
        has_times = times is not None and np.size(to_numpy(times)) == len(paths)
        times = to_numpy(times).ravel() if has_times else np.linspace(*probes.span, len(paths))
        # With `fixed_rows`, the model accepts only the whole batch, so no subset can be taken.
        sampled_paths = paths if probes.model.fixed_rows else paths[:, :SAMPLED_PATHS]
        visits = Visits.of_paths(times, to_numpy(sampled_paths))
        if not probes.model.fixed_rows:
            visits = visits.with_extremes(to_numpy(paths[-1]))
        with dynamics.equation.preserve_state():
            examination = self._preparation.second_look(dynamics, visits.finite())
            if examination is None:
                return
            old, new = dynamics.treated, self._preparation.treat(examination).treated
            has_more_untreated = len(new.caveats.left_in) > len(old.caveats.left_in)
            missed = new.treats_more_than(old) or has_more_untreated
        if missed:
            warn(
                "The paths went where the trials before the solve had not, and the model jumps "
                "there. That jump was not treated, so gradients through it are wrong. Declare it "
                "with jumps=[...], or use this package's sdeint, which treats it and solves again."
            )

    def _as_states(self, states: ArrayLike) -> Tensor:
        """Convert ``states`` to a floating-point tensor. A single number gets the shape (1, 1)."""
        if not (isinstance(states, Tensor) and states.is_floating_point()):
            states = like(states, self._start)
        return states.reshape(1, 1) if states.numel() == 1 and states.ndim < 2 else states

    def _times_of(self, states: Tensor, t: ArrayLike | None, start: bool) -> ArrayLike | None:
        """Return ``t``, or else the times from ``ts`` that belong to ``states``, or else None.

        ``start`` says whether a single batch may be assumed to be at the first time.
        """
        ts = self._options.ts
        if t is not None or ts is None:
            return t
        times = to_numpy(ts)
        if states.ndim == 2:
            return times[0] if start else None
        return times if len(times) == len(states) else None

    def _current(self, z: Tensor | None = None) -> Dynamics:
        """Return the treated SDE for the current parameters, in the dtype and on the device of
        ``z``. It is rebuilt if it is out of date."""
        if _MODULE_TRACKER.is_bw and called_from("torchsde._core.adjoint_sde"):
            raise RuntimeError(
                "torchsde.sdeint_adjoint gives wrong gradients on a transformed SDE, because the "
                "slope of its noise jumps. Use torchsde_transform.sdeint_adjoint on the original "
                "model, which needs as little memory, or torchsde.sdeint."
            )
        if z is not None and (z.dtype != self._start.dtype or z.device != self._start.device):
            self._start = self._start.to(z.detach())
        if self._dynamics is None or self._stamp != self._versions():
            return self._measure()
        return self._dynamics

    def _versions(self) -> list[object]:
        """Return a list that changes whenever the jumps have to be measured again.

        Its first item is the dtype and device. The gradient mode and the version of each watched
        tensor follow.
        """
        dtype_and_device = self._start.dtype, self._start.device
        return [
            dtype_and_device,
            torch.is_grad_enabled(),
            *((version_of(tensor), tensor.dtype) for tensor in self._watched),
        ]

    def _measure(self) -> Dynamics:
        """Measure the jumps at the current parameter values, and build the treated SDE."""
        self._refuse_outdated_thresholds()
        start = self._start
        if self._preparation is None or self._stamp[:1] != [(start.dtype, start.device)]:
            self._preparation = self._new_preparation()
        self._preparation = replace(self._preparation, jumps=resolve(self._jumps))
        dynamics = self._preparation.dynamics(start)
        if self.sde_type == "stratonovich":
            dynamics.keep_sde_type()
        message = dynamics.treated.warning()
        if message and message != self._said:
            warn(message)
        self._said = message
        self._dynamics = dynamics
        self._watch_tensors(dynamics)
        self._discard_after_backward(dynamics)
        return dynamics

    def _refuse_outdated_thresholds(self) -> None:
        """Raise an error if a threshold that was computed once from parameters is out of date."""
        if self._frozen and (self._used_up or not all(torch.equal(*pair) for pair in self._frozen)):
            raise RuntimeError(
                "A declared threshold was computed from parameters before they were trained, and "
                "cannot follow them. Declare it as a function, Threshold(lambda t: ...), so that "
                "it is computed anew."
            )

    def _new_preparation(self) -> Preparation:
        options = self._options
        times = None if options.ts is None else read_times("ts", options.ts)
        span = None if times is None else (times[0], times[-1])
        equation = Equation(self.sde, self._start, options.ts, options.names, options.channels)
        solver = Solver(options.method, whole_steps=False)
        request = Request(options.treatment, options.kappa, solver, _USE_THE_BRIDGE)
        return Preparation(equation, options.dt, span, request, "auto")

    def _watch_tensors(self, dynamics: Dynamics) -> None:
        """Record the versions of the tensors that the measurement depends on.

        Tensors that the model itself writes to, such as call counters, are left out. They would
        trigger a new measurement after every call.
        """
        tensors = [*self.parameters(), *loose_tensors(self._jumps)]
        tensors += [value for _, _, value in attributes(self.sde) if torch.is_tensor(value)]
        written = dynamics.equation.written
        self._watched = [
            tensor for tensor in tensors if not tensor.is_inference() and id(tensor) not in written
        ]
        self._stamp = self._versions()

    def _discard_after_backward(self, dynamics: Dynamics) -> None:
        """Add hooks that discard ``dynamics`` when a backward pass reaches its measured values.

        A backward pass frees the autograd graph of those values, so they cannot be used again.
        """
        wrapper_ref, dynamics_ref = weakref.ref(self), weakref.ref(dynamics)

        def discard(_: Tensor) -> None:
            if (wrapper := wrapper_ref()) is not None:
                wrapper._used_up = True
                if wrapper._dynamics is dynamics_ref():
                    wrapper._dynamics = None

        drift = dynamics.treated.drift
        for tensor in arrays_in((drift.change, drift.bridge, drift.switch_times)):
            if tensor.grad_fn is not None:
                tensor.register_hook(discard)


def _search_finds_declared_jumps(dynamics: Dynamics) -> bool:
    """Return whether the automatic search finds exactly the jumps that the user declared."""
    check, measured = dynamics.treated.findings.check, dynamics.treated.measured
    # `check` compares the declarations with the search. Its `sentences` warn of missed jumps.
    if check is None or check.discovered is None or check.sentences:
        return False
    with dynamics.equation.preserve_state():
        return not check.discovered.lacks(measured)


def transform(
    sde: SDE,
    y0: ArrayLike,
    dt: float = 1e-3,
    *,
    jumps: JumpsArgument = "auto",
    treatment: Treatment = "auto",
    kappa: float | None = None,
    method: str = "euler",
    ts: ArrayLike | None = None,
    names: dict[str, str] | None = None,
    bm: BaseBrownian | None = None,
    reflect: None = None,
) -> TransformedSDE:
    """Return a version of a torchsde model whose drift does not jump.

    Use this function if you want to call ``torchsde.sdeint`` yourself. Otherwise :func:`sdeint` is
    simpler, because it treats the jumps, solves the SDE and maps the result back in one call.

    Args:
        sde: A torchsde model. The result refers to this model and shares its parameters. The model
            is not copied or modified.
        y0: Typical initial states, of shape (batch, d). The search for jumps starts from them.
        dt: The step size that you will solve with. The treatment acts in a narrow region around
            each jump, and the width of that region is chosen to suit this step size.
        jumps: Where the drift jumps, as a list of numbers, tensors, and ``Threshold``, ``Plane`` or
            ``Surface`` objects. By default, the jumps are found automatically.
        treatment: How to treat the jumps. "transform" changes variables so that the drift becomes
            continuous. "smooth" replaces each jump by a gradual transition. The default, "auto",
            chooses between these two. "bridge" averages the drift over the Brownian bridge within
            each step, and is meant for a solve by Euler's method with this ``dt``.
        kappa: If given, the change of variables is the spline from the paper cited below, whose
            derivative differs from 1 by at most ``kappa``. It must lie between 0 and 1. By default,
            a change of variables whose width suits ``dt`` is used.
        method: The method that you will solve with: "euler", "milstein" or "srk". For a
            Stratonovich model, you may also name one of torchsde's Stratonovich methods. The jumps
            are then smoothed, and the result is a Stratonovich SDE.
        ts: The times of the solve. If the drift depends on time, jumps are looked for in this
            range. Without ``ts``, they are looked for at times from 0 to 170, and most closely
            between 0 and 1.
        names: The names of the model's methods, as in ``torchsde.sdeint``.
        bm: The Brownian motion of the solve. Only its shape is used, to get the number of noise
            channels of a model that has ``g_prod`` but no ``g``.
        reflect: This must be None. For reflecting walls, use :func:`sdeint` or :func:`simulate`.

    Returns:
        A :class:`TransformedSDE`. If you call it ``wrapped``, solve it with ``zs =
        torchsde.sdeint(wrapped, wrapped.to_transformed(y0), ...)``, and get the model's paths from
        ``wrapped.to_original(zs)``.

    Raises:
        ValueError, TypeError: If an argument is invalid. The message says how to correct it.
        UntransformableError: If no change of variables can remove a jump given in ``jumps``.

    References:
        Leobacher and Szölgyenyi, "A numerical method for SDEs with discontinuous drift", BIT
        Numerical Mathematics 56 (2016).

    Example:
        >>> import torch, torchsde_transform as tt
        >>> class Relay(torch.nn.Module):  # dX = −sign(X − b) dt + dW
        ...     noise_type, sde_type = "diagonal", "ito"
        ...     b = torch.zeros((), requires_grad=True)
        ...     def f(self, t, y): return -torch.sign(y - self.b)
        ...     def g(self, t, y): return torch.ones_like(y)
        >>> wrapped = tt.transform(Relay(), torch.zeros(8, 1), dt=1 / 64)
        >>> [(jump.place, jump.map) for jump in wrapped.report().jumps]
        [('y = 0', 'ramp')]
    """
    treatment, kappa = read_treatment(treatment, jumps, kappa, smooths=True)
    # This raises an error if `reflect` is given.
    Request(solver=Solver(whole_steps=False)).check_effects(
        reflect, Interruptions(), "this package's sdeint"
    )
    stratonovich = method in STRATONOVICH_METHODS and getattr(sde, "sde_type", "") == "stratonovich"
    if method not in ITO_METHODS and not (stratonovich and treatment != "transform"):
        raise ValueError(
            f"method must be one of {', '.join(ITO_METHODS)}, got {method!r}. The transformed SDE "
            "is Itô's, also for a Stratonovich model; only a smoothed one can keep its own methods."
        )
    if treatment == "bridge" and method != "euler":
        raise ValueError(f'treatment="bridge" needs method="euler", got {method!r}.')
    options = WrapperOptions(
        dt=positive_number("dt", dt),
        kappa=kappa,
        method=method,
        ts=ts,
        names=names,
        channels=None if bm is None else bm.shape[-1],
        treatment="smooth" if stratonovich else treatment,
    )
    return TransformedSDE(sde, read_start(y0, sde, bm), jumps, options)
