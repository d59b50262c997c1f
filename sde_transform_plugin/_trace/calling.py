"""Calling a user's NumPy function on symbols, and seeing whether that leaves a mark on it."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .._copying import ATOMS, Behaviour, Copier
from .arrays import as_kind, is_symbolic, merged, traced
from .graph import UNKNOWN, Node, ancestors
from .rebind import NumPyRebinder
from .scalars import is_nil
from .tabulating import TabulatingCopier

Function = Callable[..., ArrayLike]


class _TabulatingRebinder(TabulatingCopier, NumPyRebinder):
    """For NumPy models with a function of the time that cannot be traced."""


def call_on_symbols(function: Function, shape: tuple[int, ...], *args: object) -> np.ndarray:
    """The function's result, joined over all its branches.

    Each branch is taken by an unchanged copy of the function. If a branch changes its copy, and the
    changed copy then traces differently, the function keeps state. The graph notes that, and any
    random draw, in its ``behaviour``. A counter or a log changes no result, and is not noted.
    """

    def call(twin: Function) -> np.ndarray:
        copies = [arg.copy() if isinstance(arg, np.ndarray) else arg for arg in args]
        return traced(twin(*copies)).reshape(shape).copy()

    symbols = [entry for arg in args for entry in traced(arg).flat if is_symbolic(entry)]
    tabulates = symbols and symbols[0].graph.tabulated_steps
    new_copier = _TabulatingRebinder if tabulates else NumPyRebinder
    copier = new_copier()
    twin = copier.function(function)
    if not symbols:
        return traced(as_kind(call(twin), "f"))
    graph = symbols[0].graph
    changed_copies: dict[str, Function] = {}

    def one_branch() -> np.ndarray:
        nonlocal copier, twin
        try:
            return call(twin)
        finally:
            graph.behaviour = graph.behaviour.joined(Behaviour(draws=copier.has_drawn()))
            if changes := copier.changes():
                changed_copies[repr([x if isinstance(x, ATOMS) else type(x) for x in changes])] = (
                    twin
                )
                copier = new_copier()
                twin = copier.function(function)

    def on_a_copy(changed: Function) -> np.ndarray:
        return call(Copier()(changed))

    result = graph.explore(one_branch, merged)
    for changed in changed_copies.values():
        again = graph.explore(functools.partial(on_a_copy, changed), merged)
        if _expression(again) != _expression(result):
            graph.behaviour = graph.behaviour.joined(Behaviour(remembers=True))
            break
    values = traced(as_kind(result, "f"))
    return _sparse(values) if len(shape) == 2 else values


def _expression(values: np.ndarray | None) -> list[object]:
    """Equal for two results that the same operations have made of the same inputs."""
    entries = [] if values is None else list(values.flat)
    codes: dict[int, int] = {}

    def code(value: object) -> object:
        if isinstance(value, Node):
            return codes[value.index]
        return value.tobytes() if isinstance(value, np.ndarray) else repr(value)

    for node in ancestors(x for x in entries if isinstance(x, Node)):
        args = node.args[1:] if node.op == UNKNOWN else node.args  # the first only numbers it
        codes[node.index] = hash((node.op, *map(code, args)))
    return [code(entry) for entry in entries]


def _sparse(matrix: np.ndarray) -> np.ndarray:
    """0·x is kept for its NaN, which in ``np.eye(d) * x`` would cost d² terms. One will do."""
    nil = {id(x): x for x in matrix.flat if is_nil(x)}
    if nil:
        matrix = traced([0.0 if id(x) in nil else x for x in matrix.flat]).reshape(matrix.shape)
        matrix[0, 0] += sum(nil.values())
    return matrix
