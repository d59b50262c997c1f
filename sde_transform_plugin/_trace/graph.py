"""The graph of scalar operations that is recorded when a model runs on symbols.

A symbol (:class:`Node`) stands for a number whose value is not known yet, such as the time or one
coordinate of a path's state. An operation on symbols adds a node to the :class:`Graph`, and the
whole record is called a trace. If the model branches on a symbol with a Python ``if``,
:meth:`Graph.explore` runs the model once for each branch and merges the results.

A trace has two uses. Usually it is evaluated or compiled, to simulate paths. An *abstract* trace is
only inspected, to find the switches (comparisons, signs and the like) at which the model may jump,
so it may leave continuous functions unspecified.

A *table* is a flat float64 array from which the traced code reads numbers, such as parameters.
"""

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
"""The operation of a node that is an unspecified continuous function of its arguments. Only an
abstract trace may contain such nodes."""
_MOST_BRANCHES = 256
"""The default of ``Graph.most_runs``, and the most new conditions that one run may branch on."""
_FINITE_OPS = {"input", "detach", *(op for op in PRIMITIVES if PRIMITIVES[op].result == "finite")}
"""The operations whose result is finite if their arguments are, unless it overflows."""
_DIFFERENTIABLE_OPS = {"product", "item", *(op for op in PRIMITIVES if PRIMITIVES[op].slopes)}


EXPLORED: contextvars.ContextVar[Graph | None] = contextvars.ContextVar("", default=None)
"""The graph whose :meth:`Graph.explore` is running, or None."""


class UntraceableError(Exception):
    """The model cannot be traced, for example because it needs the value of a symbol.

    The message is a clause that starts in lower case, because callers embed it in a longer message.
    """


class TooLargeError(UntraceableError):
    """The trace has exceeded its limit on the number of operations or branches."""


def unsupported_call(name: str) -> UntraceableError:
    """Return the error for a call of the function ``name``, which cannot be compiled."""
    return UntraceableError(
        f"it calls {name}, which has no compiled form. Write that with arithmetic and where()"
    )


class Address(NamedTuple):
    """The location of a table entry: ``table[offset + place]``.

    ``place`` is a known index. ``offset`` is a symbol, or None if there is no offset.
    """

    table: np.ndarray
    offset: Node | None
    place: int


class Graph:
    """The nodes of one trace. An expression that occurs twice is stored as one node.

    Attributes:
        most_operations: The limit on the number of traced operations.
        most_runs: The limit on how often one function is run to cover its branches.
        operations: The number of operations traced so far, including repeated ones.
        abstract: Whether the trace only serves to find switches, and so may contain :data:`UNKNOWN`
            nodes.
        trained: A placeholder for the table of parameters that require a gradient. The actual
            values are supplied each time the trace is run.
        given: A placeholder for the table of the other parameters that are supplied at run time.
        addresses: The :class:`Address` of each node made by :meth:`read`, by the node's index.
        behaviour: Whether the traced functions were seen to keep state or draw random numbers.
        tabulated_steps: The number of steps of the solve, if functions of the time that cannot be
            traced are to be replaced by tables (see ``tabulating``). Otherwise 0.
        tabulated: For each call that was replaced by a table, its symbolic result and its
            arguments.
        undefined_steps: Some of the steps at which a tabulated function has raised an error.
    """

    def __init__(self, most_operations: float = 1e6, most_runs: int = _MOST_BRANCHES) -> None:
        self.most_operations = most_operations
        self.most_runs = most_runs
        self.abstract = False
        self.operations = 0
        self.nodes: dict[tuple[object, ...], Node] = {}
        # The outcome of each condition in the current run of the model, by the node's index.
        self._answers: dict[int, bool] = {}
        # The conditions that the current run has assumed true, whose false side is still to be run.
        self._new_conditions: list[Node] = []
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
        """Whether operations must keep their exact meaning, including for NaN and ties.

        This holds while a user's function is traced for evaluation. It is false while this
        package's own formulas are traced, so that simplifications such as 0·x = 0 apply to them.
        """
        return self._exploring and not self.abstract

    def node(self, op: str, args: tuple[Any, ...], varies: bool, boolean: bool = False) -> Node:
        """Return the node for ``op(*args)``, and add it to the graph if it is new."""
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
        """Return the symbol for input number ``index``.

        ``varies`` says that the input differs between paths, and ``active`` that the gradient with
        respect to it is wanted.
        """
        node = self.node("input", (index,), varies)
        node.active |= active
        return node

    def table(self, values: ArrayLike) -> np.ndarray:
        """Return the values as a flat array. Equal values give the same array object, unless there
        are too many values to compare."""
        values = np.asarray(values, float)
        values = values if values.ndim == 1 else values.ravel()
        return values if len(values) > 2**20 else self._tables.setdefault(values.tobytes(), values)

    def read(self, address: Address) -> Node:
        """Return a symbol for the table entry at ``address``, and remember that address."""
        table, offset, place = address
        index = place if offset is None else apply("add", offset, float(place))
        node = self.node("take", (table, index), offset is not None and offset.varies)
        self.addresses[node.index] = address
        return node

    def clock(self) -> Array:
        """Return input 0, the time or step number, which is the same for all paths."""
        return cast(Array, self.input(0, varies=False))

    def call(self, callee: int, args: Iterable[Scalar], count: int) -> list[Node]:
        """Return symbols for the ``count`` results of the untraced function number ``callee``.

        A trace with such a call cannot be compiled. It can only be run by ``python.as_function``.
        """
        result = self.node("call", (callee, *args), True)
        return [self.node("item", (result, n), True) for n in range(count)]

    def decide(self, condition: Node) -> bool:
        """Return the outcome of a symbolic condition in the current run of the model.

        A new condition is taken to be true, and :meth:`explore` later runs its false side.
        """
        if not self._exploring:
            raise UntraceableError("it branches on the state outside the model")
        if condition.index not in self._answers:
            self._answers[condition.index] = True
            self._new_conditions.append(condition)
        return self._answers[condition.index]

    @contextlib.contextmanager
    def attempt(self, may_branch: bool) -> Iterator[None]:
        """Return a context that forgets the branches taken within it if an error is raised.

        Unless ``may_branch`` is set, branching on a new condition is itself an error.
        """
        answers = dict(self._answers)
        condition_count = len(self._new_conditions)
        try:
            yield
            if len(self._new_conditions) > condition_count and not may_branch:
                raise UntraceableError("a library branches on the time")
        except Exception:
            self._answers = answers
            del self._new_conditions[condition_count:]
            raise

    def explore(
        self, function: Callable[[], Result], merge: Callable[..., Result]
    ) -> Result | None:
        """Run ``function`` once for each of its branches, and return the merged result.

        ``merge(test, yes, no)`` joins the results for the two outcomes of a test. The result of a
        branch is None if the model rejects its input there, with an assertion or a ValueError.
        """
        runs = 0

        def branch(answers: dict[int, bool]) -> Result | None:
            nonlocal runs
            runs += 1
            self._answers, self._new_conditions = dict(answers), []
            try:
                result = function()
            except (AssertionError, ValueError) as error:
                if not (self._answers and is_refusal(error)):
                    raise
                result = None
            conditions = self._new_conditions
            if runs + len(conditions) > self.most_runs:
                raise TooLargeError("it has too many branches. Write them with where()")
            # This run took all its new conditions to be true. Make each false in turn, from the
            # last to the first, while the earlier ones stay true.
            for n in reversed(range(len(conditions))):
                earlier = {condition.index: True for condition in conditions[:n]}
                result = merge(
                    conditions[n], result, branch(answers | earlier | {conditions[n].index: False})
                )
            return result

        # A nested exploration starts from the outcomes that the enclosing run has already chosen.
        is_nested = self._exploring
        outer = self._exploring, self._answers, self._new_conditions
        token = EXPLORED.set(self)
        self._exploring = True
        try:
            return branch(self._answers if is_nested else {})
        finally:
            self._exploring, self._answers, self._new_conditions = outer
            EXPLORED.reset(token)


class Node:
    """A symbol: the result of one scalar operation in a trace.

    The module ``operators`` gives this class the operators and methods of a NumPy scalar.

    Attributes:
        index: The position in the graph. A node's arguments have smaller indices than the node.
        op: The name of the operation.
        args: The arguments of the operation: nodes, known numbers or tables.
        boolean: Whether the value is a boolean.
        varies: Whether the value differs between paths.
        is_of_time: Whether the value depends on the time and is the same for all paths.
        active: Whether a gradient passes through the node.
        finite: Whether the value is finite for all finite inputs, unless it overflows.
        whole: Whether the value would have an integer type in the user's code.
        python: Whether the value would be a Python number rather than a NumPy scalar in the user's
            code. None if that depends on the branch taken.
        base: The node that is stored in the graph, for which ``whole`` and ``python`` are False.
            :meth:`held_as` makes copies of it that differ only in these two attributes.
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
        self.finite = boolean or (op in _FINITE_OPS and all(map(is_finite, args)))
        self.active: bool = (op in ("take", "product") and args[0] is graph.trained) or (
            op in _DIFFERENTIABLE_OPS and any(isinstance(arg, Node) and arg.active for arg in args)
        )
        self.base = self
        self.whole = False
        self.python: bool | None = False

    def held_as(self, whole: bool, python: bool | None) -> Node:
        """Return a symbol for the same value, with these ``whole`` and ``python`` attributes."""
        if not whole and python is False:
            return self.base
        retyped = copy.copy(self)
        retyped.whole, retyped.python = whole, python
        return retyped

    def __bool__(self) -> bool:
        if len(self.graph._new_conditions) > _MOST_BRANCHES:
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
"""A symbol, or a known number or boolean."""


def is_refusal(error: Exception) -> bool:
    """Return whether the error comes from a ``raise`` or ``assert`` in the model itself.

    Such an error means that the model rejects its input. Other errors, including any from NumPy or
    SciPy, may be caused by a symbol being used in place of a number.
    """
    traceback = error.__traceback__
    while traceback is not None and traceback.tb_next is not None:
        traceback = traceback.tb_next
    if traceback is None or traceback.tb_frame.f_globals.get("__name__", "").startswith(
        ("numpy", "scipy")
    ):
        return False
    return dis.opname[traceback.tb_frame.f_code.co_code[traceback.tb_lasti]] == "RAISE_VARARGS"


def ancestors(
    results: Iterable[Node], known: Callable[[Node], bool] = lambda _: False
) -> list[Node]:
    """Return the results and all nodes that they depend on, each after its arguments.

    Nodes for which ``known`` is true are left out, and their arguments are not followed.
    """
    visited: dict[int, Node] = {}
    pending = list(results)
    while pending:
        node = pending.pop()
        if node.index not in visited and not known(node):
            visited[node.index] = node
            pending += [arg for arg in node.args if isinstance(arg, Node)]
    return [visited[index] for index in sorted(visited)]


def is_finite(x: Node | float) -> bool:
    return x.finite if isinstance(x, Node) else math.isfinite(x)


def apply(op: str, *args: Scalar) -> Scalar:
    """Return the node for the primitive ``op``, or its value if no argument is a symbol."""
    nodes = [arg for arg in args if isinstance(arg, Node)]
    if not nodes:
        return in_numpy(op)(*args).item()
    boolean = PRIMITIVES[op].result == "truth" or (op == "where" and all(map(is_boolean, args)))
    return nodes[0].graph.node(op, args, any(node.varies for node in nodes), boolean)


def in_single_if_of_time(x: Scalar) -> Scalar:
    """Round ``x`` to float32 if it depends on the time alone, and otherwise return it unchanged."""
    needs_rounding = isinstance(x, Node) and x.is_of_time and not x.boolean and x.op != TO_SINGLE
    return apply(TO_SINGLE, cast(Node, x).base) if needs_rounding else x


def detached(x: Scalar) -> Scalar:
    """Return a symbol with the value of ``x`` through which no gradient passes."""
    return x.graph.node("detach", (x.base,), x.varies) if isinstance(x, Node) and x.active else x


def unknown(name: str, *args: object) -> Node:
    """Return a node for an unspecified continuous function of the symbols among ``args``.

    Only an abstract trace allows this. Otherwise the error says that ``name`` cannot be compiled.
    """
    nodes = tuple(arg for arg in args if isinstance(arg, Node))
    if not nodes or not nodes[0].graph.abstract:
        raise unsupported_call(name)
    graph = nodes[0].graph
    # The first argument is a serial number, which keeps different unknown functions apart.
    return graph.node(UNKNOWN, (len(graph.nodes), *nodes), any(node.varies for node in nodes))


def is_boolean(x: object) -> bool:
    return x.boolean if isinstance(x, Node) else isinstance(x, (bool, np.bool_))


def number(x: Scalar) -> Scalar:
    """Return ``x`` as a float, or as a symbol for a float. A boolean becomes 0 or 1."""
    if not isinstance(x, Node):
        return float(x)
    return apply("where", x.base, 1.0, 0.0) if x.boolean else x.base


def truth(x: Scalar) -> Scalar:
    """Return ``bool(x)``, as a symbol if ``x`` is one."""
    if not isinstance(x, Node):
        return bool(x)
    return x.base if x.boolean else apply("logical_not", apply("equal", x.base, 0.0))
