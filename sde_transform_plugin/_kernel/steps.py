"""A request to simulate: which steps to take, for which paths, and which outputs to save.

The same request is understood by the compiled kernel and by the back ends that work on arrays.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._types import Array
from .random_numbers import Noise


class Saves(NamedTuple):
    """The output times of a solve, and the array for its outputs.

    Attributes:
        positions: The output times in increasing order, measured in steps from the start of the
            solve. Position 2.5 lies halfway through the third step, and is saved after that step.
        values: An array (positions, paths, outputs) of float32 or float64, with any strides. A
            simulation writes the outputs into it. Backpropagation reads their gradients from it.
    """

    positions: np.ndarray
    values: Array


class Steps(NamedTuple):
    """A range of steps to take for a set of paths.

    Attributes:
        paths: The numbers of the paths, in increasing order.
        numbers: The numbers of the steps.
        noise: The key from which random numbers are generated.
        given: Arrays (steps, paths, draws) of random numbers to use instead of generated ones. A
            single array holds the leading normal draws of each step, such as the user's Brownian
            increments, and the other draws are generated. Three arrays hold the leading normal
            draws, the remaining normal draws, and the exponential draws.
        saves: The outputs to save. A position before the first step is saved from the initial
            state, and a position after the last step from the final state.
        first_path: The number of the path at index 0 of ``given`` and of the saved values.
            ``paths`` may be any subset of the paths in those arrays.
        log: If events are to be listed, a function that receives an array (events, 3). Its columns
            are the path's number, the event's number and the time.
    """

    paths: np.ndarray
    numbers: range
    noise: Noise = Noise(0, 0)
    given: tuple[Array, ...] = ()
    saves: Saves | None = None
    first_path: int = 0
    log: Callable[[np.ndarray], None] | None = None

    def between(self, first: int, last: int) -> Steps:
        """Return the request for the steps in ``range(first, last)``, with their share of the
        saves."""
        start, stop = self.numbers.start, self.numbers.stop
        given = tuple(draws[first - start : last - start] for draws in self.given)
        saves = self.saves
        if saves is not None:
            low, high = saves.positions.searchsorted([first, last], "right").tolist()
            selected = slice(0 if first == start else low, None if last == stop else high)
            saves = Saves(saves.positions[selected], saves.values[selected])
        return self._replace(numbers=range(first, last), given=given, saves=saves)
