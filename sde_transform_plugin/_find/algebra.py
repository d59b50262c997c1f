"""Algebraic analysis of a trace, the graph of scalar operations that a function performs.

The module answers two questions for ``from_trace``. :class:`AffinePieces` tells whether a node is a
piecewise affine function of the state, in which case a comparison of that node switches on planes.
:func:`has_constant_jumps` tells whether every jump of the function has a constant size, in which
case the size need not be measured at each step.

Input 0 of a trace is the time, and input i + 1 is coordinate i of the state y. A node ``varies`` if
it depends on the state. A ``Scalar`` is a node or a plain number.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

from .._trace import graph, scalars
from .._trace.graph import Node, Scalar, ancestors

ROUNDINGS = {"floor": 0.0, "ceil": 0.0, "trunc": 0.0, "rint": 0.5}
"""The rounding operations. Each jumps where its argument is an integer plus the given value."""
_MOST_PIECES = 16
"""A node with more affine pieces than this is treated as nonlinear."""
_MOST_NODES = 3000
"""A trace with more nodes than this is not checked for constant jumps."""


class Affine(NamedTuple):
    """The function normal · y + offset, plus an unknown integer multiple of ``period``.

    Attributes:
        normal: The nonzero coefficients, as pairs (coordinate, coefficient).
        offset: A number, or a node that depends only on the time.
        period: None, unless the function contains a rounded value. For example, y − floor(y) is y
            plus an unknown integer, so its period is 1.
    """

    normal: tuple[tuple[int, float], ...] = ()
    offset: float | Node = 0.0
    period: float | None = None

    def times(self, factor: float) -> Affine:
        normal = tuple((axis, factor * slope) for axis, slope in self.normal)
        period = abs(factor) * self.period if self.period else self.period
        return Affine(normal, scalars.multiply(factor, self.offset), period)

    def plus(self, other: Affine) -> Affine | None:
        """Return the sum of the two functions, or None if they have different periods."""
        if self.period and other.period and self.period != other.period:
            return None
        normal = dict(self.normal)
        for axis, slope in other.normal:
            normal[axis] = normal.get(axis, 0.0) + slope
        entries = tuple(sorted(item for item in normal.items() if item[1]))
        return Affine(entries, scalars.add(self.offset, other.offset), self.period or other.period)


class AffinePieces:
    """Splits the nodes of one trace into affine pieces, and caches the results.

    For example, abs(y − 1) has the pieces 1 − y and y − 1. Where each piece applies is not
    recorded.
    """

    def __init__(self) -> None:
        self._known: dict[int, list[Affine] | None] = {}

    def of(self, value: Scalar) -> list[Affine] | None:
        """Return the affine pieces of ``value``, or None if it is not piecewise affine."""
        if not (isinstance(value, Node) and value.varies):
            return [Affine(offset=graph.number(value))]
        if value.index not in self._known:
            for node in ancestors(
                [value], lambda node: node.index in self._known or not node.varies
            ):
                pieces = self._pieces_of_node(node)
                self._known[node.index] = pieces if pieces and len(pieces) <= _MOST_PIECES else None
        return self._known[value.index]

    def _pieces_of_node(self, node: Node) -> list[Affine] | None:
        """Compute the pieces of a node from the pieces of its arguments."""
        op, args = node.op, node.args
        if op == "input":
            return [Affine(((args[0] - 1, 1.0),))]
        if op in ROUNDINGS:
            return [Affine(period=1.0)]
        if op == "take" or node.boolean:
            return None
        if op == "where":
            args = args[1:]  # The pieces are those of the two branches, whatever the condition.
        operands = [pieces for pieces in map(self.of, args) if pieces is not None]
        if len(operands) < len(args):
            return None
        if op in ("where", "maximum", "minimum"):
            return operands[0] + operands[1]
        if op in ("negative", "absolute"):
            negated = [piece.times(-1.0) for piece in operands[0]]
            return negated + operands[0] if op == "absolute" else negated
        if op in ("add", "subtract"):
            sign = 1.0 if op == "add" else -1.0
            sums = [a.plus(b.times(sign)) for a, b in itertools.product(*operands)]
            valid_sums = [piece for piece in sums if piece is not None]
            return valid_sums if len(valid_sums) == len(sums) else None
        if op == "multiply":
            # A product is piecewise affine if all the pieces of one factor are plain numbers.
            for factors, pieces in (operands, operands[::-1]):
                numbers = [
                    factor.offset
                    for factor in factors
                    if not (factor.normal or factor.period or isinstance(factor.offset, Node))
                ]
                if len(numbers) == len(factors):
                    return [
                        piece.times(number) if number else Affine()
                        for number in numbers
                        for piece in pieces
                    ]
        return None


def is_kink(choice: Node) -> bool:
    """Return whether a ``where`` node chooses between the two values that its condition compares.

    Such a node is a max or a min, as in where(a < b, b, a). It has a kink, but it is continuous.
    """
    condition, *branches = choice.args

    def identities(values: Iterable[Scalar]) -> set[object]:
        return {(x.index,) if isinstance(x, Node) else x for x in values}

    return condition.op in ("less", "less_equal") and identities(condition.args) == identities(
        branches
    )


_Terms: TypeAlias = dict[tuple[str, int], float]
"""A node written as a linear combination. Each key is (kind, node index), with its coefficient.

The kinds are "one" for the constant 1, "smooth" for a continuous node, "step" for a comparison or a
sign, and "rounding" for a rounded value.
"""
_ONE = "one", 0


def has_constant_jumps(nodes: list[Node], results: Sequence[Node], pieces: AffinePieces) -> bool:
    """Return whether each result is a continuous function plus constant multiples of steps.

    Here a *step* is a step function: a comparison, a sign or a rounding. ``nodes`` lists each node
    after its arguments. Each node is rewritten in turn as such a linear combination, or as None if
    that is not possible.
    """
    if len(nodes) > _MOST_NODES:
        return False
    known: dict[int, _Terms | None] = {}

    def terms_of(value: Scalar) -> _Terms | None:
        return known[value.index] if isinstance(value, Node) else {_ONE: float(value)}

    def kinds_in(*values: Scalar) -> set[str]:
        """Return the kinds of term in the values, or {"unknown"} if a value has no such form."""
        parts = [terms_of(value) for value in values if isinstance(value, Node)]
        if None in parts:
            return {"unknown"}
        return {kind for terms in parts for kind, _ in terms or ()}

    def step_term(node: Node, kind: str, a: Scalar, b: Scalar = 0.0) -> _Terms | None:
        """Return the single term for a node whose jumps are determined by a − b."""
        s = scalars.subtract(a, b)
        sources = ancestors([s]) if isinstance(s, Node) else []
        inputs = [source for source in sources if source.op == "input"]
        # If s has several inputs and several pieces, the node jumps on only a part of each plane.
        # For example, max(y₀, y₁) < 0 jumps on the plane y₀ = 0 only where y₁ < 0.
        jumps_on_whole_planes = len(inputs) == 1 or len(pieces.of(s) or ()) == 1
        if jumps_on_whole_planes and not kinds_in(a, b) & {"unknown", "step"}:
            return {(kind, node.index): 1.0}
        return None

    def choice_terms(node: Node) -> _Terms | None:
        """Rewrite where(condition, a, b) as b + (a − b)·condition, if a − b is a constant."""
        condition, if_true, if_false = node.args
        if _is_sign(node):  # A sign jumps by 2. Its constant term does not matter here.
            return _add_multiple({}, 2.0, terms_of(condition))
        jump = _add_multiple(terms_of(if_true), -1.0, terms_of(if_false))
        if jump is None or jump.keys() - {_ONE}:
            return None
        return _add_multiple(terms_of(if_false), jump.get(_ONE, 0.0), terms_of(condition))

    def rewrite(node: Node) -> _Terms | None:
        op, args = node.op, node.args
        if op == "input" or not node.varies:
            return {("smooth", node.index): 1.0}
        if op in ("less", "less_equal"):
            return step_term(node, "step", *args)
        if op in ROUNDINGS:
            return step_term(node, "rounding", args[0])
        if op == "copysign" and not isinstance(args[0], Node):
            return step_term(node, "step", args[1])
        if op in ("add", "subtract"):
            return _add_multiple(terms_of(args[0]), 1.0 if op == "add" else -1.0, terms_of(args[1]))
        if op in ("negative", "logical_not"):  # These are 0 − x and 1 − x.
            return _add_multiple({_ONE: 0.0 if op == "negative" else 1.0}, -1.0, terms_of(args[0]))
        if op == "multiply":
            for factor, other in (args, args[::-1]):
                if not isinstance(factor, Node):
                    return _add_multiple({}, factor, terms_of(other))
        if op == "where" and is_kink(node):
            args = args[1:]
        elif op == "where" and args[0].varies:
            return choice_terms(node)
        # Any other operation is smooth if it cannot jump by itself and its arguments are smooth.
        if op in ("equal", "copysign", "fmod", "arctan2") or kinds_in(*args) - {"one", "smooth"}:
            return None
        return {("smooth", node.index): 1.0}

    for node in nodes:
        known[node.index] = rewrite(node)
    return "unknown" not in kinds_in(*results)


def _add_multiple(terms: _Terms | None, factor: float, other: _Terms | None) -> _Terms | None:
    """Return ``terms`` + ``factor``·``other`` without zero terms, or None if either is None."""
    if terms is None or other is None:
        return None
    changed = {key: terms.get(key, 0.0) + factor * value for key, value in other.items()}
    return {key: value for key, value in (terms | changed).items() if value}


def _is_sign(choice: Node) -> bool:
    """Return whether a ``where`` node is the one that ``scalars.sign`` builds for sign(x)."""
    condition = choice.args[0]
    return condition.op == "less" and scalars.sign(condition.args[1]) is choice
