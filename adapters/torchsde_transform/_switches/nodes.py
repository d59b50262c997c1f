"""The nodes of the graph that ``recording`` builds from one call of a torch drift.

The module also decides, from the graph alone, whether every jump of the drift has a constant size.
A *switch* is a comparison, sign or similar operation at which the drift may jump. For example,
``-y + 2 * sign(y)`` jumps by a constant at its switch, but ``t * sign(y)`` is not known to.

``forms`` groups the switches by name. ``FLAT`` ones are piecewise constant, like ``sign``.
``KINKS`` are continuous, like ``abs``. ``PERIODIC`` ones are the roundings and remainders.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeAlias

from . import operations as ops
from .forms import FLAT, KINKS, PERIODIC
from .operations import Key

_LINEAR = ops.SUMS | ops.MOVES | ops.JOINS | ops.FLOAT_CASTS
_LINEAR |= {"sum", "mean", "cumsum", "diff", "pad", "setitem", "index_add", "scatter_add"}
"""The operations that are linear in their operands, as long as any indices are fixed."""

_SCALINGS = ops.PRODUCTS | ops.MATRIX_PRODUCTS | ops.DIVISIONS

_JumpKind: TypeAlias = Key | str
"""How a value depends on switches. A ``Key`` means that the value is a function of the outcome of
that one switch and of nothing else that changes. The three strings below are the other kinds."""
_SUM = "sum"
"""The value is a continuous function plus constant multiples of switch outcomes."""
_ROUNDED = "rounded"
"""The value is such a sum, and all its switches are roundings or remainders."""
_OTHER = "other"
"""The value may have jumps whose size is not constant."""


@dataclass(eq=False)
class Node:
    """One value in a recorded call. The fields from ``state`` on are completed after the call.

    Attributes:
        name: The operation that computed the value, as named in ``operations``.
        inputs: The nodes of that operation's operands.
        key: Identifies the operation if it is a switch, and is None otherwise.
        floating: Whether the value is a floating-point tensor.
        state: Whether the value depends on the state.
        varies: Whether it changes with the state between switches, and is not piecewise constant.
        depends_on_time: Whether it depends on the time.
        trained: Whether it is, or is a float computed from, a tensor that requires a gradient.
        determined_by: If it is piecewise constant in the state, the switches at which it changes.
    """

    name: str
    inputs: list[Node]
    key: Key | None = None
    floating: bool = True
    state: bool = False
    varies: bool = False
    depends_on_time: bool = False
    trained: bool = False
    determined_by: frozenset[Key] = frozenset()


def ancestors(nodes: Iterable[Node], through: frozenset[str] | None = None) -> set[Node]:
    """Return the ``nodes`` and all the nodes from which they were computed.

    If ``through`` is given, the search follows only the inputs of the operations named in it.
    """
    visited, pending = set(), list(nodes)
    while pending:
        node = pending.pop()
        if node not in visited:
            visited.add(node)
            if through is None or node.name in through:
                pending += node.inputs
    return visited


def has_constant_jumps(nodes: list[Node], results: list[Node]) -> bool:
    """Return whether the graph shows that every jump of the ``results`` has a constant size.

    ``nodes`` are all the nodes of the call, in the order of their creation.
    """
    kinds: dict[Node, _JumpKind] = {}  # Continuous nodes have no entry.
    for node in nodes:
        is_switch_on_state = node.key is not None and node.state
        if is_switch_on_state and node.name in KINKS and not node.floating:
            kinds[node] = _OTHER  # The node holds the indices from `max`, `sort` or the like.
        elif (is_switch_on_state and node.name not in KINKS) or any(
            source in kinds for source in node.inputs
        ):
            kinds[node] = _jump_kind(node, kinds)
    return all(kinds.get(result) != _OTHER for result in results)


def _jump_kind(node: Node, kinds: dict[Node, _JumpKind]) -> _JumpKind:
    """Return the kind of a node that jumps, given the ``kinds`` of the earlier nodes."""
    jumping = [source for source in node.inputs if source in kinds]
    changing = [source for source in node.inputs if source.state or source.depends_on_time]
    input_kinds = {kinds[source] for source in jumping}
    if _OTHER in input_kinds:
        return _OTHER

    if node.key and node.name not in KINKS:  # The node is itself a switch that jumps.
        if node.name in PERIODIC and not input_kinds:
            # A remainder jumps by its divisor, which therefore has to be constant.
            divisor_changes = node.inputs[-1] in changing and len(set(changing)) > 1
            return _ROUNDED if node.name in FLAT or not divisor_changes else _OTHER
        is_step = (
            node.name in FLAT and node.name not in PERIODIC and not node.name.startswith("arg")
        )
        return node.key if is_step and input_kinds <= {_ROUNDED} else _OTHER

    # An elementwise function of one switch's outcome and of constants is still of that kind.
    has_single_switch_input = any(isinstance(kind, Key) for kind in input_kinds)
    if node.name in ops.ELEMENTWISE and changing == jumping and has_single_switch_input:
        if len(input_kinds) == 1:
            return input_kinds.pop()
        return _SUM if _is_linear(node) else _OTHER

    # Otherwise only linear operations keep the sizes of the jumps constant.
    scales_by_constant = (
        node.name in _SCALINGS
        and len(changing) == 1
        and (node.name not in ops.DIVISIONS or changing[0] is node.inputs[0])
    )
    if not (scales_by_constant or _is_linear(node)):
        return _OTHER
    return _ROUNDED if input_kinds == {_ROUNDED} else _SUM


def _is_linear(node: Node) -> bool:
    """Return whether the node is linear in its operands, and uses only constant indices."""
    only_moves_entries = node.name in ops.MOVES
    if node.name not in _LINEAR or not (node.floating or only_moves_entries):
        return False
    if node.name in ops.SUMS or node.name in ops.FLOAT_CASTS:
        return True  # Their integer and boolean operands are values, and not indices.
    candidates = node.inputs[1:] if only_moves_entries else node.inputs
    indices = [source for source in candidates if not source.floating]
    return not any(index.state or index.depends_on_time for index in indices)
