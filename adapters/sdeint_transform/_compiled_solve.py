"""``compile=True`` for ``itoEuler``: the kernel repeats sdeint's solve, on the same numbers."""

from __future__ import annotations

import math

import numpy as np
import sdeint

from sde_transform_plugin._interface import (
    CompiledSolve,
    EffectBuilder,
    Grid,
    Host,
    Interruptions,
    Request,
    Scheme,
    Solver,
    Treated,
    warn,
    with_enough_slots,
)

from ._calls import on_own_clock
from ._model import Equation, read_equation, read_grid, step_of
from ._prepare import Job, behaviour_of, known_of, prepare, writes_into_state
from ._solve import HostSolve, Solve, StepNumbers, checked_noise


def run_compiled(solve: Solve, dW: object, generator: object) -> np.ndarray:
    """The path from the kernel. If the kernel cannot serve, this warns, and sdeint solves."""
    result = _in_kernel(solve, dW, generator)
    if isinstance(result, str):
        warn(f"compile=True is ignored, as {result}.")
        return solve.run(sdeint.itoEuler, dW=dW, generator=generator)
    if not np.isfinite(result[-1]).all():  # where the model's own code would warn or raise
        warn(
            "The path became non-finite (NaN or infinite), and is so in the result. Use a smaller "
            "step, or check where the model is undefined."
        )
    return result


def _in_kernel(solve: Solve, dW: object, generator: object) -> np.ndarray | str:
    """The path, or the reason why there is no kernel for it."""
    times = read_grid(solve.times)
    untreated = Job(
        step_of(times), (times[0], times[-1]), [], Request(solver=Solver(compiled=True))
    )
    if not isinstance(solve, HostSolve):
        equation = solve.equation
    elif np.iscomplexobj(solve.y0):
        return "the equation is complex. Write it as a system for its real and imaginary parts"
    else:
        f, G = (on_own_clock(each, solve.times, solve.y0) for each in (solve.f, solve.G))
        equation = read_equation(f, G, solve.y0, times[0], stratonovich=False)
    known = known_of(equation.f, equation.G, equation.y0)
    prepared = (
        prepare(equation, untreated, known) if isinstance(solve, HostSolve) else solve.prepared
    )
    treated = prepared.treated
    if writes_into_state(equation, treated):
        return "the model writes into its argument y. Use events= or reflect= for that"
    if not (behaviour := behaviour_of(equation, untreated, known, treated)).is_pure:
        return f"the model {behaviour}"
    dW = checked_noise({"dW": dW}, equation, times)["dW"]
    return _solved(equation, treated, times, StepNumbers(equation, times, dW, generator))


def _solved(
    equation: Equation, treated: Treated, times: np.ndarray, numbers: StepNumbers
) -> np.ndarray | str:
    dt = step_of(times)
    grid = Grid.through(times, dt)

    def attempt(interruptions: Interruptions) -> tuple[np.ndarray | str, list[str]]:
        builder = EffectBuilder(treated, interruptions)
        with equation.preserve_state():
            builder.check_behaviour(treated.findings.behaviour)
            scheme = Scheme.of(treated, builder.effects(dt))
            advice = list(builder.warnings(dt)) if treated.sees_noise else []
        compiled = CompiledSolve.of(treated, scheme, Host(), grid, times, equation.starts)
        if isinstance(compiled, str):
            return compiled, []
        dW, *further = numbers.for_scheme(scheme)
        draws = dW / math.sqrt(dt), *further
        ys, message = compiled.run(
            lambda steps: tuple(x[steps.start : steps.stop, None] for x in draws)
        )
        y = np.asarray(ys)[:, 0].astype(equation.dtype, copy=False)
        y[0] = equation.y0
        return y, [*advice, message]

    result, messages = with_enough_slots(equation.interruptions, attempt)
    if message := " ".join(filter(None, messages)):
        warn(message)
    return result
