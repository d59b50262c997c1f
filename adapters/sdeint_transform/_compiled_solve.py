"""Implements ``itoEuler(..., compile=True)``.

The steps are taken by a *kernel*: machine code that ``sde_transform_plugin`` compiles from the
model and the treatment of its jumps. The kernel gets the same times and the same random numbers as
sdeint would use, so the path is the same up to rounding. If the model cannot be compiled, sdeint
solves it as usual.
"""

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

from ._calls import with_sdeint_time_type
from ._model import Equation, read_equation, read_grid, step_size
from ._prepare import Job, behaviour_of, cache_entry_for, prepare, writes_into_state
from ._solve import PlainSolve, RandomNumbers, Solve, checked_noise


def run_compiled(solve: Solve, dW: object, generator: object) -> np.ndarray:
    """Return the path (times, d) from the kernel, or else warn and let sdeint compute it."""
    result = _try_kernel(solve, dW, generator)
    if isinstance(result, str):
        warn(f"compile=True is ignored, as {result}.")
        return solve.run(sdeint.itoEuler, dW=dW, generator=generator)
    # The model's Python code would warn or raise where a value is undefined. The kernel does not.
    if not np.isfinite(result[-1]).all():
        warn(
            "The path became non-finite (NaN or infinite), and is so in the result. Use a smaller "
            "step, or check where the model is undefined."
        )
    return result


def _try_kernel(solve: Solve, dW: object, generator: object) -> np.ndarray | str:
    """Return the path (times, d), or a clause that says why the model cannot be compiled."""
    times = read_grid(solve.times)
    job_without_treatment = Job(
        dt=step_size(times),
        span=(times[0], times[-1]),
        jumps=[],
        request=Request(solver=Solver(compiled=True)),
    )
    if isinstance(solve, PlainSolve):
        if np.iscomplexobj(solve.y0):
            return "the equation is complex. Write it as a system for its real and imaginary parts"
        f = with_sdeint_time_type(solve.f, solve.times, solve.y0)
        G = with_sdeint_time_type(solve.G, solve.times, solve.y0)
        equation = read_equation(f, G, solve.y0, times[0], stratonovich=False)
    else:
        equation = solve.equation
    cache_entry = cache_entry_for(equation.f, equation.G, equation.y0)
    if isinstance(solve, PlainSolve):
        # The kernel is always built from a treatment, so make one that leaves the model unchanged.
        treated = prepare(equation, job_without_treatment, cache_entry).treated
    else:
        treated = solve.prepared.treated

    if writes_into_state(equation, treated):
        return "the model writes into its argument y. Use events= or reflect= for that"
    behaviour = behaviour_of(equation, job_without_treatment, cache_entry, treated)
    if not behaviour.is_pure:
        return f"the model {behaviour}"
    dW = checked_noise({"dW": dW}, equation, times)["dW"]
    return _run_kernel(equation, treated, times, RandomNumbers(equation, times, dW, generator))


def _run_kernel(
    equation: Equation, treated: Treated, times: np.ndarray, numbers: RandomNumbers
) -> np.ndarray | str:
    """Compile and run the kernel. Return the path, or the reason why compilation failed.

    A step has room for a limited number of firings of each event, called *slots*. If an event needs
    more, ``with_enough_slots`` repeats the attempt with more slots.
    """
    dt = step_size(times)
    grid = Grid.through(times, dt)

    def attempt(interruptions: Interruptions) -> tuple[np.ndarray | str, list[str]]:
        """Return the path or the reason for failure, and the warnings to give."""
        builder = EffectBuilder(treated, interruptions)
        with equation.preserve_state():
            builder.check_behaviour(treated.findings.behaviour)
            scheme = Scheme.of(treated, builder.effects(dt))
            step_warnings = list(builder.warnings(dt)) if treated.needs_whole_steps else []
        compiled = CompiledSolve.of(treated, scheme, Host(), grid, times, equation.starts)
        if isinstance(compiled, str):
            return compiled, []
        dW, *other_draws = numbers.for_scheme(scheme)
        # The kernel takes standard normal numbers instead of increments. It asks for a range of
        # steps at a time, as arrays (steps, paths, k), and there is one path.
        draws = dW / math.sqrt(dt), *other_draws
        ys, message = compiled.run(
            lambda steps: tuple(array[steps.start : steps.stop, None] for array in draws)
        )
        y = np.asarray(ys)[:, 0].astype(equation.dtype, copy=False)
        y[0] = equation.y0
        return y, [*step_warnings, message]

    result, messages = with_enough_slots(equation.interruptions, attempt)
    if message := " ".join(filter(None, messages)):
        warn(message)
    return result
