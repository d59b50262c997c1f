"""A finished trace: a list of scalar operations, with its constants kept apart."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._types import Real
from .graph import Node, Scalar, ancestors, number
from .primitives import PRIMITIVES, in_numpy

Reference: TypeAlias = tuple[str, Any]
"""("v", n) for operation n's result, ("c", n) for a constant, ("table", n), or ("", literal)."""

_LITERALS = (0.0, 1.0, -1.0, 0.5, 2.0)


EFFECTS = ("deposit", "outer")
"""The operations that add to the gradient of the trained table, and have no result."""


class Operation(NamedTuple):
    """One of the primitives, or one of these.

    - "input" (n): the tape's input number n.
    - "product" (table, first, m, n, row step, column step, x₁, …, xₙ): a matrix times a vector.
    - "call" (callee, …): a function that is not traced.
    - "item" (result, n): one of the values of a product or a call.
    - "deposit" (index, value), and "outer" (as "product", with m weights after the vector).
    """

    op: str
    args: tuple[Reference, ...]
    varies: bool


def _take(table: np.ndarray, index: Real) -> np.ndarray:
    if hasattr(index, "look_up"):
        return index.look_up(table)
    return table.take(np.fmin(np.fmax(index, 0), len(table)).astype(int), mode="clip")


def matrix_and_vector(table: np.ndarray, *args: Any) -> tuple[np.ndarray, np.ndarray]:
    """The arguments of a product as arrays (m, n) and (n, paths)."""
    first, m, n, *steps = args[:5]
    matrix = np.lib.stride_tricks.as_strided(table[first:], (m, n), [8 * x for x in steps])
    return matrix, np.array(np.broadcast_arrays(*args[5:])).reshape(n, -1)


Functions: TypeAlias = Mapping[str, Callable[..., Any]]
IN_NUMPY: Functions = {op: in_numpy(op) for op in PRIMITIVES} | {
    "take": _take,
    "item": lambda values, n: values[n],
    "product": lambda *args: np.matmul(*matrix_and_vector(*args)),
}


@dataclass(frozen=True)
class Tape:
    """Models that differ only in their numbers have the same ``operations``, and so one kernel.

    The first two ``tables`` are the graph's trained and given ones.
    """

    operations: tuple[Operation, ...]
    outputs: tuple[Reference, ...]
    constants: np.ndarray
    tables: tuple[np.ndarray, ...]

    @classmethod
    def of(cls, results: Sequence[Scalar]) -> Tape:
        results = [number(result) for result in results]
        nodes = ancestors(result for result in results if isinstance(result, Node))
        replaced = (nodes[0].graph.trained, nodes[0].graph.given) if nodes else np.empty((2, 0))
        tables = {id(table): (n, table) for n, table in enumerate(list(replaced))}
        operations: list[Operation] = []
        position: dict[int, int] = {}
        constants: list[float] = []

        def reference(arg: Scalar | np.ndarray) -> Reference:
            if isinstance(arg, Node):
                return "v", position[arg.index]
            if isinstance(arg, np.ndarray):
                return "table", tables.setdefault(id(arg), (len(tables), arg))[0]
            if isinstance(arg, int) or arg in _LITERALS:
                return "", arg
            constants.append(arg)
            return "c", len(constants) - 1

        for node in nodes:
            if node.op == "detach":
                position[node.index] = position[node.args[0].index]
            else:
                position[node.index] = len(operations)
                operations.append(Operation(node.op, tuple(map(reference, node.args)), node.varies))
        outputs = tuple(map(reference, results))
        arrays = tuple(np.require(table, float, ["C"]) for _, table in tables.values())
        return cls(tuple(operations), outputs, np.array(constants, float), arrays)

    def evaluate(
        self,
        inputs: Sequence[Real],
        count: int,
        tables: Sequence[np.ndarray] = (),
        functions: Functions = IN_NUMPY,
    ) -> np.ndarray:
        """The outputs (k, count), by NumPy, from one number or row of ``count`` for each input.

        Any ``tables`` take the place of the first ones.
        """
        values: dict[object, Any] = dict(self._numbers)
        values.update({("table", n): table for n, table in enumerate(tables)})
        with np.errstate(all="ignore"):
            for key, op, references, finished in self._program:
                args = [values[reference] for reference in references]
                values[key] = inputs[args[0]] if op == "input" else functions[op](*args)
                for reference in finished:
                    del values[reference]
        outputs = [values[_typed(output)] for output in self.outputs]
        if any(hasattr(each, "look_up") for each in outputs):  # the inputs are symbols again
            return np.stack([np.broadcast_to(each, count) for each in outputs])
        results = np.empty((len(outputs), count))
        for row, output in enumerate(outputs):
            results[row] = output
        return results

    @functools.cached_property
    def _numbers(self) -> dict[object, object]:
        references = {_typed(x): x for each in self.operations for x in each.args}
        references |= {_typed(x): x for x in self.outputs}
        spaces: dict[str, Any] = {"c": self.constants, "table": self.tables}
        return {
            key: spaces[kind][value] if kind else value
            for key, (kind, value) in references.items()
            if kind != "v"
        }

    @functools.cached_property
    def _program(self) -> list[tuple[Reference, str, list[Reference], list[Reference]]]:
        """Each operation with its result's name, and the values that are not needed after it."""
        last_use = {arg: n for n, each in enumerate(self.operations) for arg in each.args}
        last_use |= dict.fromkeys(self.outputs, -1)
        return [
            (
                ("v", n),
                op,
                list(map(_typed, args)),
                [x for x in set(args) if x[0] == "v" and last_use[x] == n],
            )
            for n, (op, args, _) in enumerate(self.operations)
        ]


def _typed(reference: Reference) -> Reference:
    """As a key. The literals 1 and 1.0 would be equal, and so would 0.0 and −0.0."""
    return reference if reference[0] else ("", repr(reference[1]))
