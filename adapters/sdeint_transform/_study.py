"""The convergence study for models in sdeint's form."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sdeint
from numpy.typing import ArrayLike

from sde_transform_plugin._arguments import read_span
from sde_transform_plugin._declarations import JumpsArgument
from sde_transform_plugin._results.study import PLAIN, Solver, Study, run_study
from sde_transform_plugin._treat.choice import Treatment
from sde_transform_plugin._treat.treated import EULER_FACTOR

from ._model import Coefficient, Noise, read_equation
from ._prepare import prepare
from ._problem import Problem, read_request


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
    """Measure the error of ``sdeint.itoEuler`` with and without the transform, on the same paths.

    Args:
        f, G, y0, jumps, treatment: As for :func:`itoEuler`.
        span: The start and end times.
        steps: The numbers of steps to try. Each must divide the largest.
        paths: The number of Brownian paths.
        kappas: Values of κ for which to add the paper's spline.
        norm: "rms", or "mean" for the mean absolute error.
        reference: "fine" compares with an untransformed solve of 16 times the most steps, and
            "consecutive" with the same scheme at half the steps, as the paper does.
        progress: Whether to show a bar; by default, once a study has taken a few seconds.

    Returns:
        Errors, confidence bands and fitted orders, which print as a table and have ``plot()``.

    Raises:
        ValueError, TypeError: For a bad argument. One that sdeint takes too gives an
            ``SDEValueError`` as well.
        UntransformableError: If a declared jump has no change of variables.

    Example:
        >>> import numpy as np, sdeint_transform as st
        >>> f, G = lambda y, t: -np.sign(y), lambda y, t: 1.0  # dX = −sign(X) dt + dW
        >>> study = st.convergence(f, G, 0.1, (0, 1), steps=(16, 64), paths=100)
        >>> bool(study.errors["ramp"][-1] < study.errors["plain Euler"][-1])
        True
    """
    t0, t1 = read_span("span", span)
    equation = read_equation(f, G, y0, t0, stratonovich)

    def solver(count: int, scheme: str | float) -> Solver:
        times, kappa = np.linspace(t0, t1, count + 1), None if isinstance(scheme, str) else scheme
        declared = [] if scheme == PLAIN else jumps
        made = prepare(equation, read_request(times, declared, treatment, kappa, EULER_FACTOR))
        problem = Problem(equation, times, made)

        def solve(dW: np.ndarray) -> np.ndarray:
            arguments = problem.f, problem.G, problem.y0, times
            ends = [sdeint.itoEuler(*arguments, dW=path)[-1] for path in dW.swapaxes(0, 1)]
            return problem.to_original(np.array(ends)[None], t1)[0]

        return solve

    return run_study(
        solver, t1 - t0, equation.channels, steps=steps, paths=paths, kappas=kappas,
        norm=norm, reference=reference, seed=seed, progress=progress,
    )  # fmt: skip
