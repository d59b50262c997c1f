"""NumPy's elementwise functions on scalars that may be symbolic, simplified where that is safe."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import cast

import numpy as np

from .graph import Address, Node, Scalar, UntraceableError, apply, is_boolean, number, truth
from .primitives import PRIMITIVES

LONGEST_SELECTED = 16


def _is(x: Scalar, value: float) -> bool:
    return not isinstance(x, Node) and x == value


def _is_exact(*args: Scalar) -> bool:
    """Whether to do without short cuts. For the time alone they would save nothing."""
    nodes = [x for x in args if isinstance(x, Node)]
    return not any(x.varies for x in nodes) or nodes[0].graph.exact


def _cancels(x: Scalar) -> bool:
    """Whether 0·x and x − x may be taken for 0."""
    return isinstance(x, Node) and (x.finite or not x.graph.exact)


def is_nil(x: Scalar) -> bool:
    """Whether ``x`` is 0 times something, and so 0 or NaN."""
    return isinstance(x, Node) and x.op == "multiply" and _is(x.args[1], 0)


def _of_numbers(op: str) -> Callable[..., Scalar]:
    return lambda *args: apply(op, *map(number, args))


def _logical(op: str, neutral: bool) -> Callable[[Scalar, Scalar], Scalar]:
    def function(a: Scalar, b: Scalar) -> Scalar:
        a, b = truth(a), truth(b)
        for known, other in ((a, b), (b, a)):
            if not isinstance(known, Node):
                return other if known == neutral else known
        return apply(op, a, b)

    return function


less, less_equal, equal, floor = map(_of_numbers, ("less", "less_equal", "equal", "floor"))
exp, log, sqrt, absolute = map(_of_numbers, ("exp", "log", "sqrt", "absolute"))
both, either = _logical("logical_and", True), _logical("logical_or", False)


def negation(a: Scalar) -> Scalar:
    return apply("logical_not", truth(a))


def where(test: Scalar, yes: Scalar, no: Scalar) -> Scalar:
    if not isinstance(test, Node):
        return yes if test else no
    if is_boolean(yes) and is_boolean(no):
        return either(both(test, yes), both(negation(test), no))
    yes, no = number(yes), number(no)
    same = yes is no or (not isinstance(no, Node) and _is(yes, no))
    return yes if same else apply("where", truth(test), yes, no)


def add(a: Scalar, b: Scalar) -> Scalar:
    if is_boolean(a) and is_boolean(b):  # as in NumPy and torch
        return either(a, b)
    a, b = number(a), number(b)
    return b if _is(a, 0) else a if _is(b, 0) else apply("add", a, b)


def subtract(a: Scalar, b: Scalar) -> Scalar:
    a, b = number(a), number(b)
    return a if _is(b, 0) else 0.0 if a is b and _cancels(a) else apply("subtract", a, b)


def multiply(a: Scalar, b: Scalar) -> Scalar:
    if is_boolean(a) and is_boolean(b):
        return both(a, b)
    a, b = number(a), number(b)
    for zero, other in ((a, b), (b, a)):
        if _is(zero, 0):
            return 0.0 if _cancels(other) else apply("multiply", other, 0.0)
    return b if _is(a, 1) else a if _is(b, 1) else apply("multiply", a, b)


def divide(a: Scalar, b: Scalar) -> Scalar:
    """Ours go by way of the reciprocal, since a divisor is mostly used again."""
    a, b = number(a), number(b)
    halves = not isinstance(b, Node) and abs(math.frexp(b)[0]) == 0.5
    if halves or not _is_exact(a, b) or (_is(a, 0) and isinstance(b, Node) and not b.graph.exact):
        return multiply(a, apply("divide", 1.0, b))
    return apply("divide", a, b)


def power(a: Scalar, b: Scalar) -> Scalar:
    a, b = number(a), number(b)
    if _is(b, 0.5):
        return sqrt(a)
    if isinstance(a, Node) and not isinstance(b, Node) and b.is_integer() and abs(b) <= 16:
        factors: list[Scalar] = [1.0, *[a] * abs(int(b))]
        product = functools.reduce(multiply, factors)
        return product if b >= 0 else divide(1.0, product)
    return apply("power", a, b)


def floor_divide(a: Scalar, b: Scalar) -> Scalar:
    a, b = number(a), number(b)
    if _is_exact(a, b):
        return apply("floor_divide", a, b)
    return floor(a if _is(b, 1) else apply("divide", a, b))


def remainder(a: Scalar, b: Scalar) -> Scalar:
    a, b = number(a), number(b)
    if _is_exact(a, b):
        return apply("remainder", a, b)
    return subtract(a, multiply(b, floor_divide(a, b)))


def larger(a: Scalar, b: Scalar) -> Scalar:
    """Python's ``max``, which keeps ``a`` if either is NaN."""
    return where(less(a, b), b, a)


def smaller(a: Scalar, b: Scalar) -> Scalar:
    return where(less(b, a), b, a)


def _extreme(
    name: str, keeping_first: Callable[[Scalar, Scalar], Scalar]
) -> Callable[[Scalar, Scalar], Scalar]:
    def function(a: Scalar, b: Scalar) -> Scalar:
        a, b = (a, b) if isinstance(a, Node) else (b, a)
        if is_boolean(b) or (b.finite if isinstance(b, Node) else b == b):
            return keeping_first(a, b)
        return apply(name, number(a), number(b))

    return function


maximum, minimum = _extreme("maximum", larger), _extreme("minimum", smaller)


def _bitwise(
    name: str, logical: Callable[[Scalar, Scalar], Scalar]
) -> Callable[[Scalar, Scalar], Scalar]:
    def function(a: Scalar, b: Scalar) -> Scalar:
        if is_boolean(a) and is_boolean(b):
            return logical(a, b)
        if not isinstance(a, Node) and not isinstance(b, Node):
            return apply(name, int(a), int(b))
        for mask, other in ((a, b), (b, a)) if name == "bitwise_and" else ():
            if not isinstance(mask, Node) and mask >= 0 and math.frexp(mask + 1)[0] == 0.5:
                return remainder(other, mask + 1)
        raise UntraceableError(f"it applies {name} to integers. Use // and % instead")

    return function


def _differs(a: Scalar, b: Scalar) -> Scalar:
    return negation(equal(truth(a), truth(b)))


def sign(a: Scalar) -> Scalar:
    return where(less(0.0, a), 1.0, where(less(a, 0.0), -1.0, a))


def _log_of_sum(a: Scalar, b: Scalar) -> Scalar:
    rest = apply("log1p", exp(subtract(0.0, absolute(subtract(a, b)))))
    return where(equal(a, b), add(multiply(0.5, add(a, b)), math.log(2)), add(maximum(a, b), rest))


def look_up(table: np.ndarray, index: Scalar) -> Scalar:
    """``table[index]``: by selections if it is short, since those stay in the vector lanes, or if
    its entries are symbols that lie in no table."""
    if not isinstance(index, Node):
        return table[int(index)]
    graph = index.graph
    plain = table.dtype != object or not any(isinstance(x, Node) for x in table)
    if len(table) > LONGEST_SELECTED and plain:
        return graph.node("take", (graph.table(table), number(index)), index.varies)
    if len(table) > LONGEST_SELECTED and (spaced := spacing_of(table)):
        (values, offset, first), (step,) = spaced
        index = multiply(smaller(larger(index, 0.0), len(table) - 1.0), float(step))
        return graph.read(
            Address(values, cast(Node, index if offset is None else add(index, offset)), first)
        )
    result = table[-1]
    for n in reversed(range(len(table) - 1)):
        result = where(less(index, n + 0.5), table[n], result)
    return result


def spacing_of(entries: np.ndarray) -> tuple[Address, tuple[int, ...]] | None:
    """Where the first of these symbols lies in a table, and the step along each axis; None unless
    they lie evenly in one."""
    found = [x.graph.addresses.get(x.index) if isinstance(x, Node) else None for x in entries.flat]
    first = found[0]
    if not (
        first and all(x and x.table is first.table and x.offset is first.offset for x in found)
    ):
        return None
    places = np.reshape([x.place for x in found if x], entries.shape) - first.place
    steps = tuple(int(places.take(min(1, n - 1), k).flat[0]) for k, n in enumerate(places.shape))
    even = (np.indices(places.shape).T @ steps).T
    return (first, steps) if np.array_equal(places, even) and min(steps) >= 0 else None


def count_below(edges: np.ndarray, x: Scalar, side: str = "left") -> Scalar:
    """``np.searchsorted``, for which NaN lies above all."""

    def passed(edge: Scalar) -> Scalar:
        return negation((less_equal if side == "left" else less)(x, edge))

    if len(edges) <= LONGEST_SELECTED:
        return functools.reduce(add, [0.0, *(number(passed(edge)) for edge in edges)])
    count: Scalar = 0.0
    for step in (2.0**bit for bit in reversed(range(len(edges).bit_length()))):
        further = minimum(add(count, step), float(len(edges)))
        count = where(passed(look_up(edges, subtract(further, 1.0))), further, count)
    return count


_DIRECT = (
    "add subtract multiply divide power floor_divide remainder maximum minimum sign less "
    "less_equal equal"
)
FUNCTIONS: dict[str, Callable[..., Scalar]] = {
    **{name: _of_numbers(name) for name in PRIMITIVES.keys() - {"where", "take"}},
    **{name: globals()[name] for name in _DIRECT.split()},
    **dict.fromkeys(("positive", "conjugate"), number),
    "logical_and": both,
    "logical_or": either,
    "logical_xor": _differs,
    "logical_not": negation,
    "bitwise_and": _bitwise("bitwise_and", both),
    "bitwise_or": _bitwise("bitwise_or", either),
    "bitwise_xor": _bitwise("bitwise_xor", _differs),
    "invert": lambda a: negation(a) if is_boolean(a) else subtract(-1.0, a),
    "greater": lambda a, b: less(b, a),
    "greater_equal": lambda a, b: less_equal(b, a),
    "not_equal": lambda a, b: negation(equal(a, b)),
    "fmax": lambda a, b: where(equal(a, a), larger(a, b), b),
    "fmin": lambda a, b: where(equal(a, a), smaller(a, b), b),
    "fabs": absolute,
    "square": lambda a: power(a, 2),
    "reciprocal": lambda a: divide(1.0, a),
    "expit": lambda a: divide(1.0, add(1.0, exp(subtract(0.0, a)))),
    "heaviside": lambda a, tie: where(equal(a, 0.0), tie, maximum(sign(a), 0.0)),
    "logaddexp": _log_of_sum,
    "signbit": lambda a: less(apply("copysign", 1.0, number(a)), 0.0),
    "isfinite": lambda a: less(absolute(a), math.inf),
    "isinf": lambda a: equal(absolute(a), math.inf),
    "isnan": lambda a: negation(equal(a, a)),
    "clip": lambda a, low, high: minimum(maximum(a, low), high),
}
"""By NumPy's names. They take and give floats and truth values; ``kinds`` adds the other types."""
