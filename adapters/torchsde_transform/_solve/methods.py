"""Which of torchsde's methods solves a model, treated or not."""

from __future__ import annotations

from torchsde import BaseBrownian

from sde_transform_plugin._interface import Solver, warn

from .._model.equation import Equation
from .dynamics import Dynamics
from .options import SolverOptions
from .smoothed import SmoothedDynamics

ITO_METHODS = ("euler", "milstein", "srk")
STRATONOVICH_METHODS = ("midpoint", "heun", "euler_heun", "reversible_heun", "log_ode")


def solver_of(options: SolverOptions, equation: Equation, effect: str) -> Solver:
    """The solver for a model that jumps. By default that is Euler's method; but adaptive steps need
    a method of order 1 to converge to the right process."""
    method = options.method or "euler"
    if options.method is None and options.adaptive and equation.noise_type != "general":
        method = "milstein"
    return Solver(
        method, method == "euler" and not options.adaptive, options.adaptive, effect=effect
    )


def method_for(
    dynamics: Dynamics | None,
    equation: Equation,
    options: SolverOptions,
    solver: Solver,
    needs_ito_form: bool,
) -> tuple[Dynamics | None, str]:
    """The method to solve with, and the dynamics in the form that it needs."""
    if dynamics is None:
        return None, options.method or _default_method(equation, options.bm)
    method, stratonovich = solver.method, equation.sde_type == "stratonovich"
    if method in STRATONOVICH_METHODS and not stratonovich:
        raise ValueError(f"{method} is for Stratonovich models. Use euler, milstein or srk.")
    if not (dynamics.treated.drift.change.maps or dynamics.treated.sees_noise):
        proven = isinstance(dynamics, SmoothedDynamics) and dynamics.proven
        if options.method is None and (stratonovich or not proven):
            method = _default_method(equation, options.bm)
        if method in (*STRATONOVICH_METHODS, "milstein") and not needs_ito_form:
            dynamics.keep_calculus()
        return dynamics, method
    if method == "euler" or (method in ITO_METHODS and dynamics.noise_type != "general"):
        return dynamics, method
    if options.method is not None:
        why = "whose noise is general" if method in ITO_METHODS else "which is in Itô's form"
        warn(
            f"{method} cannot solve the transformed SDE, {why}, so euler does instead. Pass "
            'method="euler" to agree.'
        )
    with equation.preserve_state():
        return dynamics.for_euler(), "euler"


def _default_method(equation: Equation, bm: BaseBrownian | None) -> str:
    """torchsde's default, unless the model or the given ``bm`` cannot serve it."""
    if equation.sde_type == "stratonovich":
        return "midpoint"
    serves = bm is None or bm.levy_area_approximation != "none"
    separate = "f" in equation.methods and "g" in equation.methods
    return "srk" if equation.noise_type != "general" and serves and separate else "euler"
