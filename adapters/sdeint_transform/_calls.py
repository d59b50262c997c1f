"""Calls a user's function of (y, t) in the way that sdeint would call it.

An sdeint model takes one state at a time. The core, however, works on batches of states. It also
*traces* models: it runs them on symbols that record each operation. This module adapts the user's
functions to both uses, and can tell from a function's bytecode that it ignores y or t.
"""

from __future__ import annotations

import dis
import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sde_transform_plugin._interface import Copier, quietly
from sde_transform_plugin._trace import call_on_symbols, held, is_symbolic, traced


def batched(
    function: Callable[..., ArrayLike],
    scalar: bool,
    shape: tuple[int, ...],
    t: float,
    x: np.ndarray,
) -> np.ndarray:
    """Call ``function(y, t)`` for each row y of ``x``, and return the results as
    ``(rows, *shape)``.

    Args:
        scalar: Whether the function takes y as a number, rather than as an array (d,).
        shape: The shape of one result.
        x: The states, (rows, d). They may be numbers or symbols.
    """
    t = np.float64(t) if type(t) is float else t  # sdeint passes NumPy floats
    if is_symbolic(t, x):
        rows = traced(x)
        return traced([call_on_symbols(function, shape, y[0] if scalar else y, t) for y in rows])
    if scalar:
        results = [function(y, t) for y in x[:, 0]]
    else:
        # Copy the states and the results, because the function may write into its argument, or
        # return the same array from every call.
        results = [np.array(function(y, t), float) for y in x.copy()]
    try:
        values = np.array(results, float)
    except ValueError:  # the results differ in shape, such as a number and an array (1,)
        values = np.array([np.ravel(result) for result in results], float)
    if values.size != len(x) * math.prod(shape):
        raise ValueError(
            f"{getattr(function, '__name__', 'A function')} returned shape {values.shape[1:]}, "
            f"but must return {f'shape {shape}' if shape else 'one number'}."
        )
    return values.reshape(len(x), *shape)


def with_sdeint_time_type(function: Any, tspan: Any, y0: ArrayLike) -> Any:
    """Wrap ``function`` so that it receives t in the type in which sdeint would pass it.

    sdeint passes the entries of ``tspan`` unchanged, whereas this package converts times to NumPy
    floats. The difference matters in two cases:

    - The entries are Python numbers. Comparisons then give Python booleans, for which
      ``(t > 1) + (t > 2)`` can be 2. For NumPy booleans, ``+`` is a logical or.
    - The entries are integers, and the function fails for a float, for example because it uses t
      as an index. The times are then rounded. A function that accepts floats gets them unrounded.

    ``function`` may also be a list of functions for the columns of G. Each is then wrapped.
    """
    if not callable(function):
        if np.iterable(function):
            return tuple(with_sdeint_time_type(column, tspan, y0) for column in function)
        return function
    t0 = next(iter(tspan))
    if type(t0) is np.float64 or ignores_time(function):
        return function
    if isinstance(t0, (int, np.integer)):
        try:
            with quietly():
                Copier().function(function)(np.array(y0, float)[()], np.float64(t0))
        except (IndexError, KeyError, TypeError):
            as_integer, as_python = True, type(t0) is int
            return functools.partial(_at_own_time, function, as_integer, as_python)
    if type(t0) in (int, float):
        as_integer, as_python = False, True
        return functools.partial(_at_own_time, function, as_integer, as_python)
    return function


def _at_own_time(
    function: Callable[..., ArrayLike], as_integer: bool, as_python: bool, y: ArrayLike, t: float
) -> ArrayLike:
    """Call ``function(y, t)`` with t converted to an integer or a float, of Python or of NumPy."""
    return function(y, held(np.rint(t) if as_integer else t, as_integer, as_python))


def clock(function: Callable[..., ArrayLike]) -> Callable[..., ArrayLike]:
    """Wrap a user's function of t, such as a moving threshold, to take a float or a symbol."""
    return functools.partial(_at_time, function)


def _at_time(function: Callable[..., ArrayLike], t: float) -> ArrayLike:
    return call_on_symbols(function, (), t) if is_symbolic(t) else function(np.float64(t))


def ignores_time(function: Callable[..., ArrayLike]) -> bool:
    return _ignores(function, 1)


def ignores_state(function: Callable[..., ArrayLike]) -> bool:
    return _ignores(function, 0)


def _ignores(function: Callable[..., ArrayLike], position: int) -> bool:
    """Return whether the bytecode proves that the argument at ``position`` is never read.

    The result is False for any callable that is not a plain Python function or method.
    """
    if inspect.ismethod(function):
        function, position = function.__func__, position + 1
    if not inspect.isfunction(function) or function.__code__.co_argcount <= position:
        return False
    code = function.__code__
    name = code.co_varnames[position]
    for instruction in dis.get_instructions(code):
        names = instruction.argval if type(instruction.argval) is tuple else (instruction.argval,)
        if name in names:
            return False
    # These built-ins can read an argument without naming it.
    return not {"locals", "eval", "vars"} & set(code.co_names)
