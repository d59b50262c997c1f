"""NumPy's elementwise functions for scalars that are either known numbers or symbols.

Given known numbers, each function returns a number. Given a symbol (a ``Node``), it records the
operation in the trace. Trivial operations such as x + 0 and 1·x are dropped, which keeps the
compiled code short. Simplifications that can change the rounding or lose a NaN are mostly reserved
for this package's own formulas, and are not applied to a user's model (see ``Graph.exact``).

All values here are floats or booleans. The module ``kinds`` adds the rules for integers.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import cast

import numpy as np

from .graph import Address, Node, Scalar, UntraceableError, apply, is_boolean, number, truth
from .primitives import PRIMITIVES

LONGEST_SELECTED = 16
"""A table up to this length is read with nested ``where`` calls rather than by indexing."""


def _is_constant(x: Scalar, value: float) -> bool:
    """Return whether ``x`` is a known number that equals ``value``."""
    return not isinstance(x, Node) and x == value


def _must_stay_exact(*args: Scalar) -> bool:
    """Return whether an operation on these arguments must not be replaced by a cheaper one.

    That holds in a user's model. It also holds if no argument differs between paths, since the
    result is then computed only once for many paths, and a cheaper form would save nothing.
    """
    nodes = [x for x in args if isinstance(x, Node)]
    return not any(x.varies for x in nodes) or nodes[0].graph.exact


def _may_cancel(x: Scalar) -> bool:
    """Return whether 0·x and x − x may be simplified to 0, which is wrong for infinity and NaN."""
    return isinstance(x, Node) and (x.finite or not x.graph.exact)


def is_zero_product(x: Scalar) -> bool:
    """Return whether ``x`` is a symbol for some value times 0, so that it is 0 or NaN."""
    return isinstance(x, Node) and x.op == "multiply" and _is_constant(x.args[1], 0)


def _float_function(op: str) -> Callable[..., Scalar]:
    """Return a function that converts its arguments to floats and applies the primitive ``op``."""
    return lambda *args: apply(op, *map(number, args))


def _logical(op: str, neutral: bool) -> Callable[[Scalar, Scalar], Scalar]:
    """Return the function for "and" (``neutral`` is True) or "or" (``neutral`` is False)."""

    def function(a: Scalar, b: Scalar) -> Scalar:
        a, b = truth(a), truth(b)
        for known, other in ((a, b), (b, a)):
            if not isinstance(known, Node):
                return other if known == neutral else known
        return apply(op, a, b)

    return function


less, less_equal, equal, floor = map(_float_function, ("less", "less_equal", "equal", "floor"))
exp, log, sqrt, absolute = map(_float_function, ("exp", "log", "sqrt", "absolute"))
both, either = _logical("logical_and", True), _logical("logical_or", False)


def negation(a: Scalar) -> Scalar:
    return apply("logical_not", truth(a))


def where(test: Scalar, yes: Scalar, no: Scalar) -> Scalar:
    if not isinstance(test, Node):
        return yes if test else no
    if is_boolean(yes) and is_boolean(no):
        return either(both(test, yes), both(negation(test), no))
    yes, no = number(yes), number(no)
    same = yes is no or (not isinstance(no, Node) and _is_constant(yes, no))
    return yes if same else apply("where", truth(test), yes, no)


def add(a: Scalar, b: Scalar) -> Scalar:
    # In NumPy and torch, the sum of two booleans is their logical "or".
    if is_boolean(a) and is_boolean(b):
        return either(a, b)
    a, b = number(a), number(b)
    if _is_constant(a, 0):
        return b
    return a if _is_constant(b, 0) else apply("add", a, b)


def subtract(a: Scalar, b: Scalar) -> Scalar:
    a, b = number(a), number(b)
    if _is_constant(b, 0):
        return a
    return 0.0 if a is b and _may_cancel(a) else apply("subtract", a, b)


def multiply(a: Scalar, b: Scalar) -> Scalar:
    if is_boolean(a) and is_boolean(b):
        return both(a, b)
    a, b = number(a), number(b)
    for zero, other in ((a, b), (b, a)):
        if _is_constant(zero, 0):
            return 0.0 if _may_cancel(other) else apply("multiply", other, 0.0)
    if _is_constant(a, 1):
        return b
    return a if _is_constant(b, 1) else apply("multiply", a, b)


def divide(a: Scalar, b: Scalar) -> Scalar:
    """Return a / b, computed as a·(1/b) where that is exact or a different rounding is allowed.

    This package's formulas usually divide by the same value again, and then share the reciprocal.
    """
    a, b = number(a), number(b)
    by_power_of_two = not isinstance(b, Node) and abs(math.frexp(b)[0]) == 0.5
    simplifies_to_zero = _is_constant(a, 0) and isinstance(b, Node) and not b.graph.exact
    if by_power_of_two or not _must_stay_exact(a, b) or simplifies_to_zero:
        return multiply(a, apply("divide", 1.0, b))
    return apply("divide", a, b)


def power(a: Scalar, b: Scalar) -> Scalar:
    """Return a ** b. A small integer power is written as repeated multiplication."""
    a, b = number(a), number(b)
    if _is_constant(b, 0.5):
        return sqrt(a)
    if isinstance(a, Node) and not isinstance(b, Node) and b.is_integer() and abs(b) <= 16:
        factors: list[Scalar] = [1.0, *[a] * abs(int(b))]
        product = functools.reduce(multiply, factors)
        return product if b >= 0 else divide(1.0, product)
    return apply("power", a, b)


def floor_divide(a: Scalar, b: Scalar) -> Scalar:
    a, b = number(a), number(b)
    if _must_stay_exact(a, b):
        return apply("floor_divide", a, b)
    return floor(a if _is_constant(b, 1) else apply("divide", a, b))


def remainder(a: Scalar, b: Scalar) -> Scalar:
    a, b = number(a), number(b)
    if _must_stay_exact(a, b):
        return apply("remainder", a, b)
    return subtract(a, multiply(b, floor_divide(a, b)))


def larger(a: Scalar, b: Scalar) -> Scalar:
    """Return Python's ``max(a, b)``, which is ``a`` if either argument is NaN."""
    return where(less(a, b), b, a)


def smaller(a: Scalar, b: Scalar) -> Scalar:
    """Return Python's ``min(a, b)``, which is ``a`` if either argument is NaN."""
    return where(less(b, a), b, a)


def _max_or_min(
    name: str, python_version: Callable[[Scalar, Scalar], Scalar]
) -> Callable[[Scalar, Scalar], Scalar]:
    """Return NumPy's ``maximum`` or ``minimum``, which give NaN if either argument is NaN.

    ``python_version`` is :func:`larger` or :func:`smaller`. It is cheaper, and gives the same
    result when the second argument cannot be NaN.
    """

    def function(a: Scalar, b: Scalar) -> Scalar:
        # Put a known number second, because it can be checked for NaN now.
        a, b = (a, b) if isinstance(a, Node) else (b, a)
        if is_boolean(b) or (b.finite if isinstance(b, Node) else not math.isnan(b)):
            return python_version(a, b)
        return apply(name, number(a), number(b))

    return function


maximum, minimum = _max_or_min("maximum", larger), _max_or_min("minimum", smaller)


def _bitwise(
    name: str, logical: Callable[[Scalar, Scalar], Scalar]
) -> Callable[[Scalar, Scalar], Scalar]:
    """Return the bitwise operation ``name``, which is the function ``logical`` for booleans.

    For a symbolic integer, only ``x & (2ᵏ − 1)`` is supported, since that is a remainder.
    """

    def function(a: Scalar, b: Scalar) -> Scalar:
        if is_boolean(a) and is_boolean(b):
            return logical(a, b)
        if not isinstance(a, Node) and not isinstance(b, Node):
            return apply(name, int(a), int(b))
        if name == "bitwise_and":
            for mask, other in ((a, b), (b, a)):
                if not isinstance(mask, Node) and mask >= 0 and math.frexp(mask + 1)[0] == 0.5:
                    return remainder(other, mask + 1)
        raise UntraceableError(f"it applies {name} to integers. Use // and % instead")

    return function


def _exclusive_or(a: Scalar, b: Scalar) -> Scalar:
    return negation(equal(truth(a), truth(b)))


def sign(a: Scalar) -> Scalar:
    return where(less(0.0, a), 1.0, where(less(a, 0.0), -1.0, a))


def _logaddexp(a: Scalar, b: Scalar) -> Scalar:
    rest = apply("log1p", exp(subtract(0.0, absolute(subtract(a, b)))))
    return where(equal(a, b), add(multiply(0.5, add(a, b)), math.log(2)), add(maximum(a, b), rest))


def look_up(table: np.ndarray, index: Scalar) -> Scalar:
    """Return ``table[index]`` for a one-dimensional table, with a symbolic index clipped to it.

    A long table is indexed in memory if it holds only known numbers, or if its symbols stand for a
    slice of a stored table (see :func:`spacing_of`). Any other table is read with nested ``where``
    calls, which compile to SIMD instructions.
    """
    if not isinstance(index, Node):
        return table[int(index)]
    graph = index.graph
    holds_numbers = table.dtype != object or not any(isinstance(x, Node) for x in table)
    if len(table) > LONGEST_SELECTED and holds_numbers:
        return graph.node("take", (graph.table(table), number(index)), index.varies)
    if len(table) > LONGEST_SELECTED and (spacing := spacing_of(table)):
        (values, offset, first), (stride,) = spacing
        index = multiply(smaller(larger(index, 0.0), len(table) - 1.0), float(stride))
        return graph.read(
            Address(values, cast(Node, index if offset is None else add(index, offset)), first)
        )
    result = table[-1]
    for n in reversed(range(len(table) - 1)):
        result = where(less(index, n + 0.5), table[n], result)
    return result


def spacing_of(entries: np.ndarray) -> tuple[Address, tuple[int, ...]] | None:
    """Return the first entry's address and each axis's stride, if ``entries`` is a table's slice.

    All ``entries`` must be symbols that were read from one stored table, at positions that are
    evenly spaced and do not decrease along any axis. Otherwise the result is None.
    """
    addresses = [
        x.graph.addresses.get(x.index) if isinstance(x, Node) else None for x in entries.flat
    ]
    first = addresses[0]
    if not (
        first and all(x and x.table is first.table and x.offset is first.offset for x in addresses)
    ):
        return None
    places = np.reshape([x.place for x in addresses if x], entries.shape) - first.place
    # An axis's stride is the distance between its first two entries, or 0 if it has only one.
    strides = tuple(int(places.take(min(1, n - 1), k).flat[0]) for k, n in enumerate(places.shape))
    evenly_spaced = (np.indices(places.shape).T @ strides).T
    return (first, strides) if np.array_equal(places, evenly_spaced) and min(strides) >= 0 else None


def count_below(edges: np.ndarray, x: Scalar, side: str = "left") -> Scalar:
    """Return ``np.searchsorted(edges, x, side)``. As in NumPy, NaN lies above all edges."""

    def passed(edge: Scalar) -> Scalar:
        return negation((less_equal if side == "left" else less)(x, edge))

    if len(edges) <= LONGEST_SELECTED:
        return functools.reduce(add, [0.0, *(number(passed(edge)) for edge in edges)])
    # A binary search with a fixed number of iterations, so that the trace needs no branch.
    count: Scalar = 0.0
    for step in (2.0**bit for bit in reversed(range(len(edges).bit_length()))):
        further = minimum(add(count, step), float(len(edges)))
        count = where(passed(look_up(edges, subtract(further, 1.0))), further, count)
    return count


_DEFINED_ABOVE = (
    "add subtract multiply divide power floor_divide remainder maximum minimum sign less "
    "less_equal equal"
)
FUNCTIONS: dict[str, Callable[..., Scalar]] = {
    **{name: _float_function(name) for name in PRIMITIVES.keys() - {"where", "take"}},
    **{name: globals()[name] for name in _DEFINED_ABOVE.split()},
    **dict.fromkeys(("positive", "conjugate"), number),
    "logical_and": both,
    "logical_or": either,
    "logical_xor": _exclusive_or,
    "logical_not": negation,
    "bitwise_and": _bitwise("bitwise_and", both),
    "bitwise_or": _bitwise("bitwise_or", either),
    "bitwise_xor": _bitwise("bitwise_xor", _exclusive_or),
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
    "logaddexp": _logaddexp,
    "signbit": lambda a: less(apply("copysign", 1.0, number(a)), 0.0),
    "isfinite": lambda a: less(absolute(a), math.inf),
    "isinf": lambda a: equal(absolute(a), math.inf),
    "isnan": lambda a: negation(equal(a, a)),
    "clip": lambda a, low, high: minimum(maximum(a, low), high),
}
"""All the elementwise functions that can be traced, by the name of their ufunc."""
