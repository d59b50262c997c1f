"""Opens pickles of a ``Problem`` or a report that were written in the older storage format 2.

The current format stores only the arguments of ``transform``. Format 2 stored the whole treatment,
including objects of private classes that no longer exist. The functions here recover the arguments
from such a pickle, and build a new ``Problem`` from them.
"""

from __future__ import annotations

import numpy as np

from sde_transform_plugin._interface import stored

from ._transform import Problem


def _candidate_problems(settings: stored.Settings) -> list[Problem]:
    """Return one problem for each integrator for which the stored treatment may have been built.

    The pickle does not name the integrator. The core picks the candidate that matches it best.
    """
    equation = settings.equation
    start, end = settings.span
    y0 = settings.start[0]
    arguments = {
        "f": equation["f"],
        "G": equation["G"],
        "y0": y0[0] if equation["scalar_f"] or equation["scalar_G"] else y0,
        "tspan": np.linspace(start, end, round((end - start) / settings.dt) + 1),
        "jumps": settings.jumps,
        "treatment": settings.treatment,
        "kappa": settings.kappa,
        "stratonovich": equation["stratonovich"],
    }
    return [Problem(arguments | {"method": method}) for method in ("itoEuler", "itoSRI2")]


def _restore_problem(equation: object, times: np.ndarray, prepared: object) -> Problem:
    """Return a new ``Problem`` from the three arguments with which format 2 pickled a problem.

    The stored treatment may have come from a cache, and may have been built for a slightly
    different y0. So y0 and the times are taken from the stored problem, and not from its treatment.
    """
    arguments = stored.treated_again(vars(prepared)["treated"])._arguments
    y0 = np.reshape(vars(equation)["starts"][0], np.shape(arguments["y0"]))
    return Problem(arguments | {"y0": y0, "tspan": times})


def register_old_names() -> None:
    """Tell the core how to rebuild sdeint problems, and let pickle find their old class name."""
    stored.MAKERS["sdeint"] = _candidate_problems
    stored.register("sdeint_transform", "_problem", {"_problem": {"Problem": _restore_problem}})
