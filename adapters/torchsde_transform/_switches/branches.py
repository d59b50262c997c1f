"""Record a torch drift along every route through its Python branches on the state.

One call runs only one side of a branch such as ``if y > b``, and so misses any operations that
could jump on the other side. The drift is therefore recorded again, with its branches forced to
take other *answers* (truth values). A *way* is one route through the branches, given by the answer
of each branch on it.
"""

from __future__ import annotations

from collections.abc import Mapping

from torch import Tensor

from .operations import Key
from .reading import add_call
from .record import DriftRecord
from .recording import RecordedCall, record_call
from .trial import Drift

_MOST_WAYS = 16
"""The largest number of calls that one exploration of the branches may make."""


def add_all_ways(record: DriftRecord, drift: Drift, t: Tensor, y: Tensor) -> None:
    """Add a call at the states ``y`` (batch, d) to ``record``, and one for each way through it.

    The ways are explored on a single batch row if the model accepts that, so that a branch inside a
    loop over the rows counts only once.
    """
    first_call = record_call(drift, t, y.clone())
    if not first_call.decisions:
        add_call(record, first_call)
        return
    calls = _explore(drift, t, y[:1]) or _explore(drift, t, y)
    # The loop below adds the branches. ``branches=None`` records that exploring them failed.
    add_call(record, first_call, branches=() if calls else None)
    # A branch counts only if both answers led to a result. Otherwise it is an input check.
    taken = {pair for call in calls for pair in call.answers.items()}
    branches = [key for key, answer in taken if answer and (key, False) in taken]
    for call in calls:
        add_call(record, call, branches)
        if branches and call.answers not in record.ways:
            record.ways.append(call.answers)
            record.way_times.append(float(t))


def _explore(drift: Drift, t: Tensor, y: Tensor) -> list[RecordedCall]:
    """Return a recorded call for each way that does not raise, or [] if there are too many ways."""
    pending: list[Mapping[Key, bool]] = [{}]
    calls = []
    for _ in range(_MOST_WAYS):
        forced = pending.pop()
        try:
            calls.append(call := record_call(drift, t, y.clone(), forced))
        except Exception:  # A model may raise anything for a forced branch or a single row.
            pass
        else:
            unforced = [(key, answer) for key, answer in call.answers.items() if key not in forced]
            # Queue one new way per unforced branch: the same up to that branch, then the opposite.
            pending += [
                {**forced, **dict(unforced[:n]), key: not answer}
                for n, (key, answer) in enumerate(unforced)
            ]
        if not pending:
            return calls
    return []
