"""A finished trace: a list of scalar operations, with its constants kept apart."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._types import Real
from .graph import Node, Scalar, ancestors, number

Reference: TypeAlias = tuple[str, Any]
"""("v", n) for operation n's result, ("c", n) for a constant, ("table", n), or ("", literal)."""

_LITERALS = (0.0, 1.0, -1.0, 0.5, 2.0)


class Operation(NamedTuple):
    op: str
    args: tuple[Reference, ...]
    varies: bool


@dataclass(frozen=True)
class Tape:
    """Models that differ only in their numbers have the same ``operations``, and so one kernel."""

    operations: tuple[Operation, ...]
    outputs: tuple[Reference, ...]
    constants: np.ndarray
    tables: tuple[np.ndarray, ...]

    @classmethod
    def of(cls, results: Sequence[Scalar]) -> Tape:
        results = [number(result) for result in results]
        nodes = ancestors(result for result in results if isinstance(result, Node))
        position = {node.index: n for n, node in enumerate(nodes)}
        constants: list[float] = []
        tables: dict[int, tuple[int, np.ndarray]] = {}

        def reference(arg: Scalar | np.ndarray) -> Reference:
            if isinstance(arg, Node):
                return "v", position[arg.index]
            if isinstance(arg, np.ndarray):
                return "table", tables.setdefault(id(arg), (len(tables), arg))[0]
            if isinstance(arg, int) or arg in _LITERALS:
                return "", arg
            constants.append(arg)
            return "c", len(constants) - 1

        operations = tuple(Operation(n.op, tuple(map(reference, n.args)), n.varies) for n in nodes)
        outputs = tuple(map(reference, results))
        arrays = tuple(np.require(table, float, ["C", "W"]) for _, table in tables.values())
        return cls(operations, outputs, np.array(constants, float), arrays)

    def evaluate(self, inputs: Sequence[Real], count: int) -> np.ndarray:
        """The outputs (k, count), by NumPy, from one number or row of ``count`` for each input."""
        last_use = {arg: n for n, each in enumerate(self.operations) for arg in each.args}
        last_use |= dict.fromkeys(self.outputs, -1)
        values: dict[int, Any] = {}
        spaces: dict[str, Any] = {"v": values, "c": self.constants, "table": self.tables}

        def value(reference: Reference) -> Any:
            return spaces[reference[0]][reference[1]] if reference[0] else reference[1]

        with np.errstate(all="ignore"):
            for n, (op, references, _) in enumerate(self.operations):
                args = [value(reference) for reference in references]
                if op == "input":
                    values[n] = inputs[args[0]]
                elif op == "take":
                    values[n] = args[0].take(np.nan_to_num(args[1]).astype(int), mode="clip")
                else:
                    values[n] = getattr(np, op)(*args)
                for reference in references:
                    if reference[0] == "v" and last_use[reference] == n:
                        values.pop(reference[1], None)
        return np.stack([np.broadcast_to(value(output), count) for output in self.outputs])
