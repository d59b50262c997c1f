"""Solve SDEs whose drift jumps, by a change of variables that removes the jumps.

The solvers are in the packages ``torchsde_transform`` and ``sdeint_transform``. This package holds
the mathematics that they share, the classes for declaring jumps and events, and the result types.
"""

from ._declarations import Plane, Surface, Threshold
from ._ensemble.expectation import Estimate, LevelReport
from ._ensemble.simulate import Ensemble
from ._errors import JumpWarning, UntransformableError
from ._events import Event, PoissonEvent
from ._results import stored as _stored
from ._results.report import JumpReport, Report
from ._results.study import Study

__version__ = "0.1.0"
__all__ = [
    "Ensemble",
    "Estimate",
    "Event",
    "JumpWarning",
    "Plane",
    "PoissonEvent",
    "Report",
    "Study",
    "Surface",
    "Threshold",
    "UntransformableError",
    "__version__",
]

# Pickles refer to these types by this public module, so they still open if a private module moves.
for _type in (
    Threshold,
    Plane,
    Surface,
    Event,
    PoissonEvent,
    Ensemble,
    Estimate,
    LevelReport,
    Report,
    JumpReport,
    Study,
):
    _type.__module__ = __name__

# Pickles from earlier releases refer to private modules and names that no longer exist. The string
# lists the removed modules. The dictionary maps, for each module, old names to their replacements.
_stored.register(
    __name__,
    """
    _calculus _jumps _levels _report _study _transform _maps _maps.change _maps.coordinatewise
    _maps.flat _maps.gauge _maps.profiles _maps.spline _maps.table _maps.timed _maps.varying _survey
    _survey.declared _survey.findings _survey.limits _survey.measured _survey.noise _survey.probes
    _survey.surfaces _survey.thresholds _treat.bridge.skew _treat.choice
    _treat.transform.timed_plane
    """,
    {
        "_jumps": {"Threshold": Threshold, "Plane": Plane, "Surface": Surface},
        "_report": {"Report": Report, "JumpReport": JumpReport},
        "_study": {"Study": Study},
        "_find.thresholds": {"ThresholdLimits": _stored.Inert},
    },
)
