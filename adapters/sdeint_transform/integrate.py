"""This package's integrators, exported under the names of the module ``sdeint.integrate``."""

from sdeint import Ikpw, Iwik, Jkpw, Jwik, SDEValueError, deltaW

from ._integrators import itoEuler, itoint, itoSRI2, stratHeun, stratint, stratKP2iS, stratSRS2

__all__ = [
    "Ikpw",
    "Iwik",
    "Jkpw",
    "Jwik",
    "SDEValueError",
    "deltaW",
    "itoEuler",
    "itoSRI2",
    "itoint",
    "stratHeun",
    "stratKP2iS",
    "stratSRS2",
    "stratint",
]
