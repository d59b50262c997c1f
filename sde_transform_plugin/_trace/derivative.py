"""Reverse-mode differentiation of a traced model.

The gradient is built from further symbols in the same graph, so it can be compiled like the model
itself. The *adjoint* of a node is the derivative of the weighted sum of the results with respect to
that node. A node is *active* if a gradient passes through it. The *trained table* is the flat array
of the parameters that require a gradient.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .graph import Node, Scalar, ancestors, is_boolean, is_finite
from .primitives import PRIMITIVES
from .scalars import add, equal, multiply, subtract, where


def pull_back(
    results: Sequence[Scalar], weights: Sequence[Node], inputs: Sequence[Node]
) -> list[Scalar]:
    """Return the gradient of Σ weight·result with respect to each of the ``inputs``.

    These gradients are followed, in the same list, by operations that add to the gradient of the
    trained table: a "deposit" for one entry, or an "outer" for a matrix (see ``tape.Operation``).
    """
    graph = weights[0].graph
    table_updates: list[Node] = []
    adjoints: dict[int, Scalar] = {}
    # For each matrix product, the adjoints of the entries of its result.
    product_adjoints: dict[int, dict[int, Scalar]] = {}

    def accumulate(node: Scalar, adjoint: Scalar, slope: Scalar = 1.0) -> None:
        if isinstance(node, Node) and node.active:
            adjoints[node.index] = _add_term(adjoints.get(node.index, 0.0), adjoint, slope)

    for result, weight in zip(results, weights, strict=True):
        accumulate(result, weight)
    active = ancestors((x for x in results if isinstance(x, Node)), lambda x: not x.active)
    for node in reversed(active):
        op, args, adjoint = node.op, node.args, adjoints.get(node.index)
        if op == "product" and node.index in product_adjoints:
            table, first, m, n, row_stride, column_stride, *vector = args
            row_adjoints = [product_adjoints[node.index].get(k, 0.0) for k in range(m)]
            transposed = graph.node(
                "product", (table, first, n, m, column_stride, row_stride, *row_adjoints), True
            )
            for k, entry in enumerate(vector):
                accumulate(entry, graph.node("item", (transposed, k), True))
            outer = graph.node("outer", (*args, *row_adjoints), True)
            if table is graph.trained:
                table_updates.append(outer)
        elif not isinstance(adjoint, Node) or op == "input":
            continue
        elif op == "item":  # one entry of a product's result
            product_adjoints.setdefault(args[0].index, {})[args[1]] = adjoint
        elif op == "take":  # a look-up in the trained table
            table_updates.append(graph.node("deposit", (args[1], adjoint), True))
        elif slopes := PRIMITIVES[op].slopes:
            operands = (x if isinstance(x, Node) else np.float64(x) for x in args)
            for arg, slope in zip(args, slopes(node.base, *operands), strict=True):
                accumulate(arg, adjoint, slope if isinstance(slope, Node) else float(slope))  # type: ignore[arg-type]
    return [*(adjoints.get(node.index, 0.0) for node in inputs), *table_updates]


def _add_term(total: Scalar, adjoint: Scalar, slope: Scalar) -> Scalar:
    """Return total + adjoint·slope, where a zero adjoint adds 0 even if the slope is not finite.

    Without this rule, the unused side of a ``where`` could make the gradient NaN.
    """
    if is_boolean(slope):
        return add(total, where(slope, adjoint, 0.0))
    if not isinstance(slope, Node) and slope == -1:
        return subtract(total, adjoint)
    term = multiply(adjoint, slope)
    is_parameter = isinstance(slope, Node) and not slope.varies and slope.op == "take"
    assumed_finite = is_finite(slope) or is_parameter
    return add(total, term if assumed_finite else where(equal(adjoint, 0.0), 0.0, term))
