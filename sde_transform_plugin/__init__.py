"""Solve SDEs whose drift jumps, by a change of variables that removes the jumps.

The solvers are in ``torchsde_transform`` and ``sdeint_transform``. This package holds the maths
that they share, the ways to say where a drift jumps, and the types of their results.
"""

from . import _legacy
from ._declarations import Plane, Surface, Threshold
from ._ensemble.expectation import Estimate
from ._ensemble.simulate import Ensemble
from ._errors import JumpWarning, UntransformableError
from ._results.report import Report
from ._results.study import Study

__version__ = "0.1.0"
__all__ = [
    "Ensemble",
    "Estimate",
    "JumpWarning",
    "Plane",
    "Report",
    "Study",
    "Surface",
    "Threshold",
    "UntransformableError",
    "__version__",
]

_legacy.register(__name__)
