"""Calling a user's NumPy function on symbols, in order to record the operations that it performs.

The call goes to a copy of the function that accepts symbols (see ``rebind``). A recorded trace is
valid only if the function keeps no state and draws no random numbers, so this module also checks
for both.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .._copying import ATOMS, Behaviour, Copier
from .arrays import as_kind, is_symbolic, merged, traced
from .graph import UNKNOWN, Node, ancestors
from .rebind import NumPyRebinder
from .scalars import is_zero_product
from .tabulating import TabulatingCopier

Function = Callable[..., ArrayLike]


class _TabulatingRebinder(TabulatingCopier, NumPyRebinder):
    """A rebinder that also replaces untraceable functions of the time by tables of their values."""


def call_on_symbols(function: Function, shape: tuple[int, ...], *args: object) -> np.ndarray:
    """Return ``function(*args)`` as an array of this ``shape``.

    If the function branches on a symbol, as in ``if y > 0``, it is run once for each outcome, and
    the results are merged into one expression that selects between them.

    Each branch runs on an unchanged copy of the function. If a branch changes its copy, and the
    changed copy then gives a different trace, the function keeps state. That, and any random draw,
    is recorded in the graph's ``behaviour``. A call counter or a log changes no result, so it does
    not count as state.
    """

    def call(function_copy: Function) -> np.ndarray:
        copies = [arg.copy() if isinstance(arg, np.ndarray) else arg for arg in args]
        return traced(function_copy(*copies)).reshape(shape).copy()

    symbols = [entry for arg in args for entry in traced(arg).flat if is_symbolic(entry)]
    tabulates = bool(symbols) and symbols[0].graph.tabulated_steps != 0
    copier_class = _TabulatingRebinder if tabulates else NumPyRebinder
    copier = copier_class()
    function_copy = copier.function(function)
    if not symbols:
        return traced(as_kind(call(function_copy), "f"))
    graph = symbols[0].graph
    changed_copies: dict[str, Function] = {}

    def one_branch() -> np.ndarray:
        nonlocal copier, function_copy
        try:
            return call(function_copy)
        finally:
            graph.behaviour = graph.behaviour.joined(Behaviour(draws=copier.has_drawn()))
            if changes := copier.changes():
                # Keep one copy for each distinct change, and continue with a fresh copy.
                description = repr([x if isinstance(x, ATOMS) else type(x) for x in changes])
                changed_copies[description] = function_copy
                copier = copier_class()
                function_copy = copier.function(function)

    def on_a_copy(changed: Function) -> np.ndarray:
        return call(Copier()(changed))

    result = graph.explore(one_branch, merged)
    for changed in changed_copies.values():
        second_result = graph.explore(functools.partial(on_a_copy, changed), merged)
        if _structure_hashes(second_result) != _structure_hashes(result):
            graph.behaviour = graph.behaviour.joined(Behaviour(remembers=True))
            break
    values = traced(as_kind(result, "f"))
    return _without_zero_products(values) if len(shape) == 2 else values


def _structure_hashes(values: np.ndarray | None) -> list[object]:
    """Return a list that is equal for results computed by the same operations on the
    same inputs."""
    entries = [] if values is None else list(values.flat)
    hashes: dict[int, int] = {}

    def fingerprint(value: object) -> object:
        if isinstance(value, Node):
            return hashes[value.index]
        return value.tobytes() if isinstance(value, np.ndarray) else repr(value)

    for node in ancestors(x for x in entries if isinstance(x, Node)):
        # The first argument of an unknown function is only a serial number.
        args = node.args[1:] if node.op == UNKNOWN else node.args
        hashes[node.index] = hash((node.op, *map(fingerprint, args)))
    return [fingerprint(entry) for entry in entries]


def _without_zero_products(matrix: np.ndarray) -> np.ndarray:
    """Replace the entries of the form 0·x by 0, and add their sum to the first entry.

    The trace keeps 0·x because it is NaN if x is not finite. In a matrix such as ``np.eye(d) * x``,
    that would cost d² terms in each product. One entry is enough to propagate the NaN.
    """
    zero_products = {id(x): x for x in matrix.flat if is_zero_product(x)}
    if zero_products:
        matrix = traced([0.0 if id(x) in zero_products else x for x in matrix.flat]).reshape(
            matrix.shape
        )
        matrix[0, 0] += sum(zero_products.values())
    return matrix
