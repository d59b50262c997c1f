"""Whether a model is a function of time and state alone."""

from __future__ import annotations

import numpy as np

from .. import _tolerances as tolerances
from .probes import Probes

FICKLE = (
    "The model returns different values for the same input: it is random, or keeps state between "
    "calls, so its jumps cannot be measured. Turn dropout off with eval(), move other randomness "
    "into the diffusion, and make any memory a coordinate; or pass jumps=[] to solve as the host "
    "does."
)


def is_fickle(probes: Probes) -> bool:
    """Whether its values near the start change after it has been called far above and below."""
    t, near = probes.times[0], probes.base + probes.length / 7
    first = probes.moments(t, near)
    for reach in (1.0, -1.0, 100.0, -100.0):
        probes.moments(t, probes.base + reach * probes.spread)
        if not np.allclose(
            probes.moments(t, near), first, tolerances.DIFFERENCE * probes.eps, 0, equal_nan=True
        ):
            return True
    return False
