"""What a back end is asked to do: some steps of some paths, and the states to save on the way."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._types import Array
from .random_numbers import Noise


class Saves(NamedTuple):
    """The output of a solve.

    Attributes:
        positions: When to save, in steps from the start of the solve, in increasing order. The
            position 2.5 lies halfway through the third step, and is saved once that step is done.
        values: An array (positions, paths, outputs) of float32 or float64, with any strides. A
            forward sweep writes the outputs into it. A backward sweep reads their gradients.
    """

    positions: np.ndarray
    values: Array


class Steps(NamedTuple):
    """The steps with these ``numbers``, for the paths with the numbers ``paths``.

    Attributes:
        given: Random numbers (steps, paths, k) that take the place of those that the ``noise``
            would give: the first few normal numbers; or those, the other normal numbers, and the
            exponential ones.
        saves: Positions before the first step are saved from the first state, and positions after
            the last step from the last state.
        first_path: The number of the path at index 0 of ``given`` and of the saved values. The
            ``paths`` may be any increasing selection of the paths that those arrays hold.
        log: If events are to be listed, this gets rows of a path, an event and a time.
    """

    paths: np.ndarray
    numbers: range
    noise: Noise = Noise(0, 0)
    given: tuple[Array, ...] = ()
    saves: Saves | None = None
    first_path: int = 0
    log: Callable[[np.ndarray], None] | None = None

    def between(self, first: int, last: int) -> Steps:
        """The steps from number ``first`` up to ``last``, with the saves that fall to them."""
        start, stop, given, saves = self.numbers.start, self.numbers.stop, self.given, self.saves
        given = tuple(part[first - start : last - start] for part in given)
        if saves is not None:
            low, high = saves.positions.searchsorted([first, last], "right").tolist()
            own = slice(0 if first == start else low, None if last == stop else high)
            saves = Saves(saves.positions[own], saves.values[own])
        return self._replace(numbers=range(first, last), given=given, saves=saves)
