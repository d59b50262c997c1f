"""The tape: a finished trace of a model, stored as a list of scalar operations.

A tape is made from the symbols that a model returned when it was run on symbols (see ``graph``). It
can be evaluated here with NumPy, compiled by ``_kernel``, or turned into a Python function by
``python``. Its constants and its *tables* (flat arrays of parameters or data) are stored apart from
its operations, so that changing a number usually needs no new compilation.
"""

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
"""An argument of an operation, or an output of a tape.

It is ("v", n) for the result of operation n, ("c", n) for constant n, ("table", n) for table n, or
("", value) for a literal value.
"""

_LITERALS = (0.0, 1.0, -1.0, 0.5, 2.0)
"""The floats that are written into the operations instead of being stored as constants."""


EFFECTS = ("deposit", "outer")
"""The operations that have no result, but add to the gradient with respect to the *trained table*,
which holds the parameters that require a gradient."""


class Operation(NamedTuple):
    """One operation of a tape. ``varies`` says whether its result differs between paths.

    ``op`` is a name from ``primitives``, or one of the following, shown with their arguments:

    - "input" (n): the tape's input number n.
    - "product" (table, first, m, n, row stride, column stride, x₁, …, xₙ): the product of an m × n
      matrix, which starts at ``table[first]``, with the vector x.
    - "call" (callee, …): a call of a function that is not traced.
    - "item" (result, n): entry n of the result of a "product" or a "call".
    - "deposit" (index, value): adds the value to that entry of the trained table's gradient.
    - "outer" (the arguments of "product", then w₁, …, wₘ): adds wᵢ·xⱼ to the matrix's gradient.
    """

    op: str
    args: tuple[Reference, ...]
    varies: bool


def _take(table: np.ndarray, index: Real) -> np.ndarray:
    """Return ``table[index]``, with the index clipped to the table. The index may be symbolic."""
    if hasattr(index, "look_up"):  # Only symbolic values have this method.
        return index.look_up(table)
    return table.take(np.fmin(np.fmax(index, 0), len(table)).astype(int), mode="clip")


def matrix_and_vector(table: np.ndarray, *args: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the arguments of a "product" as a matrix (m, n) and vectors (n, paths)."""
    first, m, n, *strides = args[:5]
    matrix = np.lib.stride_tricks.as_strided(
        table[first:], (m, n), [8 * stride for stride in strides]
    )
    return matrix, np.array(np.broadcast_arrays(*args[5:])).reshape(n, -1)


Functions: TypeAlias = Mapping[str, Callable[..., Any]]
IN_NUMPY: Functions = {op: in_numpy(op) for op in PRIMITIVES} | {
    "take": _take,
    "item": lambda values, n: values[n],
    "product": lambda *args: np.matmul(*matrix_and_vector(*args)),
}
"""The function that evaluates each operation with NumPy."""


@dataclass(frozen=True)
class Tape:
    """The operations that compute some outputs from numbered inputs.

    Models that differ only in their numbers have the same ``operations``, so they share compiled
    code. The first two ``tables`` are placeholders for parameters that are supplied at run time:
    the trained ones, which require a gradient, and the others (``Graph.trained`` and
    ``Graph.given``).
    """

    operations: tuple[Operation, ...]
    outputs: tuple[Reference, ...]
    constants: np.ndarray
    tables: tuple[np.ndarray, ...]

    @classmethod
    def of(cls, results: Sequence[Scalar]) -> Tape:
        """Return the tape whose outputs are the ``results``, without any unused operations."""
        results = [number(result) for result in results]
        nodes = ancestors(result for result in results if isinstance(result, Node))
        placeholders = (nodes[0].graph.trained, nodes[0].graph.given) if nodes else np.empty((2, 0))
        tables = {id(table): (n, table) for n, table in enumerate(list(placeholders))}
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
        """Evaluate the tape for ``count`` paths, and return an array (outputs, count).

        Each input is a single number or an array (count,). If k ``tables`` are given, they replace
        the tape's first k tables. ``functions`` gives the implementation of each operation.
        """
        values: dict[object, Any] = dict(self._known_values)
        values.update({("table", n): table for n, table in enumerate(tables)})
        with np.errstate(all="ignore"):
            for key, op, references, no_longer_needed in self._evaluation_plan:
                args = [values[reference] for reference in references]
                values[key] = inputs[args[0]] if op == "input" else functions[op](*args)
                for reference in no_longer_needed:
                    del values[reference]
        outputs = [values[_as_key(output)] for output in self.outputs]
        # The outputs are symbols if this evaluation is itself being traced.
        if any(hasattr(output, "look_up") for output in outputs):
            return np.stack([np.broadcast_to(output, count) for output in outputs])
        results = np.empty((len(outputs), count))
        for row, output in enumerate(outputs):
            results[row] = output
        return results

    @functools.cached_property
    def _known_values(self) -> dict[object, object]:
        """The constants, tables and literals that the tape uses, keyed by their references."""
        references = {_as_key(x): x for operation in self.operations for x in operation.args}
        references |= {_as_key(x): x for x in self.outputs}
        storage: dict[str, Any] = {"c": self.constants, "table": self.tables}
        return {
            key: storage[kind][value] if kind else value
            for key, (kind, value) in references.items()
            if kind != "v"
        }

    @functools.cached_property
    def _evaluation_plan(self) -> list[tuple[Reference, str, list[Reference], list[Reference]]]:
        """For each operation: the key of its result, its name, the keys of its arguments, and the
        keys of the intermediate results that can be freed after it."""
        last_use = {arg: n for n, operation in enumerate(self.operations) for arg in operation.args}
        last_use |= dict.fromkeys(self.outputs, -1)
        return [
            (
                ("v", n),
                op,
                list(map(_as_key, args)),
                [x for x in set(args) if x[0] == "v" and last_use[x] == n],
            )
            for n, (op, args, _) in enumerate(self.operations)
        ]


def _as_key(reference: Reference) -> Reference:
    """Return a dictionary key for a reference. A literal is keyed by its ``repr``, because 1 and
    1.0 compare equal, and so do 0.0 and −0.0."""
    return reference if reference[0] else ("", repr(reference[1]))
