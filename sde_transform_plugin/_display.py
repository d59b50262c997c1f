"""Helpers that display results: tables for terminals and notebooks, figures and progress bars."""

from __future__ import annotations

import contextlib
import html
import math
import sys
from typing import TYPE_CHECKING

from ._errors import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PATIENCE = 3.0
"""The number of seconds after which a progress bar appears if the user did not ask for one."""


class Displayed:
    """A base class for results that print as a table followed by some lines of text."""

    def _table(self) -> tuple[list[str], list[list[str]], list[str]]:
        """Return the column headings, the rows of cells, and the lines of text below the table."""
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


def subplots(count: int) -> tuple[Figure, list[Axes]]:
    """Return a figure and its ``count`` panels, with up to three panels in each row."""
    pyplot = require("matplotlib.pyplot", "plot")
    columns = min(count, 3)
    rows = math.ceil(count / 3)
    figure = pyplot.figure(figsize=(4.8 * columns, 3.8 * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, n + 1) for n in range(count)]


class Bar(contextlib.AbstractContextManager["Bar"]):
    """A progress bar that draws nothing. It has the part of tqdm's interface that is used here."""

    disable = True
    total = 0.0
    n = 0

    def update(self, count: float) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        pass


def progress_bar(total: float | None, unit: str, show: bool | None, title: str = "") -> Bar:
    """Return a progress bar that counts up to ``total``.

    If ``show`` is True or False, the bar is always or never drawn. If it is None, the bar appears
    after a few seconds, and only in a terminal or a notebook.
    """
    interactive = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    if not (interactive if show is None else show):
        return Bar()
    from tqdm.auto import tqdm

    delay = 0 if show else _PATIENCE
    return tqdm(desc=title, total=total, unit=unit, unit_scale=True, delay=delay, leave=bool(show))
