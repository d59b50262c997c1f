"""Solve SDEs whose drift jumps, by a change of variables that removes the jumps.

The solvers are in ``torchsde_transform`` and ``sdeint_transform``. This package holds the maths
that they share, and the ways to say where a drift jumps.
"""

from ._errors import JumpWarning
from ._jumps import Plane, Surface, Threshold

__all__ = ["JumpWarning", "Plane", "Surface", "Threshold"]
