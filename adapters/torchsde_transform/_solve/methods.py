"""The choice of torchsde's integration method.

The method and the *treatment* of the model's discontinuities (a change of variables, the bridge
step or smoothing) depend on each other, so the choice has two stages. :func:`solver_of` proposes a
method before the model has been examined, and the treatment is chosen to suit it.
:func:`method_for` makes the final choice once the treatment is known.
"""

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
    """Return the solver to use if the model turns out to be discontinuous.

    The default is Euler's method. With adaptive steps it is Milstein's method, if the noise type
    allows that, because adaptive steps need strong order 1 to converge to the right process.

    ``effect`` is text for messages. If the solve has walls, events or stops, it says why they rule
    out a change of variables. Otherwise it is empty.
    """
    method = options.method or "euler"
    if options.method is None and options.adaptive and equation.noise_type != "general":
        method = "milstein"
    # This package can take fixed Euler steps itself, so a treatment can use each step's ΔW.
    whole_steps = method == "euler" and not options.adaptive
    return Solver(method, whole_steps, options.adaptive, effect=effect)


def method_for(
    dynamics: Dynamics | None,
    equation: Equation,
    options: SolverOptions,
    solver: Solver,
    needs_ito_form: bool,
) -> tuple[Dynamics | None, str]:
    """Return the treated SDE in the form that the method needs, and the name of the method.

    ``dynamics`` is None if the model is solved unchanged. ``needs_ito_form`` forces a Stratonovich
    model to be converted to Itô form. If the requested method cannot solve the treated SDE, Euler's
    method is used, with a warning.
    """
    if dynamics is None:
        return None, options.method or _default_method(equation, options.bm)
    method = solver.method
    stratonovich = equation.sde_type == "stratonovich"
    if method in STRATONOVICH_METHODS and not stratonovich:
        raise ValueError(f"{method} is for Stratonovich models. Use euler, milstein or srk.")
    if not (dynamics.treated.drift.change.maps or dynamics.treated.needs_whole_steps):
        # There is no change of variables, and no step that this package must take itself, so any
        # method can solve the SDE. If the user chose none, the proposed method is kept only for a
        # smoothed Itô model in which a jump was observed, and not merely suspected from its code.
        jump_was_seen = isinstance(dynamics, SmoothedDynamics) and dynamics.proven
        if options.method is None and (stratonovich or not jump_was_seen):
            method = _default_method(equation, options.bm)
        if method in (*STRATONOVICH_METHODS, "milstein") and not needs_ito_form:
            dynamics.keep_sde_type()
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
    """Return torchsde's default method, or "euler" if the model or ``bm`` rules it out."""
    if equation.sde_type == "stratonovich":
        return "midpoint"
    has_levy_area = bm is None or bm.levy_area_approximation != "none"
    has_f_and_g_separately = "f" in equation.methods and "g" in equation.methods
    return (
        "srk"
        if equation.noise_type != "general" and has_levy_area and has_f_and_g_separately
        else "euler"
    )
