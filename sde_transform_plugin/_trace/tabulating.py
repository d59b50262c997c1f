"""Replacing a function of the time alone by a table of its values, if it cannot be traced.

To be compiled, a model is traced: it is run on symbols that record its operations. Some code cannot
take symbols, such as SciPy's ``interp1d`` when a model uses it to read a forcing term. But a solve
with fixed steps calls such a function at times that are known beforehand. So the function is
evaluated at all those times, and the compiled code looks up the value by the step number, which is
the graph's input 0 (its *clock*).
"""

from __future__ import annotations

import contextlib
import operator
import types
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import is_tensor
from .._copying import ATOMS, PACKAGES, Copier, Namespace, is_library
from .arrays import is_symbolic, traced
from .graph import Graph, Node, Scalar, UntraceableError, ancestors
from .kinds import held
from .scalars import less, look_up
from .tape import Tape

_MOST_ENTRIES = 2**26
"""The most entries in one table, which is 512 MiB of float64."""
_CHECKED_STEPS = 16
"""A vectorised call on all times is trusted if it agrees with single calls at this many steps."""
_OPAQUE_LIBRARIES = ("scipy", "pandas")
"""The libraries whose classes and objects are wrapped, as well as their functions."""
_NOT_WRAPPED = frozenset(("torch", "torchsde", "builtins", "math", *PACKAGES))

Function = Callable[..., object]


class TabulatingCopier(Copier):
    """Makes copies of a model in which each function is wrapped in a :class:`_Tabulating`."""

    def __init__(self, *args: Any) -> None:
        self._wrapped: dict[int, object] = {}
        self._originals: dict[int, object] = {}
        super().__init__(*args)

    def __call__(self, value: Any) -> Any:
        if id(value) not in self._wrapped:
            duplicate = super().__call__(value)
            if isinstance(value, ATOMS) and not callable(value):
                return duplicate
            self._kept.append(value)
            self._originals[id(duplicate)] = value
            self._wrapped[id(value)] = self._wrap(value, duplicate)
        return self._wrapped[id(value)]

    def original_of(self, value: object) -> object:
        """Return the user's object of which ``value`` is a copy or a wrapper, or else ``value``."""
        if isinstance(value, _Tabulating):
            return value.original
        return self._originals.get(id(value), value)

    def _wrap(self, value: object, duplicate: object) -> object:
        """Return the ``duplicate`` of a ``value``, wrapped if its calls may need a table."""
        library = _library_of(value)
        if library in _NOT_WRAPPED:
            return duplicate
        if isinstance(value, types.ModuleType):
            return (
                Namespace(value, lambda _, member: self(member))
                if duplicate is value
                else duplicate
            )
        is_function = isinstance(value, (types.FunctionType, np.ufunc)) or (
            duplicate is value and callable(value) and not isinstance(value, type)
        )
        if is_function or library in _OPAQUE_LIBRARIES:
            return _Tabulating(duplicate, value, self)
        return duplicate


def _library_of(value: object) -> str:
    """Return the top-level package that defines a module, class, function or object's class."""
    if isinstance(value, types.ModuleType):
        module = value.__name__
    elif isinstance(value, (type, types.FunctionType, types.BuiltinFunctionType, types.MethodType)):
        module = getattr(value, "__module__", None) or "builtins"
    else:
        module = type(value).__module__
    return module.partition(".")[0]


class _Tabulating:
    """Wraps the copy (``duplicate``) of a function, or of an object from SciPy or pandas.

    A call on symbols is first passed to the copy. If that fails, and the symbols depend on the time
    alone, the ``original`` is tabulated instead.
    """

    def __init__(self, duplicate: Any, original: Any, copier: TabulatingCopier) -> None:
        self.duplicate = duplicate
        self.original = original
        self._copier = copier
        self._is_library = is_library(_library_of(original)) or not hasattr(original, "__code__")

    def copied_by(self, copier: Copier) -> _Tabulating:
        return _Tabulating(copier(self.duplicate), self.original, self._copier)

    def __getattr__(self, name: str) -> object:
        if name.startswith("__") and name != "__name__":
            raise AttributeError(name)
        return self._wrapped_if_opaque(getattr(self.duplicate, name), also_functions=True)

    def __getitem__(self, key: object) -> object:
        return _Tabulating(operator.getitem, operator.getitem, self._copier)(self, key)

    def __call__(self, *args: Any, **kwargs: Any) -> object:
        # Library code needs arrays, not tensors. While a torch model is traced, calling numpy() on
        # a tensor that depends on the time alone returns an array of symbols.
        if self._is_library:
            args = tuple(x.numpy() if is_tensor(x) and not x.requires_grad else x for x in args)
            args = tuple(x.duplicate if isinstance(x, _Tabulating) else x for x in args)
        nodes = _symbols_in([*args, *kwargs.values()])
        if not (nodes and nodes[0].graph.tabulated_steps and _depend_on_the_time_alone(nodes)):
            return self._wrapped_if_opaque(self.duplicate(*args, **kwargs))
        graph = nodes[0].graph
        # Try to trace the call. Library code is not allowed to branch on the time, because a search
        # in its data, such as an interpolation makes, would need one branch for each entry.
        with contextlib.suppress(Exception), graph.attempt(may_branch=not self._is_library):
            return self.duplicate(*args, **kwargs)
        names = list(kwargs)
        values = map(self._copier.original_of, (*args, *kwargs.values()))
        return _tabulated(graph, self.original, list(values), names)

    def _wrapped_if_opaque(self, value: object, also_functions: bool = False) -> object:
        is_function = also_functions and callable(value)
        if is_function or _library_of(value) in _OPAQUE_LIBRARIES:
            return _Tabulating(value, value, self._copier)
        return value


def _symbols_in(values: list[object]) -> list[Node]:
    symbolic = (value for value in values if is_symbolic(value))
    return [entry for value in symbolic for entry in traced(value).flat if isinstance(entry, Node)]


def _depend_on_the_time_alone(nodes: list[Node]) -> bool:
    """Return whether the symbols depend neither on the state nor on a parameter whose value may
    differ in a later run of the same compiled code."""
    graph = nodes[0].graph
    arguments = (arg for node in ancestors(nodes) for arg in node.args)
    reads_parameters = any(arg is graph.trained or arg is graph.given for arg in arguments)
    return not (reads_parameters or any(node.varies for node in nodes))


def _tabulated(
    graph: Graph, function: Function, arguments: list[object], names: list[str]
) -> object:
    """Return symbols that read the result of a call from a table, which is built on first use.

    The last ``len(names)`` of the ``arguments`` are passed as keywords with those names.
    """
    # An argument is identified by its symbols, or by its own id if it has none.
    identities = [[*map(id, _symbols_in([x]))] or [id(x)] for x in arguments]
    owner = getattr(function, "__self__", None), getattr(function, "__func__", function)
    key = *map(id, owner), *names, *map(tuple, identities)
    if key not in graph.tabulated:
        table = _StepEvaluator(graph, function, arguments, names).table()
        # Storing the owner and the arguments keeps them alive, so their ids cannot be reused.
        graph.tabulated[key] = _read(graph, *table), (owner, arguments)
    result = graph.tabulated[key][0]
    return result.copy() if isinstance(result, np.ndarray) else result


class _StepEvaluator:
    """Calls a copy of a function with the values that its symbolic arguments have at each step.

    Attributes:
        step_values: Maps the index of each symbolic argument to its values (steps + 1, *shape).
    """

    def __init__(
        self, graph: Graph, function: Function, arguments: list[object], names: list[str]
    ) -> None:
        self.graph = graph
        self.names = names
        self.copier = Copier()
        self.function = self.copier(function)
        self.arguments = list(map(self.copier, arguments))
        self.count = graph.tabulated_steps + 1  # The end of the last step is included.
        symbolic = {k: traced(x) for k, x in enumerate(arguments) if is_symbolic(x)}
        self.step_values = {k: self._at_each_step(x) for k, x in symbolic.items()}

    def _at_each_step(self, symbols: np.ndarray) -> np.ndarray:
        clock: np.ndarray = np.arange(float(self.count))
        values = Tape.of(list(symbols.flat)).evaluate([clock], self.count)
        return values.T.reshape(self.count, *symbols.shape)

    def at(self, step: int | slice) -> object:
        """Return the function's result at one step, or from one vectorised call on a slice of
        steps."""
        arguments = list(self.arguments)
        for k, values in self.step_values.items():
            symbol, value = arguments[k], values[step]
            if isinstance(symbol, Node):
                value = value.astype(bool if symbol.boolean else int if symbol.whole else float)
                value = value.item() if symbol.python and not value.ndim else value
            arguments[k] = value
        first_named = len(arguments) - len(self.names)
        named = dict(zip(self.names, arguments[first_named:], strict=True))
        return self.function(*arguments[:first_named], **named)

    def table(self) -> tuple[np.ndarray, object]:
        """Return the table (steps + 1, *shape) of results, and one result as an example of their
        type. The table holds NaN at the steps where the function raises an error."""
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            checked = self._results(np.linspace(0, self.count - 1, _CHECKED_STEPS).astype(int))
            if not checked:
                raise UntraceableError("a function of the time fails on the times of the steps")
            example = next(iter(checked.values()))
            if self.count * np.asarray(example).size > _MOST_ENTRIES:
                raise UntraceableError("a function of the time has too many values for a table")
            table = self._all_at_once(checked)
            if table is None:
                results = self._results(np.arange(self.count))
                table = np.full((self.count, *np.asarray(example).shape), np.nan)
                table[list(results)] = list(results.values())
                # The model is later run at some failed steps, to raise its own error if it really
                # calls the function there.
                failed = set(range(self.count - 1)) - set(results)
                self.graph.undefined_steps.update(_ends_of_runs(failed))
        if self.copier.changes() or self.copier.has_drawn():
            raise UntraceableError("a function of the time changes the model or draws numbers")
        return table, example

    def _results(self, steps: np.ndarray) -> dict[int, object]:
        """Return the function's result for each of the ``steps`` at which it succeeds.

        Failures are skipped, because the model may never call the function at those times.
        """
        results = {}
        for step in steps.tolist():
            try:
                results[step] = result = self.at(step)
            except (ArithmeticError, LookupError, ValueError):
                continue
            if is_tensor(result) or np.asarray(result).dtype.kind not in "biuf":
                raise UntraceableError(
                    "a function of the time returns something other than numbers"
                )
        return results

    def _all_at_once(self, checked: dict[int, object]) -> np.ndarray | None:
        """Return the table from one call on all times, or None if that call fails or disagrees with
        the ``checked`` results. Most of SciPy accepts an array of times, which is far faster."""
        expected = np.array(list(checked.values()), float)
        with contextlib.suppress(Exception):  # The function may reject an array with any error.
            values = np.asarray(self.at(slice(None)), float)
            for table in (values, np.moveaxis(values, -1, 0)):
                fits = table.shape == (self.count, *expected.shape[1:])
                if fits and np.allclose(table[list(checked)], expected, rtol=1e-14, atol=0):
                    return table
        return None


def _ends_of_runs(steps: set[int]) -> list[int]:
    """Return the first and the last step of each run of consecutive steps."""
    return [n for n in steps if not (n - 1 in steps and n + 1 in steps)]


def _read(graph: Graph, table: np.ndarray, example: object) -> object:
    """Return symbols that read the table's row for the current step, typed like the ``example``."""
    kind = np.asarray(example).dtype.kind
    clock = graph.input(0, varies=False)

    def entry(column: np.ndarray) -> Scalar:
        value = look_up(np.ascontiguousarray(column), clock)
        if kind == "b":
            return less(0.5, value)
        return held(value, kind != "f", type(example) in (int, float))

    entries = [entry(column) for column in table.reshape(len(table), -1).T]
    return entries[0] if np.isscalar(example) else traced(entries).reshape(table.shape[1:])
