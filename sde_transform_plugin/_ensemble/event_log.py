"""Collect the times at which the paths of ``simulate`` have events, for ``Ensemble.event_times``.

Each task, which is a batch of paths, logs its own *firings*: the occurrences of an event on a path.
The logs are turned into one table for each event, and the tasks' tables are then joined.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

MOST_EVENT_TIMES = 2**28
"""The limit on the number of entries in ``event_times``, summed over all events."""


@dataclass
class EventLog:
    """The firings of one task. A back end adds each path's firings in chronological order."""

    _parts: list[np.ndarray] = field(default_factory=list)
    _size: int = 0

    def __call__(self, firings: np.ndarray) -> None:
        """Add ``firings`` (n, 3): each row has a path number, an event number and the elapsed
        time."""
        self._size += len(firings)
        check_event_count(self._size)
        self._parts.append(firings)

    def times(self, paths: range, events: int) -> list[np.ndarray]:
        """Return a table of times for each event, (paths, largest count), padded with infinity.

        ``paths`` holds the task's path numbers, and ``events`` is the number of events.
        """
        path, event_number, time = np.concatenate([np.empty((0, 3)), *self._parts]).T
        tables = []
        for event in range(events):
            selected = slice(None) if events == 1 else event_number == event
            rows = (path[selected] - paths.start).astype(np.min_scalar_type(len(paths)))
            counts = np.bincount(rows, minlength=len(paths))
            check_event_count(len(paths) * counts.max())
            table = np.full((len(paths), counts.max()), np.inf)
            # A stable sort groups the times by path, and keeps each path's times in order.
            is_filled = np.arange(counts.max()) < counts[:, None]
            table[is_filled] = time[selected][rows.argsort(kind="stable")]
            tables.append(table)
        return tables


def joined_times(parts: list[list[np.ndarray]]) -> list[np.ndarray]:
    """Stack the tasks' tables into one table for each event. ``parts`` is indexed [task][event]."""
    widths = [max(table.shape[1] for table in tables) for tables in zip(*parts, strict=True)]
    paths = sum(len(tables[0]) for tables in parts)
    check_event_count(paths * sum(widths))
    joined = [np.full((paths, width), np.inf) for width in widths]
    first_path = 0
    for tables in parts:
        for whole, table in zip(joined, tables, strict=True):
            whole[first_path : first_path + len(table), : table.shape[1]] = table
        first_path += len(tables[0])
    return joined


def check_event_count(entries: int) -> None:
    if entries > MOST_EVENT_TIMES:
        raise ValueError(
            f"event_times would have {entries:,} entries or more, past the limit of "
            f"{MOST_EVENT_TIMES:,}. Simulate fewer paths or a shorter span at once; or count the "
            "events in a coordinate of the state, and use expectation."
        )
