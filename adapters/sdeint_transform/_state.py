"""Putting back what trial calls may have changed in a user's functions."""

from __future__ import annotations

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from sde_transform_plugin._quiet import put_back


def snapshot(functions: Iterable[Any], surroundings: bool) -> Callable[[], None]:
    """A function that restores the attributes of the objects behind ``functions``.

    With ``surroundings`` it restores the closures and globals that they name, too.
    """
    undo: list[Callable[[], Any]] = []

    def note(value: Any, depth: int) -> None:
        if isinstance(value, functools.partial):
            for part in (value.func, *value.args, *value.keywords.values()):
                note(part, depth)
        elif inspect.ismethod(value):
            note(value.__self__, depth)
            note(value.__func__, depth)
        elif inspect.isfunction(value):
            if surroundings and depth:
                _note_names(value, undo, lambda part: note(part, depth - 1))
        elif isinstance(value, np.ndarray):
            if value.flags.writeable and value.size <= 2**16:
                undo.append(functools.partial(np.copyto, value, value.copy()))
        elif isinstance(value, list):
            undo.append(functools.partial(value.__setitem__, slice(None), list(value)))
        elif isinstance(value, dict):
            undo.append(functools.partial(put_back, value, dict(value)))
            for part in value.values() if depth else ():
                note(part, depth - 1)
        elif hasattr(value, "__dict__") and not (inspect.ismodule(value) or inspect.isclass(value)):
            note(vars(value), depth)

    for function in functions:
        note(function, 2)

    def restore() -> None:
        for action in undo:
            action()

    return restore


def _note_names(function: Any, undo: list[Callable[[], Any]], note: Callable[[Any], None]) -> None:
    space = function.__globals__
    named = {name: space[name] for name in function.__code__.co_names if name in space}
    undo.append(functools.partial(space.update, named))
    for value in named.values():
        note(value)
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # a cell may be empty
            undo.append(functools.partial(setattr, cell, "cell_contents", cell.cell_contents))
            note(cell.cell_contents)
