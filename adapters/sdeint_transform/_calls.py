"""Calling a user's function of (y, t) on batches, and on symbols."""

from __future__ import annotations

import dis
import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sde_transform_plugin._trace.arrays import is_symbolic, merged, traced
from sde_transform_plugin._trace.rebind import rebound


def batched(
    function: Callable[..., Any], scalar: bool, shape: tuple[int, ...], t: float, x: np.ndarray
) -> np.ndarray:
    t = np.float64(t) if type(t) is float else t  # as sdeint gives it
    if is_symbolic(t, x):
        rows = traced(x)
        return traced([_symbolic(function, shape, y[0] if scalar else y, t) for y in rows])
    if scalar:
        results = [function(y, t) for y in x[:, 0]]
    else:  # the function may write into its argument, or return the same array each time
        results = [np.array(function(y, t), float) for y in x.copy()]
    try:
        values = np.array(results, float)
    except ValueError:
        values = np.array([np.ravel(result) for result in results], float)
    if values.size != len(x) * math.prod(shape):
        raise ValueError(
            f"{getattr(function, '__name__', 'A function')} returned shape {values.shape[1:]}, "
            f"but must return {f'shape {shape}' if shape else 'one number'}."
        )
    return values.reshape(len(x), *shape)


def clock(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return functools.partial(_at_time, function)


def _at_time(function: Callable[[Any], Any], t: Any) -> Any:
    return _symbolic(function, (), t) if is_symbolic(t) else function(np.float64(t))


def _symbolic(function: Callable[..., Any], shape: tuple[int, ...], *args: Any) -> Any:
    """Call a user's function on symbols, down each of its branches."""
    nodes = [entry for arg in args for entry in traced(arg).flat if is_symbolic(entry)]
    function = rebound(function)

    def call() -> Any:
        copies = [arg.copy() if isinstance(arg, np.ndarray) else arg for arg in args]
        return traced(function(*copies)).reshape(shape).copy()

    return traced(traced(nodes[0].graph.explore(call, merged) if nodes else call()).astype(float))


def ignores_time(function: Callable[..., Any]) -> bool:
    """Whether a plain function or method provably never reads its time argument."""
    position = 1
    if inspect.ismethod(function):
        function, position = function.__func__, 2
    if not inspect.isfunction(function) or function.__code__.co_argcount <= position:
        return False
    code = function.__code__
    name = code.co_varnames[position]
    for instruction in dis.get_instructions(code):
        names = instruction.argval if type(instruction.argval) is tuple else (instruction.argval,)
        if name in names:
            return False
    return not {"locals", "eval", "vars"} & set(code.co_names)
