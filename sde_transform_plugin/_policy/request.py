"""The user's arguments about how to treat the jumps, and the checks of those arguments.

The treatments are the *transform* (a change of variables that removes the jumps of the drift), the
*bridge* (which averages each jump over a step, given that step's noise), and *smoothing* (which
replaces torch's discontinuous operations by continuous ones). A solver makes *whole steps* if this
package computes each step itself, and so knows the step's Brownian increment. A :class:`Request`
goes to ``table.choose``, together with the facts about the jumps.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import cast, get_args

from .._arguments import check_kappa
from .._declarations import JumpsArgument, as_list, declares_any, is_off
from .._events import Interruptions
from .._find.findings import Wanted
from .table import Solver, Treatment

FACTORS = {"euler": 0.6, "milstein": 0.15, "srk": 0.25, "sri2": 0.25}
"""The best width of the ramp for each solver method, in units of one step's noise σ·√dt.

The ramp is the transform's default change of variables around a threshold.
"""


@dataclass(frozen=True)
class Request:
    """The arguments, other than ``jumps``, that affect the treatment.

    Attributes:
        treatment: The treatment that the user asked for, or "auto".
        kappa: If given, the transform uses a spline with this parameter instead of the ramp.
        solver: A description of the solver that will be used.
        bridge_hint: If this solver cannot use the bridge, a sentence that names a solver that can.
        any_step: Whether the time step is only a first guess that will be refined. If so, a step
            that is too long causes no warning.
    """

    treatment: Treatment = "auto"
    kappa: float | None = None
    solver: Solver = field(default_factory=Solver)
    bridge_hint: str = ""
    any_step: bool = False

    @property
    def factor(self) -> float:
        """The ramp's width from :data:`FACTORS`.

        A method that is not listed gets the width for "sri2", because its transformed equation is
        solved by a method of order 1.
        """
        return FACTORS.get(self.solver.method, FACTORS["sri2"])

    @property
    def skews(self) -> bool:
        """Whether jumps of the noise are treated, with steps of a skew Brownian motion."""
        return self.solver.whole_steps and self.treatment != "transform"

    def wanted(self, jumps: JumpsArgument, blendable: bool = False) -> Wanted:
        """Return how much the search for jumps has to measure for this request.

        ``blendable`` says whether smoothing could treat the model instead.
        """
        if declares_any(jumps) or self.treatment != "auto":
            declared = as_list(jumps) if declares_any(jumps) else ()
            return Wanted(declared, at_any_cost=True, most_planes=math.inf, curved=True)
        return Wanted(most_planes=self.solver.most_planes(blendable), curved=self.solver.compiled)

    def check_effects(self, reflect: object, interruptions: Interruptions, solver: str) -> None:
        """Raise a ``ValueError`` if walls, events or stops cannot be used with this request.

        They need whole steps, and they cannot be combined with the transform. Stops in ``simulate``
        and ``expectation`` are exempt. ``solver`` names a solver that makes whole steps, for the
        error message.
        """
        arguments = {
            "reflect=": reflect is not None,
            "events=": bool(interruptions.events),
            "stop=": bool(interruptions.stops) and not self.solver.compiled,
        }
        for name in (name for name, is_given in arguments.items() if is_given):
            if not self.solver.whole_steps:
                raise ValueError(f"{name} has to see each step's noise. Use {solver}, or simulate.")
            if self.treatment == "transform":
                raise ValueError(
                    f"{name} cannot go with the transform, which changes the variables. Leave "
                    "treatment= and kappa= out; the bridge then takes the drift's jumps."
                )


def effect_of(
    reflect: object, interruptions: Interruptions | None = None, running: object = None
) -> str:
    """Return a clause that says why something acting within a step rules out the transform.

    That may be a wall, an event, a stop or a running payoff. The clause is the value for
    :attr:`Solver.effect`, and is "" if the solve has none of these. In the clause for a running
    payoff, "it" is the treatment that is chosen instead.
    """
    if reflect is not None:
        return "a change of variables would move the walls"
    if interruptions:
        return "paths stop or are reset within a step"
    return "" if running is None else "it averages the running payoff's jumps with the drift's"


def read_treatment(
    treatment: object, jumps: object, kappa: float | None, smooths: bool
) -> tuple[Treatment, float | None]:
    """Validate ``treatment`` and ``kappa``, also against ``jumps``, and return the two.

    A ``kappa`` selects the transform. ``smooths`` says whether smoothing is available, which it is
    for torchsde but not for sdeint.
    """
    if not isinstance(treatment, str) or treatment not in get_args(Treatment):
        raise ValueError(
            f'treatment must be "auto", "transform", "smooth" or "bridge", got {treatment!r}.'
        )
    if treatment == "smooth" and not smooths:
        raise ValueError(
            'treatment="smooth" needs a torch model: it blends torch\'s operations for the sake of '
            'gradients. Use "auto", "transform" or "bridge" with sdeint.'
        )
    if treatment in ("smooth", "bridge") and kappa is not None:
        raise ValueError(
            f'kappa= selects the transform\'s spline, but "{treatment}" has no map. Drop one.'
        )
    if treatment in ("smooth", "bridge") and is_off(jumps):
        raise ValueError(f'jumps=[] turns every treatment off, "{treatment}" too. Drop one.')
    return "transform" if kappa is not None else cast(Treatment, treatment), check_kappa(kappa)
