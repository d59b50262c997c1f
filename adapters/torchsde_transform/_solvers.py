"""The public solvers ``sdeint`` and ``sdeint_adjoint``.

They take the arguments of torchsde's functions of the same names, and a few more. Both hand the
work to :class:`Solve`, which finds the drift's jumps and *treats* them: it rewrites the SDE, or the
solver's step, so that the jumps no longer spoil the accuracy and the gradients. What remains in
this module is the choice of who takes the steps: torchsde, the *kernel* (machine code that is
compiled from the model), or the memory-saving solver in ``_solve/adjoint``.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Literal, overload

import torch
import torchsde
from numpy.typing import ArrayLike
from torch import Tensor
from torchsde import BaseBrownian

from sde_transform_plugin._interface import (
    EventsArgument,
    JumpsArgument,
    ReflectArgument,
    StopArgument,
    Treatment,
    warn,
)

from ._compile import outside_torch_compile
from ._ensemble.compiled_solve import solve_in_kernel
from ._solve.adjoint import solve_in_stretches
from ._solve.options import SDE, AdjointKeywords, Keywords, SolverOptions, TreatmentOptions
from ._solve.plan import Plan
from ._solve.solve import Solve

if TYPE_CHECKING:
    from typing_extensions import Unpack


@overload
def sdeint(
    sde: SDE, y0: ArrayLike, ts: ArrayLike, bm: BaseBrownian | None = ..., method: str | None = ...,
    dt: float = ..., *, logqp: Literal[False] = ..., extra: Literal[False] = ...,
    **keywords: Unpack[Keywords],
) -> Tensor: ...  # fmt: skip
@overload
def sdeint(
    sde: SDE, y0: ArrayLike, ts: ArrayLike, bm: BaseBrownian | None = ..., method: str | None = ...,
    dt: float = ..., *, logqp: Literal[True], extra: Literal[False] = ...,
    **keywords: Unpack[Keywords],
) -> tuple[Tensor, Tensor]: ...  # fmt: skip
@overload
def sdeint(
    sde: SDE, y0: ArrayLike, ts: ArrayLike, bm: BaseBrownian | None = ..., method: str | None = ...,
    dt: float = ..., *, logqp: bool = ..., extra: bool = ...,
    **keywords: Unpack[Keywords],
) -> Tensor | tuple[Any, ...]: ...  # fmt: skip
@outside_torch_compile
def sdeint(
    sde: SDE,
    y0: ArrayLike,
    ts: ArrayLike,
    bm: BaseBrownian | None = None,
    method: str | None = None,
    dt: float = 1e-3,
    adaptive: bool = False,
    rtol: float = 1e-5,
    atol: float = 1e-4,
    dt_min: float = 1e-5,
    options: dict[str, object] | None = None,
    names: dict[str, str] | None = None,
    logqp: bool = False,
    extra: bool = False,
    extra_solver_state: tuple[Tensor, ...] | None = None,
    *,
    jumps: JumpsArgument = "auto",
    treatment: Treatment = "auto",
    kappa: float | None = None,
    seed: int | None = None,
    compile: bool = False,
    reflect: ReflectArgument = None,
    events: EventsArgument = None,
    stop: StopArgument = None,
) -> Tensor | tuple[Any, ...]:
    """Solve an SDE whose drift may jump, with gradients that account for the jumps.

    This is a replacement for ``torchsde.sdeint``. It finds the states at which the drift is
    discontinuous, treats those jumps (see ``treatment``), and solves the resulting SDE with
    torchsde. The paths are returned in the model's own variables. Below, d is the dimension of the
    state, m the number of Brownian motions, and T the number of output times.

    Args:
        sde: A torchsde model. It has the attributes ``noise_type`` and ``sde_type``, and the
            methods ``f(t, y)`` and ``g(t, y)``, or combined methods such as ``f_and_g``. The model
            is not modified.
        y0: The initial states, of shape (batch, d).
        ts: The increasing times at which to return the states, of shape (T,). The solve starts at
            the first time.
        bm: A Brownian motion of shape (batch, m). By default, one is created from ``seed``.
        method: The name of one of torchsde's methods. For a model without jumps, the default is the
            same as in torchsde. For an Itô model with jumps, the default is "euler", or "milstein"
            if the steps are adaptive and the noise type is not "general".
        dt: The step size. The treatment acts in a narrow region around each jump, and the width of
            that region is chosen to suit this step size.
        adaptive, rtol, atol, dt_min, options, names, extra_solver_state: These have the same
            meaning as in ``torchsde.sdeint``.
        logqp: Whether to also return torchsde's estimate of the KL divergence between the model and
            the SDE with the prior drift ``h``. This log-ratio has the shape (T − 1, batch), with
            one row for each output interval.
        extra: Whether to also return the solver's final internal state, which a later call can take
            as ``extra_solver_state``.
        jumps: Where the drift or the noise jumps, as a list of numbers, tensors, and ``Threshold``,
            ``Plane`` or ``Surface`` objects. By default, the jumps are found automatically. Pass
            ``[]`` to leave all jumps untreated.
        treatment: How to treat the jumps. "transform" changes variables so that the drift becomes
            continuous. "bridge" averages the drift over the Brownian bridge within each step, and
            needs Euler's method with fixed steps. "smooth" replaces each jump by a gradual
            transition. The default, "auto", uses the transform if there are only a few simple jumps
            and ``dt`` is small enough for them. Otherwise it uses the bridge if the method allows
            that, and smoothing if not.
        kappa: If given, the change of variables is the spline from the paper cited below. The
            spline's derivative differs from 1 by at most ``kappa``, which must lie between 0 and 1.
            By default, a change of variables whose width suits ``dt`` is used.
        seed: The seed for the Brownian motion, if no ``bm`` is given. It also seeds the additional
            random numbers that are needed for ``reflect``, ``events``, ``stop`` and jumps of the
            noise. By default, the seed is drawn from torch's global generator, so
            ``torch.manual_seed`` makes a solve reproducible.
        compile: Whether to run the forward and backward passes in a compiled kernel. The paths are
            the same up to rounding error. The kernel needs a CPU and Euler's method with fixed
            steps, so pass ``method="euler"`` for a model without jumps. If the kernel cannot be
            used, the drift and noise of the treated SDE are compiled with ``torch.compile``
            instead.
        reflect: Reflecting walls ``(low, high)``. Each wall is None, a number, or one value for
            each coordinate, and may require a gradient. Walls need Euler's method with fixed steps.
        events: A list of ``Event`` and ``PoissonEvent`` objects, which change the state when they
            occur. Events need Euler's method with fixed steps.
        stop: One or more boundaries at which a path stops. The path keeps its final state from then
            on. A boundary is a ``Threshold``, ``Plane`` or ``Surface``; if d is 1, it can also be a
            number or a tensor. Stopping needs Euler's method with fixed steps.

    Returns:
        The paths, of shape (T, batch, d). If ``logqp`` or ``extra`` is true, the result is a tuple
        of the paths followed by the requested values, in that order.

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
        >>> ys = tt.sdeint(Relay(), torch.full((20_000, 1), 0.5), [0, 1], dt=1 / 64, seed=0)
        >>> ys[-1].mean().backward()
        >>> round(Relay.b.grad.item(), 1)  # ∂E[X₁]/∂b is 0.67, where torchsde gives 0
        0.7
    """
    solver_options = SolverOptions(
        bm, method, dt, adaptive, rtol, atol, dt_min, options, names, logqp, extra,
        extra_solver_state,
    )  # fmt: skip
    treatment_options = TreatmentOptions(
        jumps, treatment, kappa, seed, compile, reflect, events, stop
    )
    solve = Solve(sde, y0, ts, solver_options, treatment_options)

    def run(plan: Plan, shows_progress: bool) -> tuple[Any, ...]:
        ys = solve_in_kernel(solve, plan, draws_again=False) if compile else None
        return _run_with_torchsde(plan, shows_progress) if ys is None else (ys,)

    return solve.run(run, adjoint=False)


@overload
def sdeint_adjoint(
    sde: SDE, y0: ArrayLike, ts: ArrayLike, bm: BaseBrownian | None = ..., method: str | None = ...,
    *, logqp: Literal[False] = ..., extra: Literal[False] = ...,
    **keywords: Unpack[AdjointKeywords],
) -> Tensor: ...  # fmt: skip
@overload
def sdeint_adjoint(
    sde: SDE, y0: ArrayLike, ts: ArrayLike, bm: BaseBrownian | None = ..., method: str | None = ...,
    *, logqp: Literal[True], extra: Literal[False] = ...,
    **keywords: Unpack[AdjointKeywords],
) -> tuple[Tensor, Tensor]: ...  # fmt: skip
@overload
def sdeint_adjoint(
    sde: SDE, y0: ArrayLike, ts: ArrayLike, bm: BaseBrownian | None = ..., method: str | None = ...,
    *, logqp: bool = ..., extra: bool = ...,
    **keywords: Unpack[AdjointKeywords],
) -> Tensor | tuple[Any, ...]: ...  # fmt: skip
@outside_torch_compile
def sdeint_adjoint(
    sde: SDE,
    y0: ArrayLike,
    ts: ArrayLike,
    bm: BaseBrownian | None = None,
    method: str | None = None,
    adjoint_method: str | None = None,
    dt: float = 1e-3,
    adaptive: bool = False,
    adjoint_adaptive: bool = False,
    rtol: float = 1e-5,
    adjoint_rtol: float = 1e-5,
    atol: float = 1e-4,
    adjoint_atol: float = 1e-4,
    dt_min: float = 1e-5,
    options: dict[str, object] | None = None,
    adjoint_options: dict[str, object] | None = None,
    adjoint_params: Iterable[Tensor] | None = None,
    names: dict[str, str] | None = None,
    logqp: bool = False,
    extra: bool = False,
    extra_solver_state: tuple[Tensor, ...] | None = None,
    *,
    jumps: JumpsArgument = "auto",
    treatment: Treatment = "auto",
    kappa: float | None = None,
    seed: int | None = None,
    compile: bool = False,
    reflect: ReflectArgument = None,
    events: EventsArgument = None,
    stop: StopArgument = None,
) -> Tensor | tuple[Any, ...]:
    """Solve an SDE as :func:`sdeint` does, but use less memory for the backward pass.

    This is a replacement for ``torchsde.sdeint_adjoint``. torchsde's adjoint method solves a second
    SDE backward in time, which gives wrong gradients once jumps have been treated. So for a model
    with jumps, this function stores the state at a few checkpoints and recomputes the steps between
    them during the backward pass. The gradients are the same as those of :func:`sdeint`, and the
    memory grows with the square root of the number of steps.

    Steps cannot be recomputed if they are adaptive, or if the model keeps state or draws random
    numbers. The whole solve is then kept in memory, and a warning says so.

    A model that needs no treatment is passed to ``torchsde.sdeint_adjoint``, unless ``compile``
    runs it in the kernel.

    Args:
        adjoint_method, adjoint_adaptive, adjoint_rtol, adjoint_atol, adjoint_options: These have
            the same meaning as in ``torchsde.sdeint_adjoint``. They have no effect on a model with
            jumps, because no backward SDE is solved.
        adjoint_params: The tensors to compute gradients for. For a model with jumps, every tensor
            that the model uses and that requires a gradient gets one, whether or not it is listed.

    The other arguments are the same as for :func:`sdeint`.

    Returns:
        The paths, of shape (T, batch, d). If ``logqp`` or ``extra`` is true, the result is a tuple
        of the paths followed by the requested values, in that order.

    Raises:
        ValueError, TypeError: If an argument is invalid. The message says how to correct it.
        UntransformableError: If no change of variables can remove a jump given in ``jumps``.

    Example:
        >>> import torch, torchsde_transform as tt
        >>> class Relay(torch.nn.Module):  # dX = −sign(X − b) dt + dW
        ...     noise_type, sde_type = "diagonal", "ito"
        ...     b = torch.zeros((), requires_grad=True)
        ...     def f(self, t, y): return -torch.sign(y - self.b)
        ...     def g(self, t, y): return torch.ones_like(y)
        >>> ys = tt.sdeint_adjoint(Relay(), torch.full((20_000, 1), 0.5), [0, 1], dt=1 / 64, seed=0)
        >>> ys[-1].mean().backward()
        >>> round(Relay.b.grad.item(), 1)  # ∂E[X₁]/∂b is 0.67, where torchsde gives 0
        0.7
    """
    solver_options = SolverOptions(
        bm, method, dt, adaptive, rtol, atol, dt_min, options, names, logqp, extra,
        extra_solver_state,
    )  # fmt: skip
    treatment_options = TreatmentOptions(
        jumps, treatment, kappa, seed, compile, reflect, events, stop
    )
    solve = Solve(sde, y0, ts, solver_options, treatment_options)
    # A model is not pure if it keeps state or draws random numbers. Calling such a model again in
    # the backward pass could give other values.
    if torch.is_grad_enabled() and not (behaviour := solve.behaviour()).is_pure:
        _warn_of_memory(f"The model {behaviour}, so its steps", "Make it a function of t and y")
        return solve.run(_run_with_torchsde, adjoint=False)
    listed_params = None if adjoint_params is None else tuple(adjoint_params)

    def run(plan: Plan, shows_progress: bool) -> tuple[Any, ...]:
        is_treated = plan.dynamics is not None
        # The kernel computes a gradient for every parameter, but torchsde's adjoint does so only
        # for `adjoint_params`. For an untreated model, use the kernel only if the two agree.
        compiles = compile and (is_treated or not _omits_trained_parameter(listed_params, sde))
        # With `draws_again`, the backward pass may redraw the increments instead of storing them.
        if compiles and (ys := solve_in_kernel(solve, plan, draws_again=True)) is not None:
            return (ys,)
        if not is_treated:
            params = listed_params
            if params is None and plan.sde is not sde and isinstance(sde, torch.nn.Module):
                # torchsde gets a proxy of the model, in which it cannot find the parameters.
                params = tuple(sde.parameters())
            return plan.run(
                torchsde.sdeint_adjoint, shows_progress, adjoint_method=adjoint_method,
                adjoint_adaptive=adjoint_adaptive, adjoint_rtol=adjoint_rtol,
                adjoint_atol=adjoint_atol, adjoint_options=adjoint_options, adjoint_params=params,
            )  # fmt: skip
        if adaptive:
            _warn_of_memory("Adaptive steps", "Use a fixed dt")
            return _run_with_torchsde(plan, shows_progress)
        # A stretch is the run of steps between two checkpoints.
        return plan.run(
            solve_in_stretches, shows_progress, parameters=listed_params or (), compiled=compile
        )

    return solve.run(run, adjoint=True)


def _omits_trained_parameter(adjoint_params: tuple[Tensor, ...] | None, sde: SDE) -> bool:
    """Return whether ``adjoint_params`` omits a parameter of the model that needs a gradient."""
    if adjoint_params is None or not isinstance(sde, torch.nn.Module):
        return False
    listed_ids = set(map(id, adjoint_params))
    return any(param.requires_grad and id(param) not in listed_ids for param in sde.parameters())


def _run_with_torchsde(plan: Plan, shows_progress: bool) -> tuple[Any, ...]:
    return plan.run(torchsde.sdeint, shows_progress)


def _warn_of_memory(subject: str, remedy: str) -> None:
    """Warn that no memory is saved. ``subject`` names the steps that cannot be recomputed."""
    warn(
        f"{subject} cannot be recomputed in the backward pass, and the whole solve is kept in "
        f"memory instead. {remedy} to save that memory."
    )
