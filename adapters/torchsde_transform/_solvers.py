"""torchsde's ``sdeint`` and ``sdeint_adjoint``, run on the transformed SDE."""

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
    """Treat the drift's jumps, solve with ``torchsde.sdeint``, and map the result back.

    Args:
        sde: A torchsde model, with ``noise_type``, ``sde_type``, and ``f(t, y)`` and ``g(t, y)`` or
            their combined forms. It is not changed.
        y0: The initial values, (batch, d).
        ts: The times to return, (T,), increasing. The first is the start.
        bm: A Brownian motion of shape (batch, m). By default a fast one is made.
        method: One of torchsde's. Without a jump the default is torchsde's; with one, an Itô model
            gets Euler–Maruyama.
        dt: The step. The treatment's width is matched to it.
        adaptive, rtol, atol, dt_min, options, names, extra_solver_state: As in torchsde.
        logqp: Also return the log-ratio against the prior drift ``h``, (T − 1, batch).
        extra: Also return the solver's state.
        jumps: Where the drift or the noise jumps: numbers, tensors, ``Threshold``, ``Plane`` and
            ``Surface``. By default they are found, and ``[]`` turns every treatment off.
        treatment: "transform", "smooth" or "bridge". "auto" transforms a few plain jumps that
            the step resolves, takes the bridge for others if the method is Euler's, and smooths
            the rest.
        kappa: Use the paper's spline, with g′ within κ of 1, instead of the step-matched ramp.
        seed: Fixes the noise when no ``bm`` is given, and the further numbers that walls, events,
            stops and jumps of the noise take. By default ``torch.manual_seed`` does.
        compile: Have a compiled kernel make the steps, forward and back. The paths are the same to
            rounding. That takes a CPU and Euler's method with fixed steps, so pass
            ``method="euler"`` for a model without a jump. Otherwise the treated coefficients go
            through ``torch.compile``.
        reflect: Walls ``(low, high)``; each is None, a number, or one value a coordinate, and may
            be trained. They need Euler's method with fixed steps.
        events: A list of ``Event`` and ``PoissonEvent``, which change the state. They need the same
            method.
        stop: One or more places at which paths end and then stay: a ``Threshold``, ``Plane`` or
            ``Surface``, and in one dimension a number or tensor. It needs the same method.

    Returns:
        The paths, (T, batch, d); in a tuple with what ``logqp`` and ``extra`` ask for.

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
        >>> ys = tt.sdeint(Relay(), torch.full((20_000, 1), 0.5), [0, 1], dt=1 / 64, seed=0)
        >>> ys[-1].mean().backward()
        >>> round(Relay.b.grad.item(), 1)  # ∂E[X₁]/∂b is 0.67, where torchsde gives 0
        0.7
    """
    host = SolverOptions(
        bm, method, dt, adaptive, rtol, atol, dt_min, options, names, logqp, extra,
        extra_solver_state,
    )  # fmt: skip
    ours = TreatmentOptions(jumps, treatment, kappa, seed, compile, reflect, events, stop)
    solve = Solve(sde, y0, ts, host, ours)

    def run(plan: Plan, shows_progress: bool) -> tuple[Any, ...]:
        ys = solve_in_kernel(solve, plan, draws_again=False) if compile else None
        return _plainly(plan, shows_progress) if ys is None else (ys,)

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
    """:func:`sdeint` with the same gradients, in memory that grows as the root of the steps.

    torchsde's continuous adjoint is wrong for a treated SDE. So the backward pass recomputes
    stretches of the forward solve, and the arguments that tune a backward solver have no effect.
    A model without jumps goes to ``torchsde.sdeint_adjoint`` with all of them.

    Args:
        adjoint_method, adjoint_adaptive, adjoint_rtol, adjoint_atol, adjoint_options: torchsde's.
        adjoint_params: Tensors that need gradients. With a jump, all that the model uses get them.

    The other arguments are those of :func:`sdeint`.

    Returns:
        The paths, (T, batch, d); in a tuple with what ``logqp`` and ``extra`` ask for.

    Raises:
        ValueError, TypeError: For a bad argument, with its cause and a remedy.
        UntransformableError: If a declared jump has no change of variables.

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
    host = SolverOptions(
        bm, method, dt, adaptive, rtol, atol, dt_min, options, names, logqp, extra,
        extra_solver_state,
    )  # fmt: skip
    ours = TreatmentOptions(jumps, treatment, kappa, seed, compile, reflect, events, stop)
    solve = Solve(sde, y0, ts, host, ours)
    if torch.is_grad_enabled() and not (behaviour := solve.behaviour()).is_pure:
        _warn_of_memory(f"The model {behaviour}, so its steps", "Make it a function of t and y")
        return solve.run(_plainly, adjoint=False)
    given = None if adjoint_params is None else tuple(adjoint_params)

    def run(plan: Plan, shows_progress: bool) -> tuple[Any, ...]:
        # The kernel gives every parameter its gradient, where torchsde's adjoint leaves some out.
        compiles = compile and (plan.dynamics is not None or not _leaves_some_out(given, sde))
        if compiles and (ys := solve_in_kernel(solve, plan, draws_again=True)) is not None:
            return (ys,)
        if plan.dynamics is None:
            own = given is None and plan.sde is not sde and isinstance(sde, torch.nn.Module)
            return plan.run(
                torchsde.sdeint_adjoint, shows_progress, adjoint_method=adjoint_method,
                adjoint_adaptive=adjoint_adaptive, adjoint_rtol=adjoint_rtol,
                adjoint_atol=adjoint_atol, adjoint_options=adjoint_options,
                adjoint_params=tuple(sde.parameters()) if own else given,  # type: ignore[attr-defined]
            )  # fmt: skip
        if adaptive:
            _warn_of_memory("Adaptive steps", "Use a fixed dt")
            return _plainly(plan, shows_progress)
        return plan.run(
            solve_in_stretches, shows_progress, parameters=given or (), compiled=compile
        )

    return solve.run(run, adjoint=True)


def _leaves_some_out(adjoint_params: tuple[Tensor, ...] | None, sde: SDE) -> bool:
    if adjoint_params is None or not isinstance(sde, torch.nn.Module):
        return False
    named = set(map(id, adjoint_params))
    return any(each.requires_grad and id(each) not in named for each in sde.parameters())


def _plainly(plan: Plan, shows_progress: bool) -> tuple[Any, ...]:
    return plan.run(torchsde.sdeint, shows_progress)


def _warn_of_memory(steps: str, remedy: str) -> None:
    warn(
        f"{steps} cannot be recomputed in the backward pass, and the whole solve is kept in memory "
        f"instead. {remedy} to save that memory."
    )
