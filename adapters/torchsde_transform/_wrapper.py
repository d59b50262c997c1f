"""The transformed SDE as a module that follows the model's parameters."""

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

_PASSES = ModuleTracker()
_USE_THE_BRIDGE = 'For Euler, treatment="bridge" suits any step; our sdeint takes it unasked.'


@dataclass(frozen=True)
class WrapperOptions:
    """Those of :func:`transform`."""

    dt: float
    kappa: float | None
    method: str
    ts: ArrayLike | None
    names: dict[str, str] | None
    channels: int | None
    treatment: Treatment

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> WrapperOptions:
        """Formats 1 and 2 kept the ramp's width for the method. Format 1 always transformed."""
        stored = {"treatment": "transform"} | stored
        if "factor" in stored:
            method = next(name for name in ITO_METHODS if FACTORS[name] == stored["factor"])
            stored["method"] = "heun" if stored.get("stratonovich") else method
        return cls(**{field.name: stored[field.name] for field in fields(cls)})


class TransformedSDE(nn.Module):
    """An SDE with Lipschitz coefficients, made by :func:`transform`.

    Its jumps are measured again by each :meth:`to_transformed`, and whenever a parameter has
    changed or a backward pass has used up the last measurement.

    Attributes:
        sde: The user's model.
    """

    _is_transformed: ClassVar[bool] = True
    _start: Tensor

    def __init__(self, sde: SDE, y0: Tensor, jumps: JumpsArgument, options: WrapperOptions) -> None:
        super().__init__()
        self.sde = sde
        if isinstance(sde, nn.Module) and not is_module(sde):  # it could not serve as a submodule
            del self.sde
            vars(self)["sde"] = sde
        self.register_buffer("_start", y0.detach().clone(), persistent=False)
        self._options = options
        self._jumps = jumps if is_auto(jumps) else hold(as_list(jumps), sde)
        loose = loose_tensors(self._jumps)
        parts = [] if is_module(sde) else list(getattr(sde, "__dict__", {}).values())
        self._parts = nn.ModuleList(part for part in parts if isinstance(part, nn.Module))
        self._loose = nn.ParameterList(p for p in parts + loose if isinstance(p, nn.Parameter))
        self._dynamics: Dynamics | None = None
        self._preparation: Preparation | None = None
        self._watched: list[Tensor] = []
        self._stamp: list[object] = []
        self._said = ""
        self._frozen: list[tuple[Tensor, Tensor]] = []
        self._used_up = False
        dynamics = self._measure()
        # A threshold computed from parameters is a snapshot. The one found in the drift is not.
        derived = [tensor for tensor in loose if tensor.grad_fn is not None]
        if derived and _all_found(dynamics):
            self._jumps = "auto"
            self._measure()
        else:
            self._frozen = [(leaf, leaf.detach().clone()) for leaf in leaves_of(derived)]

    @property
    def noise_type(self) -> str:
        """The narrowest of torchsde's labels that is true of the transformed noise."""
        return self._current().noise_type

    @property
    def sde_type(self) -> str:
        """Itô's, unless :func:`transform` was given a Stratonovich method."""
        return "stratonovich" if self._options.method in STRATONOVICH_METHODS else "ito"

    def f(self, t: Tensor, z: Tensor) -> Tensor:
        return self._current(z).f(t, z)

    def g(self, t: Tensor, z: Tensor) -> Tensor:
        return self._current(z).g(t, z)

    def f_and_g(self, t: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        return self._current(z).f_and_g(t, z)

    @property
    def f_and_g_prod(self) -> Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]:
        """The bridge's drift for an increment, and the noise's move. Other treatments have none."""
        if not isinstance(self._current(), SteppedDynamics):
            raise AttributeError("f_and_g_prod")
        return lambda t, z, dW: cast(SteppedDynamics, self._current(z)).f_and_g_prod(t, z, dW)

    @property
    def h(self) -> Callable[[Tensor, Tensor], Tensor]:
        """The transformed prior drift, if the model has one."""
        if "h" not in self._current().equation.methods:
            raise AttributeError("h")
        return lambda t, z: self._current(z).h(t, z)

    def to_transformed(self, y: ArrayLike, t: ArrayLike | None = None) -> Tensor:
        """Map states (batch, d) or (times, batch, d) of the user's model to this SDE's.

        ``t`` is their time, or one time for each. It is needed only if a jump moves or changes
        size, and then defaults to the ``ts`` given to :func:`transform`.
        """
        x, self._dynamics = self._states(y), None
        return self._current(x).to_transformed(x, self._times_of(x, t, start=True))

    def to_original(self, z: ArrayLike, t: ArrayLike | None = None) -> Tensor:
        """Map this SDE's states back, with ``t`` as in :meth:`to_transformed`.

        It warns if paths (times, batch, d) show that a jump may have been missed.
        """
        states = self._states(z)
        dynamics, times = self._current(states), self._times_of(states, t, start=False)
        paths = dynamics.to_original(states, times)
        if dynamics.is_watched and paths.ndim == 3:
            self._check(dynamics, paths, times)
        if dynamics.has_second_derivative or paths.ndim < 3:  # the map by itself has one
            return paths
        return warn_of_second_derivative(paths + 0)

    def report(self) -> Report:
        """Each jump's place, size, noise and width, what remains of it, and the guarantee."""
        dynamics = self._current()
        with dynamics.equation.preserve_state():
            return make_report(dynamics.treated)

    def __getstate__(self) -> dict[str, Any]:
        forgotten: dict[str, object] = {"_dynamics": None, "_preparation": None, "_watched": []}
        return self.__dict__ | forgotten | {"_options": dict(vars(self._options))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        options = state.pop("_settings", None) or state["_options"]
        stored = options if isinstance(options, dict) else vars(options)
        super().__setstate__(state | {"_options": WrapperOptions.from_stored(stored)})

    def _check(self, dynamics: Dynamics, paths: Tensor, times: ArrayLike | None) -> None:
        """The solve is the user's, so a jump that its states show can only be reported."""
        assert self._preparation is not None
        probes = dynamics.treated.probes
        known = times is not None and np.size(to_numpy(times)) == len(paths)
        times = to_numpy(times).ravel() if known else np.linspace(*probes.span, len(paths))
        rows = paths if probes.model.fixed_rows else paths[:, :SAMPLED_PATHS]
        visits = Visits.of_paths(times, to_numpy(rows))
        if not probes.model.fixed_rows:
            visits = visits.with_extremes(to_numpy(paths[-1]))
        with dynamics.equation.preserve_state():
            again = self._preparation.second_look(dynamics, visits.finite())
            second = again and self._preparation.treat(again).treated
            missed = second and (
                second.treats_more_than(dynamics.treated)
                or len(second.caveats.left_in) > len(dynamics.treated.caveats.left_in)
            )
        if missed:
            warn(
                "The paths went where the trials before the solve had not, and the model jumps "
                "there. That jump was not treated, so gradients through it are wrong. Declare it "
                "with jumps=[...], or use this package's sdeint, which treats it and solves again."
            )

    def _states(self, states: ArrayLike) -> Tensor:
        if not (isinstance(states, Tensor) and states.is_floating_point()):
            states = like(states, self._start)
        return states.reshape(1, 1) if states.numel() == 1 and states.ndim < 2 else states

    def _times_of(self, states: Tensor, t: ArrayLike | None, start: bool) -> ArrayLike | None:
        ts = self._options.ts
        if t is not None or ts is None:
            return t
        times = to_numpy(ts)
        if states.ndim == 2:
            return times[0] if start else None
        return times if len(times) == len(states) else None

    def _current(self, z: Tensor | None = None) -> Dynamics:
        if _PASSES.is_bw and called_from("torchsde._core.adjoint_sde"):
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
        place = self._start.dtype, self._start.device
        return [place, torch.is_grad_enabled(), *((version_of(x), x.dtype) for x in self._watched)]

    def _measure(self) -> Dynamics:
        if self._frozen and (self._used_up or not all(torch.equal(*pair) for pair in self._frozen)):
            raise RuntimeError(
                "A declared threshold was computed from parameters before they were trained, and "
                "cannot follow them. Declare it as a function, Threshold(lambda t: ...), so that "
                "it is computed anew."
            )
        options, start = self._options, self._start
        if self._preparation is None or self._stamp[:1] != [(start.dtype, start.device)]:
            times = None if options.ts is None else read_times("ts", options.ts)
            span = None if times is None else (times[0], times[-1])
            equation = Equation(self.sde, start, options.ts, options.names, options.channels)
            solver = Solver(options.method, whole_steps=False)
            request = Request(options.treatment, options.kappa, solver, _USE_THE_BRIDGE)
            self._preparation = Preparation(equation, options.dt, span, request, "auto")
        self._preparation = replace(self._preparation, jumps=resolve(self._jumps))
        dynamics = self._preparation.dynamics(start)
        if self.sde_type == "stratonovich":
            dynamics.keep_calculus()
        message = dynamics.treated.warning()
        if message and message != self._said:
            warn(message)
        self._dynamics, self._said = dynamics, message

        tensors = [*self.parameters(), *loose_tensors(self._jumps)]
        tensors += [value for _, _, value in attributes(self.sde) if torch.is_tensor(value)]
        written = dynamics.equation.written
        self._watched = [t for t in tensors if not t.is_inference() and id(t) not in written]
        self._stamp = self._versions()

        me, measured = weakref.ref(self), weakref.ref(dynamics)

        def used_up(_: Tensor) -> None:
            if (wrapper := me()) is not None:
                wrapper._used_up = True
                if wrapper._dynamics is measured():
                    wrapper._dynamics = None

        drift = dynamics.treated.drift
        for tensor in arrays_in((drift.change, drift.bridge, drift.switch_times)):
            if tensor.grad_fn is not None:
                tensor.register_hook(used_up)
        return dynamics


def _all_found(dynamics: Dynamics) -> bool:
    """Whether the search found just the jumps that were declared."""
    check, measured = dynamics.treated.findings.check, dynamics.treated.measured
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
    """Remove the jumps from the drift of a torchsde model.

    Args:
        sde: The model. It is wrapped, not copied or changed.
        y0: Typical initial values, (batch, d).
        dt: The step that the ramp's width is matched to.
        jumps: Where the drift jumps: numbers, tensors, ``Threshold``, ``Plane`` and ``Surface``.
            By default they are found.
        treatment: "transform", "smooth", or "auto" to choose between those as :func:`sdeint` does.
            "bridge" is for a solve by Euler's method with this ``dt``.
        kappa: Use the paper's spline, with g′ within κ of 1, instead of the step-matched ramp.
        method: The solver that the treatment should suit: "euler", "milstein" or "srk". One of
            torchsde's Stratonovich methods keeps a Stratonovich model so, and has it smoothed.
        ts: The times of the solve. Without them, a drift that depends on time is examined at
            times from 0 to 170, and most closely up to 1.
        names: The model's method names, as in ``torchsde.sdeint``.
        bm: Tells the number of noise channels, for a model that has ``g_prod`` and no ``g``.
        reflect: A wrapper cannot have walls. :func:`sdeint` and :func:`simulate` can.

    Returns:
        An SDE to solve with ``torchsde.sdeint(wrapped, wrapped.to_transformed(y0), ...)``,
        and to map back with ``wrapped.to_original``.

    Raises:
        ValueError, TypeError: For a bad argument, with its cause and a remedy.
        UntransformableError: If a declared jump has no change of variables.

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
