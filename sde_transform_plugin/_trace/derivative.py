"""Reverse-mode differentiation of a trace, into more of the same trace."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .graph import Node, Scalar, ancestors, is_boolean, is_finite
from .primitives import PRIMITIVES
from .scalars import add, equal, multiply, subtract, where


def pull_back(
    results: Sequence[Scalar], weights: Sequence[Node], inputs: Sequence[Node]
) -> list[Scalar]:
    """The gradient of Σ weight·result: by each of the ``inputs``, and then the effects that add the
    trained table's."""
    graph, effects = weights[0].graph, []
    adjoints: dict[int, Scalar] = {}
    items: dict[int, dict[int, Scalar]] = {}

    def send(node: Scalar, adjoint: Scalar, slope: Scalar = 1.0) -> None:
        if isinstance(node, Node) and node.active:
            adjoints[node.index] = _added(adjoints.get(node.index, 0.0), adjoint, slope)

    for result, weight in zip(results, weights, strict=True):
        send(result, weight)
    active = ancestors((x for x in results if isinstance(x, Node)), lambda x: not x.active)
    for node in reversed(active):
        op, args, adjoint = node.op, node.args, adjoints.get(node.index)
        if op == "product" and node.index in items:
            (table, first, m, n, down, across), vector = args[:6], args[6:]
            rows = [items[node.index].get(k, 0.0) for k in range(m)]
            transposed = graph.node("product", (table, first, n, m, across, down, *rows), True)
            for k, entry in enumerate(vector):
                send(entry, graph.node("item", (transposed, k), True))
            effects += [graph.node("outer", (*args, *rows), True)] * (table is graph.trained)
        elif not isinstance(adjoint, Node) or op == "input":
            continue
        elif op == "item":
            items.setdefault(args[0].index, {})[args[1]] = adjoint
        elif op == "take":
            effects.append(graph.node("deposit", (args[1], adjoint), True))
        elif slopes := PRIMITIVES[op].slopes:
            operands = (x if isinstance(x, Node) else np.float64(x) for x in args)
            for arg, slope in zip(args, slopes(node.base, *operands), strict=True):
                send(arg, adjoint, slope if isinstance(slope, Node) else float(slope))  # type: ignore[arg-type]
    return [*(adjoints.get(each.index, 0.0) for each in inputs), *effects]


def _added(total: Scalar, adjoint: Scalar, slope: Scalar) -> Scalar:
    """A value that nothing depends on adds nothing, even where its slope is undefined."""
    if is_boolean(slope):
        return add(total, where(slope, adjoint, 0.0))
    if not isinstance(slope, Node) and slope == -1:
        return subtract(total, adjoint)
    term = multiply(adjoint, slope)
    shared = not (isinstance(slope, Node) and slope.varies)
    safe = is_finite(slope) or (shared and isinstance(slope, Node) and slope.op == "take")
    return add(total, term if safe else where(equal(adjoint, 0.0), 0.0, term))
