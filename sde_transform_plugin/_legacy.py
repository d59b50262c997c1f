"""Opening what earlier releases pickled, which names modules, classes and fields of their time.

When a class that a wrapper or a result holds is moved, or its fields change, add it here.
"""

from __future__ import annotations

import dataclasses
import functools
import importlib
import sys
import types
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from ._find.budget import Budget

State: TypeAlias = dict[str, Any]

_MODULES = {
    "sde_transform_plugin": {
        "_jumps": "_declarations",
        "_levels": "_switching",
        "_calculus": "_noise_derivative",
        "_report": "_results.report",
        "_study": "_results.study",
        "_transform": "_treat.treated",
        "_survey.declared": "_find.declared",
        "_survey.findings": "_find.measure",
        "_survey.limits": "_find.limits",
        "_survey.measured": "_find.jump",
        "_survey.noise": "_find.noise_shape",
        "_survey.probes": "_find.probes",
        "_survey.surfaces": "_find.jump",
        "_survey.thresholds": "_find.thresholds",
        "_maps.change": "_treat.transform.composition",
        "_maps.coordinatewise": "_treat.transform.thresholds",
        "_maps.flat": "_treat.transform.planes",
        "_maps.gauge": "_treat.transform.bump",
        "_maps.profiles": "_treat.transform.formulas",
        "_maps.spline": "_treat.transform.formulas",
        "_maps.table": "_treat.transform.lookup",
        "_maps.timed": "_treat.transform.timed_plane",
        "_maps.varying": "_treat.transform.surface",
    },
    "torchsde_transform": {
        "_equation": "_model.equation",
        "_graph": "_model.graph",
        "_probing": "_switches.probing",
    },
}
_CLASSES = {
    "Change": "ChangeOfVariables",
    "CurvedLevel": "CurvedSwitch",
    "Findings": "Jumps",
    "Flat": "PlaneMap",
    "FlatLevel": "FlatSwitch",
    "Gauge": "BumpFitter",
    "Measured": "Jump",
    "Points": "Thresholds",
    "Reading": "ThresholdLimits",
    "Survey": "Jump",
    "Timed": "TimedPlaneMap",
    "Transform": "Treated",
    "Varying": "SurfaceMap",
}
_FIELDS = {
    "_transform": "_treated",
    "findings": "measured",
    "idle": "continuous_at",
    "left": "untreated",
    "pull": "attraction",
    "reading": "threshold_limits",
    "gauge": "fitter",
    "level": "switch",
    "stages": "maps",
    "surveys": "surfaces",
}


def _from_measured(state: State) -> State:
    size, axis, _ = (state.pop(name) for name in ("size", "axis", "at"))
    own = np.arange(len(size)) == axis if state["switch"] is None else size != 0
    return state | {"sizes": size[None], "coordinates": own}


def _from_survey(state: State) -> State:
    """It knows its time only by an index, but a report reads that from the other list of jumps."""
    anchor, sizes = state.pop("anchor"), state.pop("size")
    return state | {"sizes": sizes, "point": state["points"][anchor], "t": np.nan}


_MIGRATIONS: dict[str, Callable[[State], State]] = {
    "Equation": lambda state: state | {"_trial_methods": {}, "_start": None},
    "Findings": lambda state: state | {"declarations": ()},
    "Measured": _from_measured,
    "Probes": lambda state: state | {"budget": Budget()},
    "Survey": _from_survey,
}


def wrapper_options(settings: State) -> State:
    """Format 1 kept a wrapper's options in a dict, and always transformed."""
    return {"treatment": "transform", "stratonovich": False} | settings


@functools.cache
def _successor(module: str, name: str) -> object:
    found: type = getattr(importlib.import_module(module), _CLASSES.get(name, name))
    if not (dataclasses.is_dataclass(found) or name in _MIGRATIONS):
        return found

    def restore(self: object, state: State) -> None:
        renamed = {_FIELDS.get(key, key): value for key, value in state.items()}
        vars(self).update(_MIGRATIONS.get(name, dict)(renamed))
        object.__setattr__(self, "__class__", found)

    return type(name, (found,), {"__setstate__": restore})


class _Moved(types.ModuleType):
    """A module of an earlier release. Nothing is imported until a name is asked for."""

    def __init__(self, name: str, successor: str) -> None:
        super().__init__(name)
        self._successor = successor

    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):
            raise AttributeError(name)
        return _successor(self._successor, name)


def register(package: str) -> None:
    """Make the old modules of a package importable."""
    for old, new in _MODULES[package].items():
        folder = old.rpartition(".")[0]
        if folder and f"{package}.{folder}" not in sys.modules:
            sys.modules[f"{package}.{folder}"] = types.ModuleType(f"{package}.{folder}")
            sys.modules[f"{package}.{folder}"].__path__ = []
        sys.modules[f"{package}.{old}"] = _Moved(f"{package}.{old}", f"{package}.{new}")
