"""Calling a model where the user did not ask for it."""

from __future__ import annotations

from contextlib import AbstractContextManager

import numpy as np


def quietly() -> AbstractContextManager[object]:
    """Far from the solution a model may overflow, which is of no interest."""
    return np.errstate(all="ignore")
