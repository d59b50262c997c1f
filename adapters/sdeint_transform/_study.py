"""The public function ``convergence``, for models in sdeint's form.

The core's ``run_study`` draws the Brownian paths, compares the results and fits the orders of
convergence. This module supplies the solvers that it compares.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sdeint
from numpy.typing import ArrayLike

from sde_transform_plugin import Study
from sde_transform_plugin._interface import (
    TRIAL_STEPS,
    FinalStates,
    JumpsArgument,
    Treatment,
    applicable,
    read_span,
    run_study,
    warn,
)

from ._model import Coefficient, Noise, read_equation
from ._prepare import Prepared, cache_entry_for, prepare
from ._solve import TreatedSolve
from ._transform import TransformedEquation, read_job


def convergence(
    f: Coefficient,
    G: Noise,
    y0: ArrayLike,
    span: ArrayLike,
    *,
    jumps: JumpsArgument = "auto",
    treatment: Treatment = "auto",
    steps: Sequence[int] = (16, 32, 64, 128),
    paths: int = 500,
    kappas: Sequence[float] = (),
    norm: str = "rms",
    reference: str = "fine",
    seed: int = 0,
    stratonovich: bool = False,
    progress: bool | None = None,
) -> Study:
    """Measure the strong error of Euler's method for each treatment, at several step sizes.

    Plain ``sdeint.itoEuler`` is included for comparison. All methods use the same Brownian paths.

    Args:
        f, G, y0, jumps: As for :func:`itoEuler`.
        span: The start and end times.
        treatment: The treatment to study. By default, all that apply to the model are studied.
        steps: The numbers of steps to try. Each must divide the largest.
        paths: The number of Brownian paths.
        kappas: Values of the argument ``kappa`` of :func:`itoEuler`. For each value, the study also
            includes the transform with the spline of Leobacher and Szölgyenyi.
        norm: "rms" for the root-mean-square error, or "mean" for the mean absolute error.
        reference: What each solution is compared with. "fine" uses an untransformed solve with 16
            times the largest number of steps. "consecutive" uses the same method with half as many
            steps, as Leobacher and Szölgyenyi do.
        seed: The random seed of the Brownian paths.
        stratonovich: Whether the equation is a Stratonovich equation rather than an Itô equation.
        progress: Whether to show a progress bar. By default one appears after a few seconds.

    Returns:
        A :class:`Study` with the errors, their confidence bands and the fitted orders of
        convergence. It prints as a table, and has a method ``plot()``.

    Raises:
        ValueError, TypeError: If an argument is invalid. For an argument that sdeint also has,
            the error can be caught as ``SDEValueError`` too.
        UntransformableError: If no change of variables can remove a jump declared in ``jumps``.

    Example:
        >>> import numpy as np, sdeint_transform as st
        >>> f, G = lambda y, t: -np.sign(y), lambda y, t: 1.0  # dX = −sign(X) dt + dW
        >>> study = st.convergence(f, G, 0.1, (0, 1), steps=(16, 64), paths=100)
        >>> bool(study.errors["ramp"][-1] < study.errors["plain Euler"][-1])
        True
    """
    t0, t1 = read_span("span", span)
    equation = read_equation(f, G, y0, t0, stratonovich)

    def prepared_for(step_count: int, chosen: Treatment | None, kappa: float | None) -> Prepared:
        """Treat the model for ``step_count`` steps. If ``chosen`` is None, leave it untreated."""
        times = np.linspace(t0, t1, step_count + 1)
        jumps_to_treat = [] if chosen is None else jumps
        job = read_job(times, jumps_to_treat, chosen or "auto", kappa, "euler", whole_steps=True)
        prepared = prepare(equation, job, cache_entry_for(f, G, equation.y0, jumps_to_treat))
        if message := prepared.treated.warning():
            warn(message)
        return prepared

    def solver(step_count: int, chosen: Treatment | None, kappa: float | None) -> FinalStates:
        """Return a function from increments (steps, paths, m) to final states (paths, d)."""
        times = np.linspace(t0, t1, step_count + 1)
        prepared = prepared_for(step_count, chosen, kappa)
        if prepared.treated.needs_whole_steps:  # the treatment needs each step's increment
            run = TreatedSolve(equation, times, prepared).run
            return lambda dW: np.array(
                [run(sdeint.itoEuler, dW=path)[-1] for path in dW.swapaxes(0, 1)]
            )
        transformed = TransformedEquation(equation, times, prepared)

        def solve(dW: np.ndarray) -> np.ndarray:
            arguments = transformed.f, transformed.G, transformed.y0, times
            ends = [sdeint.itoEuler(*arguments, dW=path)[-1] for path in dW.swapaxes(0, 1)]
            return transformed.to_original(np.array(ends)[None], t1)[0]

        return solve

    treatments = [treatment]
    if treatment == "auto":  # Examine the model once, to see which treatments apply to its jumps.
        treated = prepared_for(TRIAL_STEPS, "auto", None).treated
        if treated.changes_model:
            treatments = applicable(treated.measured)
    return run_study(
        solver, treatments, t1 - t0, equation.channels, steps=steps, paths=paths, kappas=kappas,
        norm=norm, reference=reference, seed=seed, progress=progress,
    )  # fmt: skip
