"""Mapping whole solutions between the user's variables and the transformed ones."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import is_tensor, namespace, to_numpy
from .._errors import warn
from .._find.jump import numbers
from .._model import Field
from .._types import A, Array
from .treated import Treated

_BLOCK = 2**18
"""Values mapped at once, which bounds the memory of the temporaries."""


def map_states(treated: Treated, function: Field, states: A, t: ArrayLike | None) -> A:
    """Apply one of the two maps to ``states`` (n, rows, d), at a time ``t`` or at n times."""
    model, xp = treated.probes.model, namespace(states)
    if not treated.change.moves:
        start = treated.probes.times[0]
        count = max(1, _BLOCK // (states.shape[1] * states.shape[2]))
        blocks = [states[n : n + count] for n in range(0, len(states), count)]
        mapped: list[Any] = [model.over(function, start, block) for block in blocks]
        return mapped[0] if len(mapped) == 1 else xp.concatenate(mapped)
    if t is None:
        raise ValueError(
            "This change of variables depends on time, because a jump moves or changes its size. "
            "Pass t=: the time of the states, or one time for each of them."
        )
    times = to_numpy(t)
    if times.shape not in ((), (len(states),)):
        raise ValueError(
            f"t has shape {times.shape}, but there are {len(states)} states along the first axis. "
            "Pass one time, or one for each."
        )
    pairs = zip(np.broadcast_to(times, len(states)).tolist(), states, strict=True)
    return xp.stack([function(time, state) for time, state in pairs])


def check_region(treated: Treated, states: Array) -> None:
    """Warn if any of ``states`` (..., d) lies outside the box that was searched for jumps."""
    if treated.region is None:
        return
    (low, high), states = treated.region, to_numpy(states) if is_tensor(states) else states
    axes = tuple(range(states.ndim - 1))
    if (np.fmin.reduce(states, axes) < low).any() or (np.fmax.reduce(states, axes) > high).any():
        outside = ((states < low) | (states > high)).any(-1)
        warn(
            f"A path reached y = {numbers(states[outside][0], 4)}, outside the region searched "
            f"for jumps ({numbers(low, 4)} to {numbers(high, 4)}). A jump out there was not "
            "transformed. Declare the jumps with jumps=[...], or pass jumps=[] if there are none."
        )
