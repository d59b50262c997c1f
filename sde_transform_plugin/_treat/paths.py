"""Maps whole solutions between the user's variables and the transformed variables.

When a change of variables removes the jumps of a drift, torchsde or sdeint solves for the
transformed state. The start must then be mapped forward, and the saved states mapped back.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import namespace, to_numpy
from .._model import Field
from .._types import A
from .treated import Treated

_BLOCK_SIZE = 2**18
"""The number of array entries that are mapped at once. It bounds the size of temporary arrays."""


def map_states(treated: Treated, function: Field, states: A, t: ArrayLike | None) -> A:
    """Apply ``function``, the change of variables or its inverse, to ``states`` (n, rows, d).

    The axes are the saved states, the batch rows and the coordinates. ``t`` is one time or n times.
    It is needed only if the change of variables depends on time.
    """
    model = treated.probes.model
    xp = namespace(states)
    if not treated.drift.change.moves:
        start_time = treated.probes.times[0]
        states_per_block = max(1, _BLOCK_SIZE // (states.shape[1] * states.shape[2]))
        blocks = [states[n : n + states_per_block] for n in range(0, len(states), states_per_block)]
        mapped: list[Any] = [model.over(function, start_time, block) for block in blocks]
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
