"""Tables for terminals and notebooks, figures, and progress bars."""

from __future__ import annotations

import html
from typing import Any

from ._errors import require


class Displayed:
    """A result that shows itself as a table with some lines below it."""

    def _table(self) -> tuple[list[str], list[list[str]], list[str]]:
        """The header, the rows, and the lines below."""
        raise NotImplementedError

    def __repr__(self) -> str:
        header, rows, below = self._table()
        widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
        lines = [header, ["-" * width for width in widths], *rows] if rows else []
        padded = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
        return "\n".join(padded + below)

    def _repr_html_(self) -> str:
        header, rows, below = self._table()

        def row(tag: str, cells: list[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

        table = f"<table>{row('th', header)}{''.join(row('td', r) for r in rows)}</table>"
        return (table if rows else "") + "".join(f"<p>{html.escape(line)}</p>" for line in below)


def subplots(count: int) -> tuple[Any, list[Any]]:
    """A figure with ``count`` panels, up to three a row."""
    pyplot = require("matplotlib.pyplot", "plot")
    columns, rows = min(count, 3), -(-count // 3)
    figure = pyplot.figure(figsize=(4.8 * columns, 3.8 * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, n + 1) for n in range(count)]


def progress_bar(total: int, unit: str, show: bool | None) -> Any:
    """A bar that is always shown, never shown, or (None) shown once a run proves long."""
    from tqdm.auto import tqdm

    return tqdm(
        total=total,
        unit=unit,
        unit_scale=True,
        disable=show is False,
        delay=0 if show else 3,
        leave=bool(show),
    )
