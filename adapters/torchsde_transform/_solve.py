"""torchsde's ``sdeint`` and ``sdeint_adjoint``, run on the transformed SDE."""

from __future__ import annotations

from typing import Any

import torchsde

from sde_transform_plugin._errors import warn
from sde_transform_plugin._treat.choice import Treatment

from ._plan import Plan, make_plan
from ._recompute import solve_in_stretches


def sdeint(
    sde: Any,
    y0: Any,
    ts: Any,
    bm: Any = None,
    method: str | None = None,
    dt: float = 1e-3,
    adaptive: bool = False,
    rtol: float = 1e-5,
    atol: float = 1e-4,
    dt_min: float = 1e-5,
    options: dict[str, Any] | None = None,
    names: dict[str, str] | None = None,
    logqp: bool = False,
    extra: bool = False,
    extra_solver_state: Any = None,
    *,
    jumps: Any = "auto",
    treatment: Treatment = "auto",
    kappa: float | None = None,
    seed: int | None = None,
    compile: bool = False,
) -> Any:
    """Treat the drift's jumps, solve with ``torchsde.sdeint``, and map the result back.

    The arguments up to ``extra_solver_state``, and the result, are torchsde's. A model without
    jumps gets torchsde's default method; with a jump, an Itô model gets Euler–Maruyama.

    Args:
        jumps: Where the drift jumps: numbers, tensors, ``Threshold``, ``Plane`` and ``Surface``.
            By default they are found.
        treatment: "transform" or "smooth". "auto" transforms wherever that is cheap and gives right
            gradients, and smooths elsewhere.
        kappa: Use the paper's spline, with |g′ − 1| ≤ κ, instead of the step-matched ramp.
        seed: Fixes the noise when no ``bm`` is given. By default ``torch.manual_seed`` does.
        compile: Run the transformed coefficients through ``torch.compile``.
    """
    host = {"bm": bm, "method": method, "dt": dt, "adaptive": adaptive, "rtol": rtol, "atol": atol}
    host |= {"dt_min": dt_min, "options": options, "names": names, "logqp": logqp, "extra": extra}
    host |= {"extra_solver_state": extra_solver_state}
    ours = {
        "jumps": jumps,
        "treatment": treatment,
        "kappa": kappa,
        "seed": seed,
        "compile": compile,
    }
    return _run(make_plan(sde, y0, ts, host, ours), torchsde.sdeint)


def sdeint_adjoint(
    sde: Any,
    y0: Any,
    ts: Any,
    bm: Any = None,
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
    options: dict[str, Any] | None = None,
    adjoint_options: dict[str, Any] | None = None,
    adjoint_params: Any = None,
    names: dict[str, str] | None = None,
    logqp: bool = False,
    extra: bool = False,
    extra_solver_state: Any = None,
    *,
    jumps: Any = "auto",
    treatment: Treatment = "auto",
    kappa: float | None = None,
    seed: int | None = None,
    compile: bool = False,
) -> Any:
    """:func:`sdeint` with the same gradients, in memory that grows as the root of the steps.

    torchsde's continuous adjoint is wrong for a treated SDE. So the backward pass recomputes
    stretches of the forward solve, and the arguments that tune a backward solver have no effect.
    A model without jumps goes to ``torchsde.sdeint_adjoint`` with all of them.
    """
    host = {"bm": bm, "method": method, "dt": dt, "adaptive": adaptive, "rtol": rtol, "atol": atol}
    host |= {"dt_min": dt_min, "options": options, "names": names, "logqp": logqp, "extra": extra}
    host |= {"extra_solver_state": extra_solver_state}
    ours = {
        "jumps": jumps,
        "treatment": treatment,
        "kappa": kappa,
        "seed": seed,
        "compile": compile,
    }
    plan = make_plan(sde, y0, ts, host, ours, adjoint=True)
    if plan.dynamics is None:
        backward: dict[str, Any]
        backward = {"adjoint_method": adjoint_method, "adjoint_adaptive": adjoint_adaptive}
        backward |= {"adjoint_rtol": adjoint_rtol, "adjoint_atol": adjoint_atol}
        backward |= {"adjoint_options": adjoint_options, "adjoint_params": adjoint_params}
        return _run(plan, torchsde.sdeint_adjoint, **backward)
    if adaptive:
        warn(
            "Adaptive steps cannot be recomputed in stretches, so the whole solve is kept in "
            "memory. The gradients are right. Use a fixed dt for small memory."
        )
        return _run(plan, torchsde.sdeint)
    return _run(plan, solve_in_stretches, parameters=adjoint_params or (), compiled=compile)


def _run(plan: Plan, solver: Any, **more: Any) -> Any:
    with plan.running():
        result = solver(plan.sde, plan.start(), plan.times, **plan.arguments, **more)
        results = plan.finish(*result) if isinstance(result, tuple) else plan.finish(result)
    return results if len(results) > 1 else results[0]
