"""Loading the pickles that earlier releases wrote.

In the pickle formats 1 and 2, a report or an sdeint problem held its whole treatment, as objects of
private classes that no longer exist. :func:`register` lets those objects load as :class:`Inert`
placeholders. :func:`treated_again` then reads the user's model and settings out of the
placeholders, and treats the model again with the current code.
"""

from __future__ import annotations

import importlib
import sys
import types
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._declarations import JumpsArgument
from .._find.probes import span_of
from .._policy.table import TURNED_OFF, Treatment


class Inert:
    """A placeholder for an object whose class no longer exists. It only keeps the fields."""

    def __new__(cls, *fields: object) -> Inert:
        return super().__new__(cls)

    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):
            raise AttributeError(name)
        # Pickle restores a bound method by looking it up by name. `treated_again` reads only the
        # method's `__self__`.
        return types.SimpleNamespace(__self__=self)


class _GoneModule(types.ModuleType):
    """A placeholder for a module that no longer exists. Every class in it is :class:`Inert`."""

    def __getattr__(self, name: str) -> object:
        if name == "__path__":  # The module may have been a package, which needs a path.
            return []
        if name.startswith("__"):
            raise AttributeError(name)
        return Inert


def register(package: str, gone_modules: str, names: Mapping[str, Mapping[str, object]]) -> None:
    """Make the modules and names that old pickles refer to importable again.

    Args:
        package: The name of the package that contained them.
        gone_modules: The names of the modules that no longer exist, separated by white space.
        names: For each module, the names to add to it and the objects that they now stand for.
    """
    for module in gone_modules.split():
        sys.modules[f"{package}.{module}"] = _GoneModule(f"{package}.{module}")
    for module, successors in names.items():
        vars(importlib.import_module(f"{package}.{module}")).update(successors)


class Settings(NamedTuple):
    """The arguments from which a stored treatment was made.

    ``equation`` holds the attributes of the adapter's stored ``Equation``, which include the user's
    model. ``start`` holds the initial states.
    """

    equation: Mapping[str, Any]
    start: Any
    dt: float
    span: tuple[float, float]
    jumps: JumpsArgument
    treatment: Treatment
    kappa: float | None


class Reporting(Protocol):
    """A treated model: the torchsde adapter's wrapper, or the sdeint adapter's problem."""

    def report(self) -> Any: ...


MAKERS: dict[str, Callable[[Settings], Sequence[Reporting]]] = {}
"""For "torchsde" and "sdeint", the adapter's function that treats a stored model again.

Old pickles do not record the solver's method, so the function returns one treated model for each
method that may have been used.
"""


def treated_again(stored: object) -> Any:
    """Return a current wrapper or problem for a ``Treated`` that was pickled in format 1 or 2."""
    # The two formats keep some values under different names, so both names are tried.
    treated = vars(stored)
    measured = vars(treated.get("findings") or treated["measured"])
    probes = vars(measured["probes"])
    model = vars(treated.get("unsmoothed") or probes["model"])
    choice: dict[str, Any] = (
        vars(treated["choice"]) if "choice" in treated else {"treatment": "transform"}
    )
    jumps = measured.get("declarations", "auto") if measured["strict"] else "auto"
    settings = Settings(
        equation=vars(model["drift"].__self__),
        start=model["start"],
        dt=probes["dt"],
        span=span_of(probes["times"]),
        jumps=[] if choice.get("reason") == TURNED_OFF.reason else jumps,
        treatment="auto" if choice["treatment"] == "none" else choice["treatment"],
        kappa=treated["kappa"],
    )
    candidates = MAKERS["torchsde" if "sde" in settings.equation else "sdeint"](settings)
    if choice["treatment"] != "transform":
        return candidates[0]
    # The width of the transform depends on the method, so the stored width identifies the method.
    stored_width = vars(treated["jumps"][0])["width"]

    def width_mismatch(candidate: Reporting) -> float:
        jumps = candidate.report().jumps
        return abs(np.log(jumps[0].width / stored_width)) if jumps else 0.0

    return min(candidates, key=width_mismatch)
