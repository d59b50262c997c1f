"""Arrays of symbols that behave like ordinary NumPy arrays in the user's model.

To trace a model is to run it on symbols (``Node``), which record the operations applied to them.
:class:`Traced` is an object array whose entries are symbols or known numbers. Through NumPy's
``__array_ufunc__`` and ``__array_function__`` hooks, it turns each array operation into scalar
operations on its entries. The *kind* of an array is "b", "i" or "f", for booleans, integers or
floats.

An *abstract* trace (see :func:`abstractly`) is never evaluated. It only has to show the switches,
such as comparisons and signs, at which the model may jump. To keep that cheap, an operation on a
large array is traced once, on a single symbol that summarises all the entries.
"""

from __future__ import annotations

import contextlib
import contextvars
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Array
from . import graph
from .graph import Graph, Node, Scalar, unsupported_call
from .indexing import entries, has_symbolic_index, put
from .kinds import UFUNCS, cast, held, is_whole, kind_of
from .scalars import spacing_of

# These ufuncs jump, so even an abstract trace cannot treat them as unknown continuous functions.
_UNSUPPORTED_DISCONTINUOUS = {
    "modf",
    "divmod",
    "frexp",
    "spacing",
    "nextafter",
    "round",
    "_round",
    "gammasgn",
}
_UNSUPPORTED_DISCONTINUOUS |= {"left_shift", "right_shift", "gcd", "lcm"}
_COUNTING = ("add", "multiply")
"""The ufuncs whose reductions convert booleans to integers."""
_SMALLEST_DENSE = 64
"""The fewest entries of a matrix whose product is kept as one operation. A product with a smaller
matrix is expanded into scalar multiplications and additions."""

LIBRARY: dict[str, Callable[..., Any]] = {}
"""The replacement for each supported NumPy function, by name; ``library`` fills this in. A
replacement receives the original function as its first argument."""


@dataclass
class _Abstraction:
    """The state of an abstract trace.

    Attributes:
        most: An operation on more entries than this is summarised, and not traced entry by entry.
        values: The total number of entries in the operations that were summarised so far.
    """

    most: int
    values: int = 0


_abstraction: contextvars.ContextVar[_Abstraction | None] = contextvars.ContextVar("", default=None)


@contextlib.contextmanager
def abstractly(nodes: Graph, d: int) -> Iterator[_Abstraction]:
    """Return a context in which the trace of a model with ``d`` coordinates is abstract."""
    nodes.abstract = True
    state = _Abstraction(max(100, d))
    token = _abstraction.set(state)
    try:
        yield state
    finally:
        _abstraction.reset(token)


def is_abstract() -> bool:
    return _abstraction.get() is not None


def _should_summarise(size: int) -> bool:
    """Return whether an operation on ``size`` entries is summarised, and if so count them."""
    state = _abstraction.get()
    if state is None or size <= state.most:
        return False
    state.values += size
    return True


def _summary(*arrays: object) -> Node | None:
    """Return one symbol that depends on all symbols in the ``arrays``, or None if there are none.

    Several symbols are joined by ``graph.unknown``, which stands for any continuous function. Its
    name is needed only for an error that an abstract trace never raises, so it is left empty.
    """
    parts = (bare(x).ravel().tolist() for x in arrays if is_symbolic(x))
    distinct = {key: x for part in parts for key, x in zip(map(id, part), part, strict=True)}
    nodes = [entry for entry in distinct.values() if isinstance(entry, Node)]
    if len(nodes) == len(distinct) == 1:
        return nodes[0]
    return graph.unknown("", *nodes) if nodes else None


def _filled(shape: tuple[int, ...], value: object) -> Array:
    return _wrapped(np.broadcast_to(bare(value), shape).copy())


def _numeric(value: object) -> np.ndarray:
    """Return a numeric array for a value that contains no symbols."""
    return np.array(bare(value).tolist()) if is_symbolic(value) else np.asarray(value)


def is_symbolic(*values: object) -> bool:
    """Return whether any value is a symbol or a :class:`Traced` array, whatever its entries."""
    return any(isinstance(value, (Node, Traced)) for value in values)


def bare(value: object) -> np.ndarray:
    """Return ``value`` as an ordinary object array, on which NumPy does not call our hooks."""
    if isinstance(value, Node):
        holder = np.empty((), object)
        holder[()] = value
        return holder
    if isinstance(value, (list, tuple)) and value:
        return np.stack([bare(item) for item in value])
    return np.asarray(value).astype(object, copy=False)


def traced(value: object) -> Traced:
    """Return ``value`` as a :class:`Traced` array."""
    return bare(value).view(Traced)


def elementwise(function: Callable[..., Scalar], *args: object) -> Array:
    """Apply a function of scalars to each entry of the broadcast arguments."""
    if is_abstract():
        shape = np.broadcast_shapes(*(getattr(x, "shape", None) or np.shape(bare(x)) for x in args))
        if _should_summarise(math.prod(shape)):
            summaries = [_summary(arg) for arg in args]
            if any(summary is not None for summary in summaries):
                return _filled(shape, _apply_to_summaries(function, args, summaries))
    with np.errstate(all="ignore"):
        return _wrapped(np.frompyfunc(function, len(args), 1)(*map(bare, args)))


def _apply_to_summaries(
    function: Callable[..., Scalar], args: Sequence[object], summaries: Sequence[Node | None]
) -> Scalar:
    """Apply ``function`` once, with each array argument replaced by a single scalar."""
    scalars: list[object] = []
    for arg, summary in zip(args, summaries, strict=True):
        if summary is not None:
            scalars.append(summary)
        elif bare(arg).ndim:
            # Any number can represent an array of numbers, except 0 and 1, which get simplified.
            scalars.append(0.75)
        else:
            scalars.append(arg)
    value = function(*scalars)
    is_unchanged = any(value is summary for summary in summaries if summary is not None)
    return graph.unknown("", value) if is_unchanged else value


def merged(test: Any, yes: Any, no: Any) -> Any:
    """Return ``where(test, yes, no)`` for the results of two branches, which may be tuples.

    A branch that rejected its input has the result None, which becomes NaN.
    """
    if yes is None and no is None:
        return None
    if isinstance(yes if yes is not None else no, tuple):
        count = len(yes or no)
        pairs = zip(yes or [None] * count, no or [None] * count, strict=True)
        return tuple(merged(test, *pair) for pair in pairs)
    return traced(np.where(test, np.nan if yes is None else yes, np.nan if no is None else no))


def as_kind(values: object, kind: str) -> Array:
    """Convert ``values`` to booleans ("b"), integers ("i") or floats ("f")."""
    if is_abstract() and kind == "f" and kind_of(bare(values).flat) == "f":
        return _wrapped(bare(values))
    return elementwise(lambda x: cast(x, kind), values)


def promoted(result: Any) -> Any:
    """Convert the entries of each array in ``result`` to a common kind, as NumPy would."""
    if isinstance(result, (list, tuple)):
        return type(result)(map(promoted, result))
    if not (isinstance(result, np.ndarray) and result.dtype == object):
        return _wrapped(result)
    kind = kind_of(result.flat)
    most = getattr(_abstraction.get(), "most", math.inf)
    if result.size > most or all(type(x) is float or _has_kind(x, kind) for x in result.flat):
        return _wrapped(result)  # Nothing is copied, so a view remains a view.
    return as_kind(result, kind)


def _has_kind(x: Scalar, kind: str) -> bool:
    """Return whether ``x`` can be an entry of an array of this kind without conversion."""
    # A symbol that may stand for a Python number must first become a NumPy scalar.
    if isinstance(x, Node) and x.python is not False:
        return False
    return kind == "b" or (not graph.is_boolean(x) and is_whole(x) == (kind == "i"))


def bare_arguments(value: object) -> Any:
    """Replace the symbolic values in nested lists and tuples by ordinary object arrays, so that
    NumPy's own implementation of a function runs on them."""
    if type(value) is list or type(value) is tuple:
        return type(value)(map(bare_arguments, value))
    return bare(value) if is_symbolic(value) else value


def first_node(value: object) -> Node | None:
    """Return the first symbol in an array or in nested lists and tuples, or None."""
    if isinstance(value, (list, tuple)):
        return next((node for node in map(first_node, value) if node is not None), None)
    if isinstance(value, np.ndarray) and value.dtype == object:
        return next((entry for entry in value.flat if isinstance(entry, Node)), None)
    return value if isinstance(value, Node) else None


def _wrapped(result: Any) -> Any:
    """Return a result in the form that the model expects: object arrays become :class:`Traced`, or
    scalars if they have no axes, and Python numbers become NumPy scalars."""
    if isinstance(result, (list, tuple)):
        return type(result)(map(_wrapped, result))
    if isinstance(result, np.ndarray) and result.dtype == object:
        return result.view(Traced) if result.ndim else _wrapped(result[()])
    return held(result, is_whole(result)) if type(result) in (bool, int, float) else result


def array_ufunc(_: object, ufunc: np.ufunc, method: str, *inputs: object, **options: Any) -> Any:
    """Trace a call of a ufunc. This is ``__array_ufunc__`` for symbols and arrays of symbols."""
    out = options.pop("out", None)
    name = ufunc.__name__
    if method == "outer":
        first, second = (traced(x) if is_symbolic(x) else np.asarray(x) for x in inputs)
        method = "__call__"
        inputs = (first.reshape(first.shape + (1,) * second.ndim), second)
    if options.get("dtype") in (None, object, bool if name.startswith("logical") else None):
        options.pop("dtype", None)
    if options.pop("where", True) is not True or name in _UNSUPPORTED_DISCONTINUOUS:
        raise unsupported_call(
            name if name in _UNSUPPORTED_DISCONTINUOUS else f"{name} with where="
        )
    if all(first_node(operand) is None for operand in inputs):
        result = getattr(ufunc, method)(*map(_numeric, inputs), **options)
        result = traced(result) if isinstance(result, np.ndarray) else result
    elif unsupported := options.keys() - {"axis", "keepdims"}:
        raise unsupported_call(f"{name} with {unsupported.pop()}=")
    elif ufunc is np.matmul:
        result = combined(np.matmul, inputs, {})
    elif method == "__call__":
        result = elementwise(UFUNCS.get(name, functools.partial(graph.unknown, name)), *inputs)
    elif name in UFUNCS and method in ("reduce", "accumulate"):
        result = _reduced(ufunc, method, traced(inputs[0]), options)
    else:
        raise unsupported_call(f"{name}.{method}")
    if out is None or out[0] is None:
        return result
    out[0][...] = result
    return out[0]


def _reduced(ufunc: np.ufunc, method: str, values: np.ndarray, options: dict[str, Any]) -> Array:
    """Trace ``ufunc.reduce`` or ``ufunc.accumulate``, as ``method`` says."""
    name = ufunc.__name__
    axis = options.get("axis", 0)
    if method == "reduce" and _should_summarise(values.size // 2):
        shape = ufunc.reduce(np.zeros(values.shape, bool), **options).shape
        return _filled(shape, graph.unknown("", _summary(values)))
    if name.startswith("logical") or (name in _COUNTING and kind_of(values.flat) == "b"):
        values = bare(as_kind(values, "i" if name in _COUNTING else "b"))
    object_ufunc = np.frompyfunc(UFUNCS[name], 2, 1)
    array = bare(values)
    if method == "accumulate":
        return _wrapped(object_ufunc.accumulate(array, axis))
    axes = tuple(range(array.ndim)) if axis is None else tuple(np.atleast_1d(axis).tolist())
    for reduced_axis in axes:
        array = object_ufunc.reduce(array, reduced_axis, keepdims=True)
    return _wrapped(array if options.get("keepdims") else array.squeeze(axes))


def combined(
    function: Callable[..., Any],
    args: Sequence[Any],
    kwargs: dict[str, object],
    abstract_only: bool = False,
) -> Array:
    """Trace a continuous function that mixes the entries of arrays, such as a matrix product.

    ``abstract_only`` marks a function that cannot be compiled, so that only an abstract trace
    accepts it.
    """
    arrays = [x for x in args if isinstance(x, np.ndarray)]
    if abstract_only and not is_abstract():
        raise unsupported_call(function.__name__)
    summarises = _should_summarise(max((x.size for x in arrays), default=0)) or abstract_only
    if summarises and (summary := _summary(*arrays)) is not None:
        # Call the function on arbitrary numbers, only to learn the shape of its result.
        stand_ins = (
            np.random.default_rng(0).random(x.shape) if is_symbolic(x) else x for x in args
        )
        return _filled(np.shape(function(*stand_ins, **kwargs)), graph.unknown("", summary))
    if (
        function in (np.matmul, np.dot)
        and not kwargs
        and (dense := _dense_product(*args)) is not None
    ):
        return dense
    operands = [x for x in args if not isinstance(x, (str, int))]
    all_boolean = all(kind_of(bare(x).flat) == "b" for x in operands)
    numbers = (
        x if isinstance(x, (str, int)) else bare(as_kind(x, "i") if all_boolean else x)
        for x in args
    )
    result = promoted(function(*numbers, **kwargs))
    return as_kind(result, "b") if all_boolean else result


def _dense_product(left: object, right: object) -> Array | None:
    """Trace ``left @ right`` as one "product" operation for each vector.

    Return None unless one factor is a large matrix that the compiled code can read from memory.
    """
    left, right = bare(left), bare(right)
    for matrix, vectors, on_left in ((left, right, True), (right.T, left, False)):
        node = first_node(vectors)
        if node is None or matrix.ndim != 2 or matrix.size < _SMALLEST_DENSE:
            continue
        if vectors.ndim > (2 if on_left else 3):
            continue
        if on_left:
            vectors = vectors.T  # The vectors now lie along the last axis in both cases.
        m, n = matrix.shape
        if vectors.shape[-1:] != (n,) or kind_of(vectors.flat) == kind_of(matrix.flat) != "f":
            continue
        nodes = node.graph
        layout = _matrix_layout(matrix, nodes)
        if layout is None:
            continue
        products = (
            nodes.node("product", (*layout, *map(graph.number, vector)), True)
            for vector in vectors.reshape(-1, n)
        )
        items = [[nodes.node("item", (product, k), True) for k in range(m)] for product in products]
        result = bare(items).reshape(*vectors.shape[:-1], m)
        return _wrapped(result.T if on_left else result)
    return None


def _matrix_layout(matrix: np.ndarray, nodes: Graph) -> tuple[object, ...] | None:
    """Return where a matrix lies in memory: (table, first index, m, n, row stride, column stride).

    Return None for a sparse matrix of numbers, and for symbols that are not read from one table.
    """
    m, n = matrix.shape
    if first_node(matrix) is None and np.count_nonzero(matrix) > matrix.size / 8:
        return nodes.table(matrix), 0, m, n, n, 1
    if spacing := spacing_of(matrix):
        address, strides = spacing
        if address.offset is None:
            return address.table, address.place, m, n, *strides
    return None


def array_function(
    _: object,
    function: Callable[..., object],
    types: object,
    args: tuple[object, ...],
    kwargs: dict[str, object],
) -> Any:
    """Trace a call of a NumPy function. This is ``__array_function__`` for symbols and arrays."""
    if function.__name__ in LIBRARY:
        try:
            return LIBRARY[function.__name__](function, *args, **kwargs)
        except TypeError as error:
            raise unsupported_call(f"{function.__name__} with these arguments") from error
    if first_node(list(args)) is not None and not is_abstract():
        raise unsupported_call(function.__name__)
    return _wrapped(function(*bare_arguments(args), **kwargs))


class Traced(np.ndarray):
    """An array whose entries are symbols or known numbers. ``operators`` adds more methods."""

    __array_ufunc__ = array_ufunc
    __array_function__ = array_function  # type: ignore[assignment]

    def __getitem__(self, key: Any) -> Any:
        if has_symbolic_index(key):
            return _wrapped(entries(self, key))
        result = super().__getitem__(_concrete_key(key))
        return result if isinstance(result, np.ndarray) else _wrapped(result)

    def __setitem__(self, key: Any, value: object) -> None:
        value = as_kind(value, kind_of(self.flat))
        if has_symbolic_index(key):
            return put(bare(self), key, bare(value))
        is_mask = (
            is_symbolic(key) and np.shape(key) == self.shape and kind_of(bare(key).flat) == "b"
        )
        if is_mask and np.ndim(value) == 0:
            key, value = ..., np.where(key, value, self)
        super().__setitem__(_concrete_key(key), bare(value)[()])

    def __eq__(self, other: Any) -> Any:
        return np.equal(self, other)

    def __ne__(self, other: Any) -> Any:
        return np.not_equal(self, other)


def _concrete_key(key: Any) -> Any:
    """Convert a :class:`Traced` index to booleans or integers. For a symbolic mask, this makes the
    trace branch on each entry."""
    if isinstance(key, Traced) and key.dtype == object:
        return bare(key).astype(bool if all(map(graph.is_boolean, key.flat)) else int)
    return key
