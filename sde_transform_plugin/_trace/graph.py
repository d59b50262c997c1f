"""Symbolic scalars, and the exploration of Python branches that depend on them."""

from __future__ import annotations

import contextlib
import contextvars
import copy
import dis
import math
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from .._copying import Behaviour
from .._types import Array
from .primitives import PRIMITIVES, TO_SINGLE, in_numpy

Result = TypeVar("Result")

UNKNOWN = "unknown"
"""A continuous function of its arguments, in a trace that is never evaluated."""
_MOST_BRANCHES = 256
_FINITE = {"input", "detach", *(op for op, each in PRIMITIVES.items() if each.result == "finite")}
_SLOPED = {"product", "item", *(op for op, each in PRIMITIVES.items() if each.slopes)}


EXPLORED: contextvars.ContextVar[Graph | None] = contextvars.ContextVar("", default=None)
"""The graph whose branches are being explored."""


class UntraceableError(Exception):
    """The code needs the value of a symbol."""


class TooLargeError(UntraceableError):
    """The trace has reached one of its limits."""


def no_form(name: str) -> UntraceableError:
    return UntraceableError(
        f"it calls {name}, which has no compiled form. Write that with arithmetic and where()"
    )


class Address(NamedTuple):
    """An entry of a table, at ``place`` past any symbolic ``offset``."""

    table: np.ndarray
    offset: Node | None
    place: int


class Graph:
    """The nodes of one trace. An expression that occurs twice is one node.

    Attributes:
        most_operations, most_runs: Limits on the operations traced, and on the runs of one
            function down its branches.
        operations: The number traced so far.
        abstract: Whether it may hold :data:`UNKNOWN` nodes.
        trained, given: Tables whose values a later run may replace; the first has a gradient.
        addresses: For each node that reads one of those at a known place, that :class:`Address`.
        behaviour: Whether the traced functions were seen to keep state or draw random numbers.
        tabulated_steps: If the clock counts steps, and functions of the time that cannot be traced
            are to be tabulated, the number of steps. Otherwise 0.
        tabulated: For each call that has been tabulated, its symbols and its arguments.
        undefined_steps: Some of the steps at which a tabulated function has raised an error.
    """

    def __init__(self, most_operations: float = 1e6, most_runs: int = _MOST_BRANCHES) -> None:
        self.most_operations, self.most_runs, self.abstract = most_operations, most_runs, False
        self.operations = 0
        self.nodes: dict[tuple[object, ...], Node] = {}
        self._answers: dict[int, bool] = {}
        self._asked: list[Node] = []
        self._exploring = False
        self.trained, self.given = np.empty(0), np.empty(0)
        self.addresses: dict[int, Address] = {}
        self._tables: dict[bytes, np.ndarray] = {}
        self.behaviour = Behaviour()
        self.tabulated_steps = 0
        self.tabulated: dict[Hashable, tuple[object, object]] = {}
        self.undefined_steps: set[int] = set()

    @property
    def exact(self) -> bool:
        """Whether a user's function is being traced for evaluation. Its operations then keep their
        exact meaning, NaN and ties included, where ours take short cuts."""
        return self._exploring and not self.abstract

    def node(self, op: str, args: tuple[Any, ...], varies: bool, boolean: bool = False) -> Node:
        key = op, *((id(arg),) if isinstance(arg, (Node, np.ndarray)) else arg for arg in args)
        self.operations += 1
        if self.operations > self.most_operations:
            raise TooLargeError(
                "it takes too many operations. Only a smaller model can be compiled"
            )
        if key not in self.nodes:
            self.nodes[key] = Node(self, len(self.nodes), op, args, varies, boolean)
        return self.nodes[key]

    def input(self, index: int, varies: bool = True, active: bool = False) -> Node:
        node = self.node("input", (index,), varies)
        node.active |= active
        return node

    def table(self, values: ArrayLike) -> np.ndarray:
        """The one flat array that has these values, unless they are too many to compare."""
        values = np.asarray(values, float)
        values = values if values.ndim == 1 else values.ravel()
        return values if len(values) > 2**20 else self._tables.setdefault(values.tobytes(), values)

    def read(self, address: Address) -> Node:
        table, offset, place = address
        index = place if offset is None else apply("add", offset, float(place))
        node = self.node("take", (table, index), offset is not None and offset.varies)
        self.addresses[node.index] = address
        return node

    def clock(self) -> Array:
        """Input 0, the time, which all paths share."""
        return cast(Array, self.input(0, varies=False))

    def call(self, callee: int, args: Iterable[Scalar], count: int) -> list[Node]:
        """The results of a function that is not traced. Only written-out Python can call one."""
        result = self.node("call", (callee, *args), True)
        return [self.node("item", (result, n), True) for n in range(count)]

    def decide(self, condition: Node) -> bool:
        if not self._exploring:
            raise UntraceableError("it branches on the state outside the model")
        if condition.index not in self._answers:
            self._answers[condition.index] = True
            self._asked.append(condition)
        return self._answers[condition.index]

    @contextlib.contextmanager
    def attempt(self, may_branch: bool) -> Iterator[None]:
        """If the code within raises, the branches that it has taken are forgotten."""
        answers, asked = dict(self._answers), len(self._asked)
        try:
            yield
            if len(self._asked) > asked and not may_branch:
                raise UntraceableError("a library branches on the time")
        except Exception:
            self._answers = answers
            del self._asked[asked:]
            raise

    def explore(
        self, function: Callable[[], Result], merge: Callable[..., Result]
    ) -> Result | None:
        """Run ``function`` down every branch, and join the results by ``merge(test, yes, no)``.

        A branch that rejects its input, by an assertion or a ValueError, gives None.
        """
        runs = 0

        def branch(answers: dict[int, bool]) -> Result | None:
            nonlocal runs
            runs += 1
            self._answers, self._asked = dict(answers), []
            try:
                result = function()
            except (AssertionError, ValueError) as error:
                if not (self._answers and is_refusal(error)):
                    raise
                result = None
            asked = self._asked
            if runs + len(asked) > self.most_runs:
                raise TooLargeError("it has too many branches. Write them with where()")
            for n in reversed(range(len(asked))):
                earlier = {each.index: True for each in asked[:n]}
                result = merge(
                    asked[n], result, branch(answers | earlier | {asked[n].index: False})
                )
            return result

        outer = self._exploring, self._answers, self._asked
        token, self._exploring = EXPLORED.set(self), True
        try:
            return branch(self._answers if outer[0] else {})
        finally:
            self._exploring, self._answers, self._asked = outer
            EXPLORED.reset(token)


class Node:
    """One scalar operation. Its operators are those of NumPy, and are set in ``operators``.

    Attributes:
        varies: Whether it differs between paths.
        is_of_time: Whether it depends on the clock, and is the same for all paths.
        active: Whether a gradient passes through it.
        finite: Whether it is so for all finite inputs, short of an overflow.
        whole, python: Whether the user's code holds it as an integer, and as Python's own number
            rather than NumPy's; None if that depends on its value.
        base: The node in the graph, which is held as NumPy's float or bool.
    """

    __slots__ = (
        *("active", "args", "base", "boolean", "finite", "graph", "index", "op", "python"),
        *("is_of_time", "varies", "whole"),
    )

    def __init__(
        self, graph: Graph, index: int, op: str, args: tuple[Any, ...], varies: bool, boolean: bool
    ) -> None:
        self.graph, self.index, self.op, self.args = graph, index, op, args
        self.varies, self.boolean = varies, boolean
        self.is_of_time: bool = not varies and (
            op == "input" or any(isinstance(arg, Node) and arg.is_of_time for arg in args)
        )
        self.finite = boolean or (op in _FINITE and all(map(is_finite, args)))
        self.active: bool = (op in ("take", "product") and args[0] is graph.trained) or (
            op in _SLOPED and any(isinstance(arg, Node) and arg.active for arg in args)
        )
        self.base, self.whole = self, False
        self.python: bool | None = False

    def held_as(self, whole: bool, python: bool | None) -> Node:
        if not whole and python is False:
            return self.base
        twin = copy.copy(self)
        twin.whole, twin.python = whole, python
        return twin

    def __bool__(self) -> bool:
        if len(self.graph._asked) > _MOST_BRANCHES:
            raise TooLargeError(
                "it has a loop whose length depends on the state. Give it a fixed one"
            )
        return self.graph.decide(cast(Node, truth(self)))

    def __float__(self) -> float:
        raise UntraceableError(
            "it needs the state or the time as a plain number: for float(), an index, a key, or "
            "code that is out of sight (SciPy, a static or inherited method, an import inside a "
            "function). Apply the array library's own functions to it instead"
        )

    __int__ = __index__ = __complex__ = __hash__ = __float__  # type: ignore[assignment]


Scalar: TypeAlias = Node | float
"""A symbol, or a number or truth value that is known."""


def is_refusal(error: Exception) -> bool:
    """Whether the model's own ``raise`` or ``assert`` is behind it, and not a symbol."""
    trace = error.__traceback__
    while trace is not None and trace.tb_next is not None:
        trace = trace.tb_next
    if trace is None or trace.tb_frame.f_globals.get("__name__", "").startswith(("numpy", "scipy")):
        return False
    return dis.opname[trace.tb_frame.f_code.co_code[trace.tb_lasti]] == "RAISE_VARARGS"


def ancestors(
    results: Iterable[Node], known: Callable[[Node], bool] = lambda _: False
) -> list[Node]:
    """The results and what they come from, each after its arguments, down to the ``known``."""
    found: dict[int, Node] = {}
    pending = list(results)
    while pending:
        node = pending.pop()
        if node.index not in found and not known(node):
            found[node.index] = node
            pending += [arg for arg in node.args if isinstance(arg, Node)]
    return [found[index] for index in sorted(found)]


def is_finite(x: Node | float) -> bool:
    return x.finite if isinstance(x, Node) else math.isfinite(x)


def apply(op: str, *args: Scalar) -> Scalar:
    """The NumPy function ``op``, done at once if all ``args`` are known."""
    nodes = [arg for arg in args if isinstance(arg, Node)]
    if not nodes:
        return in_numpy(op)(*args).item()
    boolean = PRIMITIVES[op].result == "truth" or (op == "where" and all(map(is_boolean, args)))
    return nodes[0].graph.node(op, args, any(node.varies for node in nodes), boolean)


def in_single_if_of_time(x: Scalar) -> Scalar:
    """A function of the time alone, rounded to float32; anything else as it is."""
    is_due = isinstance(x, Node) and x.is_of_time and not x.boolean and x.op != TO_SINGLE
    return apply(TO_SINGLE, cast(Node, x).base) if is_due else x


def detached(x: Scalar) -> Scalar:
    """The same value, with no gradient."""
    return x.graph.node("detach", (x.base,), x.varies) if isinstance(x, Node) and x.active else x


def unknown(name: str, *args: object) -> Node:
    """A continuous function that has no node of its own, which only an abstract trace allows."""
    nodes = tuple(arg for arg in args if isinstance(arg, Node))
    if not nodes or not nodes[0].graph.abstract:
        raise no_form(name)
    graph = nodes[0].graph
    return graph.node(UNKNOWN, (len(graph.nodes), *nodes), any(node.varies for node in nodes))


def is_boolean(x: object) -> bool:
    return x.boolean if isinstance(x, Node) else isinstance(x, (bool, np.bool_))


def number(x: Scalar) -> Scalar:
    if not isinstance(x, Node):
        return float(x)
    return apply("where", x.base, 1.0, 0.0) if x.boolean else x.base


def truth(x: Scalar) -> Scalar:
    if not isinstance(x, Node):
        return bool(x)
    return x.base if x.boolean else apply("logical_not", apply("equal", x.base, 0.0))
