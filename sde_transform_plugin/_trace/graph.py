"""Symbolic scalars, and the exploration of Python branches that depend on them."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

UNKNOWN = "unknown"
"""A continuous function of its arguments, in a trace that is never evaluated."""
_MOST_BRANCHES = 256
_LOGICAL = ("less", "less_equal", "equal", "logical_and", "logical_or", "logical_not")


class UntraceableError(Exception):
    """The code needs the value of a symbol."""


class TooLargeError(UntraceableError):
    """The trace has reached one of its limits."""


class Graph:
    """The nodes of one trace. An expression that occurs twice is one node.

    Attributes:
        most_operations, most_runs: Limits on the operations traced, and on the runs of one
            function down its branches.
        sketch: Whether it may hold :data:`UNKNOWN` nodes.
    """

    def __init__(self, most_operations: float = 1e6, most_runs: int = _MOST_BRANCHES) -> None:
        self.most_operations, self.most_runs, self.sketch = most_operations, most_runs, False
        self._operations = 0
        self.nodes: dict[Any, Node] = {}
        self._answers: dict[int, bool] = {}
        self._asked: list[Node] = []
        self._exploring = False

    def node(self, op: str, args: tuple[Any, ...], varies: bool, boolean: bool = False) -> Node:
        key = op, *((id(arg),) if isinstance(arg, (Node, np.ndarray)) else arg for arg in args)
        self._operations += 1
        if self._operations > self.most_operations:
            raise TooLargeError("it takes too many operations")
        if key not in self.nodes:
            self.nodes[key] = Node(self, len(self.nodes), op, args, varies, boolean)
        return self.nodes[key]

    def input(self, index: int, varies: bool = True) -> Node:
        """``varies`` says whether it differs between paths."""
        return self.node("input", (index,), varies)

    def decide(self, condition: Node) -> bool:
        if not self._exploring:
            raise UntraceableError("it branches on the state outside the model")
        if condition.index not in self._answers:
            self._answers[condition.index] = True
            self._asked.append(condition)
        return self._answers[condition.index]

    def explore(self, function: Callable[[], Any], merge: Callable[..., Any]) -> Any:
        """Run ``function`` down every branch, and join the results by ``merge(test, yes, no)``.

        A branch that rejects its input, by an assertion or a ValueError, gives None.
        """
        runs = 0

        def branch(answers: dict[int, bool]) -> Any:
            nonlocal runs
            runs += 1
            self._answers, self._asked = dict(answers), []
            try:
                result = function()
            except (AssertionError, ValueError):
                if not self._answers:
                    raise
                result = None
            asked = self._asked
            if runs + len(asked) > self.most_runs:
                raise TooLargeError("it has too many branches")
            for n in reversed(range(len(asked))):
                earlier = {each.index: True for each in asked[:n]}
                result = merge(
                    asked[n], result, branch(answers | earlier | {asked[n].index: False})
                )
            return result

        self._exploring = True
        try:
            return branch({})
        finally:
            self._exploring = False


class Node:
    """One scalar operation. Its operators are those of NumPy, and are set in ``arrays``."""

    __slots__ = ("args", "boolean", "graph", "index", "op", "varies")

    def __init__(
        self, graph: Graph, index: int, op: str, args: tuple[Any, ...], varies: bool, boolean: bool
    ) -> None:
        self.graph, self.index, self.op, self.args = graph, index, op, args
        self.varies, self.boolean = varies, boolean

    def __bool__(self) -> bool:
        if len(self.graph._asked) > _MOST_BRANCHES:
            raise TooLargeError("it has a loop whose length depends on the state")
        return self.graph.decide(truth(self))

    def __float__(self) -> float:
        raise UntraceableError("it passes the state or time to code that needs a plain number")

    __int__ = __index__ = __complex__ = __float__


def apply(op: str, *args: Any) -> Any:
    """The NumPy function ``op``, done at once if all ``args`` are known."""
    nodes = [arg for arg in args if isinstance(arg, Node)]
    if not nodes:
        return getattr(np, op)(*args).item()
    boolean = op in _LOGICAL or (op == "where" and all(map(is_boolean, args)))
    return nodes[0].graph.node(op, args, any(node.varies for node in nodes), boolean)


def unknown(name: str, *args: Any) -> Node:
    """A continuous function that has no node of its own, which only a sketch can do without."""
    nodes = tuple(arg for arg in args if isinstance(arg, Node))
    if not nodes or not nodes[0].graph.sketch:
        raise UntraceableError(f"it calls {name}, which has no compiled form here")
    graph = nodes[0].graph
    return graph.node(UNKNOWN, (len(graph.nodes), *nodes), any(node.varies for node in nodes))


def is_boolean(x: Any) -> bool:
    return x.boolean if isinstance(x, Node) else isinstance(x, (bool, np.bool_))


def number(x: Any) -> Any:
    if not isinstance(x, Node):
        return float(x)
    return apply("where", x, 1.0, 0.0) if x.boolean else x


def truth(x: Any) -> Any:
    if not isinstance(x, Node):
        return bool(x)
    return x if x.boolean else apply("logical_not", apply("equal", x, 0.0))


def _is(x: Any, value: float) -> bool:
    return not isinstance(x, Node) and x == value


def _of_numbers(op: str) -> Callable[..., Any]:
    return lambda *args: apply(op, *map(number, args))


def _logical(op: str, neutral: bool) -> Callable[[Any, Any], Any]:
    def function(a: Any, b: Any) -> Any:
        a, b = truth(a), truth(b)
        for known, other in ((a, b), (b, a)):
            if not isinstance(known, Node):
                return other if known == neutral else known
        return apply(op, a, b)

    return function


less, less_equal, equal, floor = map(_of_numbers, ("less", "less_equal", "equal", "floor"))
exp, log, sqrt, absolute = map(_of_numbers, ("exp", "log", "sqrt", "absolute"))
both, either = _logical("logical_and", True), _logical("logical_or", False)


def negation(a: Any) -> Any:
    return apply("logical_not", truth(a))


def where(test: Any, yes: Any, no: Any) -> Any:
    if not isinstance(test, Node):
        return yes if test else no
    if is_boolean(yes) and is_boolean(no):
        return either(both(test, yes), both(negation(test), no))
    yes, no = number(yes), number(no)
    same = yes is no or (not isinstance(no, Node) and _is(yes, no))
    return yes if same else apply("where", truth(test), yes, no)


def add(a: Any, b: Any) -> Any:
    if is_boolean(a) and is_boolean(b):  # as in NumPy and torch
        return either(a, b)
    a, b = number(a), number(b)
    return b if _is(a, 0) else a if _is(b, 0) else apply("add", a, b)


def subtract(a: Any, b: Any) -> Any:
    a, b = number(a), number(b)
    return a if _is(b, 0) else 0.0 if a is b and isinstance(a, Node) else apply("subtract", a, b)


def multiply(a: Any, b: Any) -> Any:
    if is_boolean(a) and is_boolean(b):
        return both(a, b)
    a, b = number(a), number(b)
    if _is(a, 0) or _is(b, 0):
        return 0.0
    return b if _is(a, 1) else a if _is(b, 1) else apply("multiply", a, b)


def divide(a: Any, b: Any) -> Any:
    """By way of the reciprocal, since a divisor is mostly used again and dividing is slow."""
    a, b = number(a), number(b)
    known = not isinstance(a, Node) and not isinstance(b, Node)
    return apply("divide", a, b) if known else multiply(a, apply("divide", 1.0, b))


def power(a: Any, b: Any) -> Any:
    a, b = number(a), number(b)
    if _is(b, 0.5):
        return sqrt(a)
    if isinstance(a, Node) and not isinstance(b, Node) and b.is_integer() and abs(b) <= 16:
        product = functools.reduce(multiply, [a] * abs(int(b)), 1.0)
        return product if b >= 0 else divide(1.0, product)
    return apply("power", a, b)


def floor_divide(a: Any, b: Any) -> Any:
    return floor(a if _is(b, 1) else apply("divide", number(a), number(b)))


def maximum(a: Any, b: Any) -> Any:
    return where(less(a, b), b, a)


def minimum(a: Any, b: Any) -> Any:
    return where(less(b, a), b, a)


def sign(a: Any) -> Any:
    return where(less(0.0, a), 1.0, where(less(a, 0.0), -1.0, a))


def look_up(table: np.ndarray, index: Any) -> Any:
    """``table[index]``: by selections if it is short, since those stay in the vector lanes."""
    if not isinstance(index, Node):
        return table[int(index)]
    if len(table) > 16:
        return index.graph.node("take", (table, number(index)), index.varies)
    result = table[-1]
    for n in reversed(range(len(table) - 1)):
        result = where(less(index, n + 0.5), table[n], result)
    return result


def count_below(edges: np.ndarray, x: Any, side: str = "left") -> Any:
    """``np.searchsorted``."""
    passed = less if side == "left" else less_equal
    if len(edges) <= 16:
        return functools.reduce(add, (number(passed(edge, x)) for edge in edges), 0.0)
    bits = len(edges).bit_length()
    padded, count = np.append(edges, np.full(2**bits - len(edges), math.inf)), 0.0
    for step in (2.0**bit for bit in reversed(range(bits))):
        count = add(count, where(passed(look_up(padded, add(count, step - 1)), x), step, 0.0))
    return count


_DIRECT = (
    "add subtract multiply divide power floor_divide maximum minimum sign less less_equal equal"
)
_LIBRARY = (
    "floor ceil trunc rint exp log sqrt absolute negative copysign sin cos tan arctan arctan2 "
    "arcsin arccos sinh cosh arcsinh log1p expm1 log2 log10 exp2 cbrt hypot fmod logaddexp"
)
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _of_numbers(name) for name in _LIBRARY.split()},
    **{name: globals()[name] for name in _DIRECT.split()},
    **dict.fromkeys(("logical_and", "bitwise_and"), both),
    **dict.fromkeys(("logical_or", "bitwise_or"), either),
    **dict.fromkeys(("logical_not", "invert"), negation),
    **dict.fromkeys(
        ("logical_xor", "bitwise_xor"), lambda a, b: negation(equal(truth(a), truth(b)))
    ),
    **dict.fromkeys(("positive", "conjugate"), number),
    "greater": lambda a, b: less(b, a),
    "greater_equal": lambda a, b: less_equal(b, a),
    "not_equal": lambda a, b: negation(equal(a, b)),
    "remainder": lambda a, b: subtract(a, multiply(b, floor_divide(a, b))),
    "fabs": absolute,
    "square": lambda a: power(a, 2),
    "reciprocal": lambda a: divide(1.0, a),
    "tanh": lambda a: subtract(1.0, divide(2.0, add(exp(multiply(2.0, a)), 1.0))),
    "expit": lambda a: divide(1.0, add(1.0, exp(subtract(0.0, a)))),
    "heaviside": lambda a, tie: where(less(0.0, a), 1.0, where(less(a, 0.0), 0.0, tie)),
    "signbit": lambda a: less(a, 0.0),
    "isfinite": lambda a: less(absolute(a), math.inf),
    "isnan": lambda a: negation(equal(a, a)),
    "clip": lambda a, low, high: minimum(maximum(a, low), high),
}
"""NumPy's elementwise functions, by name, for scalars that may be symbolic."""
