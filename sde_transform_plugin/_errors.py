"""The project's warning and errors, and the checks of plain arguments."""

from __future__ import annotations

import importlib
import math
import operator
import sys
import warnings
from types import FrameType, ModuleType
from typing import Any

import numpy as np

from ._arrays import needs_grad

_PACKAGES = (
    "sde_transform_plugin",
    "torchsde_transform",
    "sdeint_transform",
    "torchsde",
    "torch",
    "contextlib",
)
MAX_OUTPUT_VALUES = 2**32


class JumpWarning(UserWarning):
    """The solve goes ahead, but not quite as asked, or with a weaker guarantee."""


class UntransformableError(ValueError):
    """A jump for which the change of variables does not exist."""


def warn(message: str) -> None:
    """Issue a :class:`JumpWarning` that points at the user's own line."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _PACKAGES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JumpWarning, stacklevel=level)


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the extra that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}, which could not be imported. Install sde-transform-plugin "
            f'with its "{extra}" extra: pip install ".[{extra}]" in a clone.'
        ) from error


def positive_number(name: str, value: Any) -> float:
    if needs_grad(value):
        raise ValueError(f"{name} must not require a gradient. Pass {name}.detach().")
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a positive number, got {value!r}.") from None
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {value!r}.")
    return number


def whole_number(name: str, value: Any, least: int = 1) -> int:
    """Accept ``10**6`` and ``1e6`` alike."""
    try:
        whole = isinstance(value, float) and value.is_integer()
        number = int(value) if whole else operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a whole number, got {value!r}.") from None
    if number < least:
        raise ValueError(f"{name} must be at least {least}, got {number}.")
    return number


def check_kappa(kappa: Any) -> float | None:
    if kappa is None:
        return None
    if not isinstance(kappa, str) and np.ndim(kappa) == 0 and 0 < kappa < 1:
        return float(kappa)
    raise ValueError(
        f"kappa must be a number strictly between 0 and 1, got {kappa!r}. "
        "Use 1/64, say, or leave it out for the default ramp."
    )


def check_output_size(shape: tuple[int, ...], remedy: str) -> None:
    if math.prod(shape) > MAX_OUTPUT_VALUES:
        raise ValueError(
            f"The result would have shape {shape}: {math.prod(shape):,} values, past the limit "
            f"of {MAX_OUTPUT_VALUES:,}. {remedy}"
        )
