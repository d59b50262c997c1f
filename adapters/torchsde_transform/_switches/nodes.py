"""The graph of one recorded call, and what its shape alone says of the jumps."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from . import operations as ops
from .forms import FLAT, KINKS, PERIODIC
from .operations import Key

_LINEAR = ops.SUMS | ops.MOVES | ops.JOINS | ops.FLOAT_CASTS
_LINEAR |= {"sum", "mean", "cumsum", "diff", "pad", "setitem", "index_add", "scatter_add"}
_SCALINGS = ops.PRODUCTS | ops.MATRIX_PRODUCTS | ops.DIVISIONS
_SUM, _ROUNDED, _OTHER = "sum", "rounded", "other"


@dataclass(eq=False)
class Node:
    """A value of the call. The fields after ``floating`` are filled in later."""

    name: str
    inputs: list[Node]
    key: Key | None = None
    floating: bool = True
    state: bool = False
    varies: bool = False
    timed: bool = False
    trained: bool = False
    after: frozenset[Key] = frozenset()


def ancestors(nodes: Iterable[Node], through: frozenset[str] | None = None) -> set[Node]:
    """The ``nodes`` and all that they come from, by way of the operations ``through`` alone."""
    found, pending = set(), list(nodes)
    while pending:
        node = pending.pop()
        if node not in found:
            found.add(node)
            pending += node.inputs if through is None or node.name in through else []
    return found


def has_constant_jumps(nodes: list[Node], results: list[Node]) -> bool:
    """Whether the results are continuous but for constant multiples of plain switches.

    A value that depends on switches is a function of one switch's outcome alone, which its key
    stands for; or such a sum, perhaps of roundings only; or anything else.
    """
    kinds: dict[Node, Key | str] = {}

    def kind_of(node: Node, jumping: list[Node]) -> Key | str:
        name, seen = node.name, {kinds[each] for each in jumping}
        changing = [each for each in node.inputs if each.state or each.timed]
        if _OTHER in seen:
            return _OTHER
        if node.key and name not in KINKS:
            if name in PERIODIC and not seen:  # a remainder's jump is its divisor
                steady = name in FLAT or not (
                    node.inputs[-1] in changing and len(set(changing)) > 1
                )
                return _ROUNDED if steady else _OTHER
            plain = name in FLAT and name not in PERIODIC and not name.startswith("arg")
            return node.key if plain and seen <= {_ROUNDED} else _OTHER
        if name in ops.ELEMENTWISE and changing == jumping and isinstance(min(seen, key=str), Key):
            return seen.pop() if len(seen) == 1 else _SUM if _adds(node) else _OTHER
        scales = name in _SCALINGS and len(changing) == 1
        scales = scales and (name not in ops.DIVISIONS or changing[0] is node.inputs[0])
        if not (scales or _adds(node)):
            return _OTHER
        return _ROUNDED if seen == {_ROUNDED} else _SUM

    for node in nodes:
        jumping = [each for each in node.inputs if each in kinds]
        switches = node.key and node.state and (node.name not in KINKS or not node.floating)
        if jumping or switches:
            kinds[node] = _OTHER if switches and node.name in KINKS else kind_of(node, jumping)
    return all(kinds.get(each) != _OTHER for each in results)


def _adds(node: Node) -> bool:
    """Whether it is linear in its operands, with any indices fixed."""
    moves = node.name in ops.MOVES
    indices = [each for each in node.inputs[moves:] if not each.floating]
    fixed = node.name in ops.SUMS or node.name in ops.FLOAT_CASTS
    fixed = fixed or not any(each.state or each.timed for each in indices)
    return node.name in _LINEAR and fixed and (node.floating or moves)
