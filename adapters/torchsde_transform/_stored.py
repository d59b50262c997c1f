"""Support for loading wrappers and reports that were pickled in the older formats 1 and 2.

Those pickles refer to private classes that no longer exist. The core's ``stored`` module loads such
objects as inert placeholders and reads the user's model and settings out of them. This module tells
it which names are missing, and how to build a current wrapper from the settings.
"""

from __future__ import annotations

import types

from sde_transform_plugin._interface import stored

from ._solve.methods import ITO_METHODS
from ._wrapper import TransformedSDE, WrapperOptions


def _wrappers(settings: stored.Settings) -> list[TransformedSDE]:
    """Return a wrapper for each solver method that the stored treatment may have been made for.

    The old formats did not store the method. The method affects the width of the change of
    variables, so the caller picks the wrapper whose width is closest to the stored width. If the
    jumps were treated in another way, only the wrapper for Euler's method is returned.
    """
    equation = settings.equation
    labels = {name: equation[name] for name in ("noise_type", "sde_type")}
    sde = types.SimpleNamespace(**labels, **equation["methods"])
    methods = ITO_METHODS if settings.treatment == "transform" else ITO_METHODS[:1]
    wrappers = []
    for method in methods:
        options = WrapperOptions(
            dt=settings.dt,
            kappa=settings.kappa,
            method=method,
            ts=settings.span,
            names=None,
            channels=equation["channels"],
            treatment=settings.treatment,
        )
        wrappers.append(TransformedSDE(sde, settings.start, settings.jumps, options))
    return wrappers


def register_old_names() -> None:
    """Register placeholders for the removed modules and classes that old pickles refer to."""
    stored.MAKERS["torchsde"] = _wrappers
    stored.register(
        "torchsde_transform",
        "_equation _graph _probing _smooth.dynamics",
        {"_switches.recording": {"DriftRecord": stored.Inert, "Site": stored.Inert}},
    )
