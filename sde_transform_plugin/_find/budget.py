"""The work that finding and checking may take.

Work is in nanoseconds, but is reckoned from counts and sizes and never read off a clock. So the
same call always makes the same choices.
"""

from __future__ import annotations

import contextlib
import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from .._results.display import progress_bar


class BudgetSpent(BaseException):
    """Ends a search. It is no ``Exception``, as a probe takes those for the model's own."""


@dataclass(frozen=True)
class Allowance:
    """A ``share`` of the host's own solve, and a ``fixed`` amount that nobody would wait for."""

    share: float
    fixed: float


@dataclass
class Budget:
    """An account of the work spent on trial calls of a model. By default it has no limit.

    Attributes:
        per_call: The work of a trial call, however few its rows.
        per_row: The work that each row adds.
        solve: The work of the host's own solve.
        most_rows: The largest batch that needs no more memory than the solve does.
        answered, refused: By time, the states near the start at which the model did, or raised.
        refusal: The last thing that it raised.
    """

    per_call: float = 0.0
    per_row: float = 0.0
    solve: float = 0.0
    most_rows: int = 2**62
    limit: float = math.inf
    spent: float = 0.0
    answered: Counter[float] = field(default_factory=Counter)
    refused: Counter[float] = field(default_factory=Counter)
    refusal: str = ""
    _advance: Callable[[int], object] | None = field(default=None, repr=False)

    def allow(self, allowance: Allowance | None) -> None:
        """Set the limit for all work, past and future; None lifts it."""
        self.limit = allowance.fixed + allowance.share * self.solve if allowance else math.inf

    def renewed(self) -> Budget:
        """The same allowance, unspent."""
        return Budget(self.per_call, self.per_row, self.solve, self.most_rows, self.limit)

    def calls_left(self, rows: int) -> float:
        return (self.limit - self.spent) / max(self.per_call + self.per_row * rows, 1.0)

    def spend(self, calls: int, rows: int) -> None:
        """Pay beforehand for ``calls`` with ``rows`` in all."""
        work = calls * self.per_call + rows * self.per_row
        if self.spent + work > self.limit:
            raise BudgetSpent
        self.spent += work
        if self._advance is not None:
            self._advance(calls)

    @contextlib.contextmanager
    def limited(self, limit: float) -> Iterator[None]:
        """Another limit for a while."""
        before, self.limit = self.limit, limit
        try:
            yield
        finally:
            self.limit = before

    @contextlib.contextmanager
    def waived(self) -> Iterator[None]:
        """No limit for a while, nor any charge."""
        spent = self.spent
        try:
            with self.limited(math.inf):
                yield
        finally:
            self.spent = spent

    @contextlib.contextmanager
    def insisted(self) -> Iterator[None]:
        """The same for work that the user asked for, with a bar if it proves long."""
        with self.waived(), progress_bar(None, "call", None, "Measuring jumps") as bar:
            self._advance = bar.update
            try:
                yield
            finally:
                self._advance = None
