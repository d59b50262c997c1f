"""Calling a model where the user did not ask for it, without side effects."""

from __future__ import annotations

import contextlib
import random
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Far from the solution a model may overflow or warn, which is of no interest."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


@contextlib.contextmanager
def global_generators_kept() -> Iterator[None]:
    states = np.random.get_state(), random.getstate()
    try:
        yield
    finally:
        np.random.set_state(states[0])
        random.setstate(states[1])


def put_back(space: dict[Any, Any], before: dict[Any, Any]) -> None:
    """Restore a dictionary without emptying it, since another thread may be reading."""
    for key in space.keys() - before.keys():
        del space[key]
    space.update(before)
