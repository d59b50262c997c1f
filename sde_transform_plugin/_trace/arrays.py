"""Arrays of symbolic scalars that NumPy code cannot tell from its own."""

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
from .graph import Graph, Node, Scalar, no_form
from .indexing import entries, has_symbolic_index, put
from .kinds import UFUNCS, cast, held, is_whole, kind_of
from .scalars import spacing_of

_JUMPING = {"modf", "divmod", "frexp", "spacing", "nextafter", "round", "_round", "gammasgn"}
_JUMPING |= {"left_shift", "right_shift", "gcd", "lcm"}
_COUNTING = ("add", "multiply")
"""Their reductions take truth values for integers."""
_DENSE = 64
"""A smaller matrix is multiplied out."""

LIBRARY: dict[str, Callable[..., Any]] = {}
"""What stands in for each of NumPy's functions, and gets that as its first argument."""


@dataclass
class _Abstraction:
    """An operation on more than ``most`` values is traced once for all. They are counted."""

    most: int
    values: int = 0


_abstraction: contextvars.ContextVar[_Abstraction | None] = contextvars.ContextVar("", default=None)


@contextlib.contextmanager
def abstractly(nodes: Graph, d: int) -> Iterator[_Abstraction]:
    """Trace only what shows the switches of a model with ``d`` coordinates."""
    nodes.abstract, state = True, _Abstraction(max(100, d))
    token = _abstraction.set(state)
    try:
        yield state
    finally:
        _abstraction.reset(token)


def is_abstract() -> bool:
    return _abstraction.get() is not None


def _is_large(size: int) -> bool:
    state = _abstraction.get()
    if state is None or size <= state.most:
        return False
    state.values += size
    return True


def _summary(*arrays: object) -> Node | None:
    """One node that depends on all that ``arrays`` hold; None if they hold plain numbers only."""
    parts = (bare(x).ravel().tolist() for x in arrays if is_symbolic(x))
    distinct = {key: x for part in parts for key, x in zip(map(id, part), part, strict=True)}
    nodes = [each for each in distinct.values() if isinstance(each, Node)]
    if len(nodes) == len(distinct) == 1:
        return nodes[0]
    return graph.unknown("", *nodes) if nodes else None


def _filled(shape: tuple[int, ...], value: object) -> Array:
    return _wrapped(np.broadcast_to(bare(value), shape).copy())


def _plain(value: object) -> np.ndarray:
    return np.array(bare(value).tolist()) if is_symbolic(value) else np.asarray(value)


def is_symbolic(*values: object) -> bool:
    return any(isinstance(value, (Node, Traced)) for value in values)


def bare(value: object) -> np.ndarray:
    """``value`` as a plain array of objects."""
    if isinstance(value, Node):
        holder = np.empty((), object)
        holder[()] = value
        return holder
    if isinstance(value, (list, tuple)) and value:
        return np.stack([bare(item) for item in value])
    return np.asarray(value).astype(object, copy=False)


def traced(value: object) -> Traced:
    """``value`` as a :class:`Traced` array."""
    return bare(value).view(Traced)


def elementwise(function: Callable[..., Scalar], *args: object) -> Array:
    if _abstraction.get() is not None:
        shape = np.broadcast_shapes(*(getattr(x, "shape", None) or np.shape(bare(x)) for x in args))
        if _is_large(math.prod(shape)) and any(
            summaries := [[x] if (x := _summary(arg)) is not None else [] for arg in args]
        ):
            # Any number will do for an array of them, but for 0 and 1, which simplify.
            value = function(
                *(
                    node[0] if node else 0.75 if bare(arg).ndim else arg
                    for node, arg in zip(summaries, args, strict=True)
                )
            )
            return _filled(
                shape,
                graph.unknown("", value) if any(value is x[0] for x in summaries if x) else value,
            )
    with np.errstate(all="ignore"):
        return _wrapped(np.frompyfunc(function, len(args), 1)(*map(bare, args)))


def merged(test: Any, yes: Any, no: Any) -> Any:
    """The results of two branches as one; NaN for a branch that refused its input."""
    if yes is None and no is None:
        return None
    if isinstance(yes if yes is not None else no, tuple):
        count = len(yes or no)
        pairs = zip(yes or [None] * count, no or [None] * count, strict=True)
        return tuple(merged(test, *pair) for pair in pairs)
    return traced(np.where(test, np.nan if yes is None else yes, np.nan if no is None else no))


def as_kind(values: object, kind: str) -> Array:
    """``values`` as truth values, integers or floats."""
    if is_abstract() and kind == "f" and kind_of(bare(values).flat) == "f":
        return _wrapped(bare(values))
    return elementwise(lambda x: cast(x, kind), values)


def promoted(result: Any) -> Any:
    """The arrays in a result with one kind for all their entries, as NumPy's have."""
    if isinstance(result, (list, tuple)):
        return type(result)(map(promoted, result))
    if not (isinstance(result, np.ndarray) and result.dtype == object):
        return _wrapped(result)
    kind, most = kind_of(result.flat), getattr(_abstraction.get(), "most", math.inf)
    if result.size > most or all(type(x) is float or _is_plain(x, kind) for x in result.flat):
        return _wrapped(result)  # a view stays one
    return as_kind(result, kind)


def _is_plain(x: Scalar, kind: str) -> bool:
    if isinstance(x, Node) and x.python is not False:
        return False
    return kind == "b" or (not graph.is_boolean(x) and is_whole(x) == (kind == "i"))


def unbound(value: object) -> Any:
    """Arguments with plain arrays of objects, on which NumPy's own code runs."""
    if type(value) is list or type(value) is tuple:
        return type(value)(map(unbound, value))
    return bare(value) if is_symbolic(value) else value


def first_node(value: object) -> Node | None:
    if isinstance(value, (list, tuple)):
        return next((node for node in map(first_node, value) if node is not None), None)
    if isinstance(value, np.ndarray) and value.dtype == object:
        return next((entry for entry in value.flat if isinstance(entry, Node)), None)
    return value if isinstance(value, Node) else None


def _wrapped(result: Any) -> Any:
    if isinstance(result, (list, tuple)):
        return type(result)(map(_wrapped, result))
    if isinstance(result, np.ndarray) and result.dtype == object:
        return result.view(Traced) if result.ndim else _wrapped(result[()])
    return held(result, is_whole(result)) if type(result) in (bool, int, float) else result


def array_ufunc(_: object, ufunc: np.ufunc, method: str, *inputs: object, **options: Any) -> Any:
    out, name = options.pop("out", None), ufunc.__name__
    if method == "outer":
        first, second = (traced(x) if is_symbolic(x) else np.asarray(x) for x in inputs)
        method, inputs = "__call__", (first.reshape(first.shape + (1,) * second.ndim), second)
    if options.get("dtype") in (None, object, bool if name.startswith("logical") else None):
        options.pop("dtype", None)
    if options.pop("where", True) is not True or name in _JUMPING:
        raise no_form(name if name in _JUMPING else f"{name} with where=")
    if all(first_node(each) is None for each in inputs):
        result = getattr(ufunc, method)(*map(_plain, inputs), **options)
        result = traced(result) if isinstance(result, np.ndarray) else result
    elif unusual := options.keys() - {"axis", "keepdims"}:
        raise no_form(f"{name} with {unusual.pop()}=")
    elif ufunc is np.matmul:
        result = combined(np.matmul, inputs, {})
    elif method == "__call__":
        result = elementwise(UFUNCS.get(name, functools.partial(graph.unknown, name)), *inputs)
    elif name in UFUNCS and method in ("reduce", "accumulate"):
        result = _reduced(ufunc, method, traced(inputs[0]), options)
    else:
        raise no_form(f"{name}.{method}")
    if out is None or out[0] is None:
        return result
    out[0][...] = result
    return out[0]


def _reduced(ufunc: np.ufunc, method: str, values: np.ndarray, options: dict[str, Any]) -> Array:
    name, axis = ufunc.__name__, options.get("axis", 0)
    if method == "reduce" and _is_large(values.size // 2):
        shape = ufunc.reduce(np.zeros(values.shape, bool), **options).shape
        return _filled(shape, graph.unknown("", _summary(values)))
    if name.startswith("logical") or (name in _COUNTING and kind_of(values.flat) == "b"):
        values = bare(as_kind(values, "i" if name in _COUNTING else "b"))
    scalar, table = np.frompyfunc(UFUNCS[name], 2, 1), bare(values)
    if method == "accumulate":
        return _wrapped(scalar.accumulate(table, axis))
    axes = tuple(range(table.ndim)) if axis is None else tuple(np.atleast_1d(axis).tolist())
    for each in axes:
        table = scalar.reduce(table, each, keepdims=True)
    return _wrapped(table if options.get("keepdims") else table.squeeze(axes))


def combined(
    function: Callable[..., Any],
    args: Sequence[Any],
    kwargs: dict[str, object],
    smooth: bool = False,
) -> Array:
    """A continuous function that mixes the entries of arrays, such as a matrix product.

    One that is only ``smooth`` has no compiled form.
    """
    arrays = [x for x in args if isinstance(x, np.ndarray)]
    if smooth and not is_abstract():
        raise no_form(function.__name__)
    large = _is_large(max((x.size for x in arrays), default=0)) or smooth
    if large and (summary := _summary(*arrays)) is not None:
        stand_ins = (
            np.random.default_rng(0).random(x.shape) if is_symbolic(x) else x for x in args
        )
        return _filled(np.shape(function(*stand_ins, **kwargs)), graph.unknown("", summary))
    if function in (np.matmul, np.dot) and not kwargs and (dense := _product(*args)) is not None:
        return dense
    operands = [x for x in args if not isinstance(x, (str, int))]
    truths = all(kind_of(bare(x).flat) == "b" for x in operands)
    numbers = (
        x if isinstance(x, (str, int)) else bare(as_kind(x, "i") if truths else x) for x in args
    )
    result = promoted(function(*numbers, **kwargs))
    return as_kind(result, "b") if truths else result


def _product(left: object, right: object) -> Array | None:
    """A product with a large, dense matrix that lies in a table, as one operation a vector."""
    left, right = bare(left), bare(right)
    for matrix, vectors, on_left in ((left, right, True), (right.T, left, False)):
        node = first_node(vectors)
        if (
            matrix.ndim != 2
            or matrix.size < _DENSE
            or node is None
            or vectors.ndim > 2 + (not on_left)
        ):
            continue
        vectors, (m, n), nodes = vectors.T if on_left else vectors, matrix.shape, node.graph
        if vectors.shape[-1:] != (n,) or kind_of(vectors.flat) == kind_of(matrix.flat) != "f":
            continue
        if first_node(matrix) is None and np.count_nonzero(matrix) > matrix.size / 8:
            layout = nodes.table(matrix), 0, m, n, n, 1
        elif (spaced := spacing_of(matrix)) and spaced[0].offset is None:
            layout = spaced[0].table, spaced[0].place, m, n, *spaced[1]  # type: ignore[assignment]
        else:
            continue
        products = (
            nodes.node("product", (*layout, *map(graph.number, row)), True)
            for row in vectors.reshape(-1, n)
        )
        items = [[nodes.node("item", (each, k), True) for k in range(m)] for each in products]
        result = bare(items).reshape(*vectors.shape[:-1], m)
        return _wrapped(result.T if on_left else result)
    return None


def array_function(
    _: object,
    function: Callable[..., object],
    types: object,
    args: tuple[object, ...],
    kwargs: dict[str, object],
) -> Any:
    if function.__name__ in LIBRARY:
        try:
            return LIBRARY[function.__name__](function, *args, **kwargs)
        except TypeError as error:
            raise no_form(f"{function.__name__} with these arguments") from error
    if first_node(list(args)) is not None and not is_abstract():
        raise no_form(function.__name__)
    return _wrapped(function(*unbound(args), **kwargs))


class Traced(np.ndarray):
    """An array whose entries are nodes or known numbers. ``operators`` gives it more methods."""

    __array_ufunc__ = array_ufunc
    __array_function__ = array_function  # type: ignore[assignment]

    def __getitem__(self, key: Any) -> Any:
        if has_symbolic_index(key):
            return _wrapped(entries(self, key))
        found = super().__getitem__(_decided(key))
        return found if isinstance(found, np.ndarray) else _wrapped(found)

    def __setitem__(self, key: Any, value: object) -> None:
        value = as_kind(value, kind_of(self.flat))
        if has_symbolic_index(key):
            return put(bare(self), key, bare(value))
        masks = is_symbolic(key) and np.shape(key) == self.shape and kind_of(bare(key).flat) == "b"
        if masks and np.ndim(value) == 0:
            key, value = ..., np.where(key, value, self)
        super().__setitem__(_decided(key), bare(value)[()])

    def __eq__(self, other: Any) -> Any:
        return np.equal(self, other)

    def __ne__(self, other: Any) -> Any:
        return np.not_equal(self, other)


def _decided(key: Any) -> Any:
    """A symbolic mask picks entries by branching on each."""
    if isinstance(key, Traced) and key.dtype == object:
        return bare(key).astype(bool if all(map(graph.is_boolean, key.flat)) else int)
    return key
