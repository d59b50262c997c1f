"""The package's warning and error classes, and helpers that issue warnings and import errors."""

from __future__ import annotations

import contextlib
import contextvars
import importlib
import sys
import warnings
from collections.abc import Iterator
from types import FrameType, ModuleType

_SKIPPED_PACKAGES = (
    "sde_transform_plugin",
    "torchsde_transform",
    "sdeint_transform",
    "torchsde",
    "torch",
    "contextlib",
)
"""A warning is attributed to the innermost stack frame that is outside these packages."""
_muted = contextvars.ContextVar("muted", default=False)


class JumpWarning(UserWarning):
    """Warns that a solve continues, but not exactly as requested or with a weaker guarantee."""


class UntransformableError(ValueError):
    """Raised for a declared jump that no change of variables can remove."""


def warn(message: str) -> None:
    """Issue a :class:`JumpWarning` that is attributed to the calling line in the user's code."""
    if _muted.get():
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _SKIPPED_PACKAGES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JumpWarning, stacklevel=level)


@contextlib.contextmanager
def muted() -> Iterator[None]:
    """Within this context, suppress :func:`warn` in the current thread.

    This is for solves that repeat an earlier solve, which has already given the same warnings.
    """
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)


def require(module: str, extra: str) -> ModuleType:
    """Import and return an optional module. If it is missing, say which ``extra`` installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}, which could not be imported. Install sde-transform-plugin "
            f'with its "{extra}" extra: pip install ".[{extra}]" in a clone.'
        ) from error
