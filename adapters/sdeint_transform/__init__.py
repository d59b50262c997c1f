"""A drop-in replacement for sdeint that also handles drifts with jumps.

Write ``import sdeint_transform as sdeint``. The integrators take sdeint's arguments, find the jumps
of the model, and treat them. ``simulate`` and ``expectation`` solve many paths at once.
"""

import sys
from typing import Any

import sdeint as _sdeint
from sdeint import Ikpw, Iwik, Jkpw, Jwik, SDEValueError, deltaW

from sde_transform_plugin import Event, JumpWarning, Plane, PoissonEvent, Surface, Threshold

from . import _stored
from . import integrate as integrate
from ._ensemble import expectation, simulate
from ._integrators import itoEuler, itoint, itoSRI2, stratHeun, stratint, stratKP2iS, stratSRS2
from ._study import convergence
from ._transform import Problem, transform

__all__ = [
    "Event",
    "Ikpw",
    "Iwik",
    "Jkpw",
    "JumpWarning",
    "Jwik",
    "Plane",
    "PoissonEvent",
    "Problem",
    "SDEValueError",
    "Surface",
    "Threshold",
    "convergence",
    "deltaW",
    "expectation",
    "itoEuler",
    "itoSRI2",
    "itoint",
    "simulate",
    "stratHeun",
    "stratKP2iS",
    "stratSRS2",
    "stratint",
    "transform",
]

# Pickles refer to the class by this public module, so they still open if a private module moves.
Problem.__module__ = __name__
_stored.register_old_names()
# This makes `from sdeint_transform.wiener import deltaW` work, as it does for sdeint.
sys.modules[f"{__name__}.wiener"] = _sdeint.wiener


def __getattr__(name: str) -> Any:
    """Forward all other public names, such as ``wiener`` and ``__version__``, to sdeint."""
    if name.startswith("_") and name != "__version__":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_sdeint, name)
