"""A limit on the work that the search for jumps may take.

The search calls the model at trial states, and should not take much longer than the solve itself.
Work is measured in units of one small array operation, and is estimated from the sizes of the model
and the solve. It is never read from a clock, so the same call always finds the same jumps.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from .._display import Bar, progress_bar

Result = TypeVar("Result")


class _OverBudgetError(BaseException):
    """Ends an attempt that has run out of budget.

    It is not an ``Exception``, because trial calls catch those as failures of the model.
    """


class Allowance(NamedTuple):
    """An amount of work: a ``share`` of the work of a plain solve, plus a ``fixed`` amount."""

    share: float
    fixed: float

    def of(self, solve: float) -> float:
        """Return the work allowed, given the work of a solve that leaves the jumps untreated."""
        return self.share * solve + self.fixed


@dataclass
class Budget:
    """A counter of the work of trial calls. The limit is enforced only inside :meth:`attempt`.

    Attributes:
        per_call: The work of one call of the model, whatever the size of its batch.
        per_row: The work that each row of the batch adds.
        limit: The work that is allowed at present.
        limit_with_jump: The limit that applies once a jump has been seen.
        spent: The work counted so far.
        _progress: The progress bar of the running attempt, or None outside any attempt.
    """

    per_call: float = 1.0
    per_row: float = 0.0
    limit: float = math.inf
    limit_with_jump: float = math.inf
    spent: float = 0.0
    _progress: Bar | None = field(default=None, repr=False)

    def renewed(self) -> Budget:
        """Return a budget with the same costs and limits, and with nothing spent."""
        return Budget(self.per_call, self.per_row, self.limit, self.limit_with_jump)

    def note_jump(self) -> None:
        """Raise the limit, because a model that jumps is worth more work."""
        self.limit = self.limit_with_jump

    def calls_left(self, rows: int) -> float:
        """Return how many more calls with ``rows`` rows each fit within the limit."""
        return (self.limit - self.spent) / (self.per_call + self.per_row * rows)

    def spend(self, calls: int, rows: int) -> None:
        """Count ``calls`` calls that have ``rows`` rows in total. Call this before making them."""
        work = calls * self.per_call + rows * self.per_row
        if self._progress is not None:
            if self.spent + work > self.limit:
                raise _OverBudgetError
            self._progress.update(calls)
        self.spent += work

    def attempt(self, work: Callable[[], Result]) -> Result | None:
        """Run ``work`` and return its result, or stop it and return None if it exceeds the limit.

        If there is no limit, work that takes long shows a progress bar.
        """
        outer = self._progress  # Attempts can be nested.
        show = None if self.limit == math.inf else False  # None shows the bar only for long work.
        with progress_bar(None, "call", show, "Measuring jumps") as self._progress:
            try:
                return work()
            except _OverBudgetError:
                return None
            finally:
                self._progress = outer
