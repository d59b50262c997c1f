"""Arrays of symbolic scalars that NumPy code cannot tell from its own."""

from __future__ import annotations

import contextlib
import contextvars
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import graph
from .graph import FUNCTIONS, Graph, Node, UntraceableError

_JUMPING = ("modf", "divmod", "frexp", "spacing", "nextafter", "round", "_round", "gammasgn")


_MIXING = (
    "dot",
    "einsum",
    "tensordot",
    "solve",
    "inv",
    "det",
    "convolve",
    "fft",
    "ifft",
    "rfft",
    "irfft",
)


@dataclass
class _Sketching:
    """An operation on more than ``most`` values is traced once for all. They are counted."""

    most: int
    values: int = 0


_sketching: contextvars.ContextVar[_Sketching | None] = contextvars.ContextVar("", default=None)


@contextlib.contextmanager
def sketching(nodes: Graph, d: int) -> Iterator[_Sketching]:
    """Trace only what shows the switches of a model with ``d`` coordinates."""
    nodes.sketch, state = True, _Sketching(max(100, d))
    token = _sketching.set(state)
    try:
        yield state
    finally:
        _sketching.reset(token)


def _is_large(size: int) -> bool:
    state = _sketching.get()
    if state is None or size <= state.most:
        return False
    state.values += size
    return True


def _summary(*arrays: Any) -> Any:
    """One node that depends on all that ``arrays`` hold; None if they hold plain numbers only."""
    entries = (bare(x).ravel().tolist() for x in arrays if is_symbolic(x))
    distinct = {key: x for part in entries for key, x in zip(map(id, part), part, strict=True)}
    nodes = [each for each in distinct.values() if isinstance(each, Node)]
    if len(nodes) == len(distinct) == 1:
        return nodes[0]
    return graph.unknown("", *nodes) if nodes else None


def _filled(shape: tuple[int, ...], value: Any) -> Any:
    return _wrapped(np.broadcast_to(bare(value), shape).copy())


def _plain(value: Any) -> Any:
    return np.array(bare(value).tolist()) if is_symbolic(value) else np.asarray(value)


def is_symbolic(*values: Any) -> bool:
    return any(isinstance(value, (Node, Traced)) for value in values)


def bare(value: Any) -> Any:
    """``value`` as a plain array of objects."""
    if isinstance(value, Node):
        holder = np.empty((), object)
        holder[()] = value
        return holder
    if isinstance(value, (list, tuple)) and value:
        return np.stack([bare(item) for item in value])
    return np.asarray(value).astype(object, copy=False)


def traced(value: Any) -> Any:
    """``value`` as a :class:`Traced` array."""
    return bare(value).view(Traced)


def elementwise(function: Callable[..., Any], *args: Any) -> Any:
    if _sketching.get() is not None:
        shape = np.broadcast_shapes(*(getattr(x, "shape", None) or np.shape(bare(x)) for x in args))
        if _is_large(math.prod(shape)) and any(
            summaries := [[x] if (x := _summary(arg)) is not None else [] for arg in args]
        ):
            # Any number will do for an array of them, but for 0 and 1, which simplify.
            value = function(
                *(
                    node[0] if node else 0.75 if np.ndim(arg) else arg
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


def _wrapped(result: Any) -> Any:
    if isinstance(result, (list, tuple)):
        return type(result)(map(_wrapped, result))
    if isinstance(result, np.ndarray) and result.dtype == object:
        return result.view(Traced) if result.ndim else result[()]
    return result


def _array_ufunc(_: Any, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
    out = options.pop("out", None)
    name = ufunc.__name__
    if method == "outer":
        first, second = (traced(x) if is_symbolic(x) else np.asarray(x) for x in inputs)
        method, inputs = "__call__", (first.reshape(first.shape + (1,) * second.ndim), second)
    if ufunc is np.matmul:
        result = _combined(np.matmul, inputs, {})
    elif options.get("where", True) is not True or name in _JUMPING:
        raise UntraceableError(f"it calls {name}, which has no compiled form here")
    elif not any(map(_holds_nodes, inputs)):
        result = getattr(ufunc, method)(*map(_plain, inputs), **options)
        result = traced(result) if isinstance(result, np.ndarray) else result
    elif method == "__call__":
        result = elementwise(FUNCTIONS.get(name, functools.partial(graph.unknown, name)), *inputs)
    elif name not in FUNCTIONS:
        raise UntraceableError(f"it calls {name}, which has no compiled form here")
    elif method == "reduce" and _is_large(inputs[0].size // 2):
        options.pop("dtype", None)
        shape = ufunc.reduce(np.zeros(inputs[0].shape, bool), **options).shape
        result = _filled(shape, graph.unknown("", _summary(inputs[0])))
    elif method in ("reduce", "accumulate"):
        values = bare(elementwise(graph.number, inputs[0]) if ufunc is np.add else inputs[0])
        scalar, axis = np.frompyfunc(FUNCTIONS[ufunc.__name__], 2, 1), options.get("axis", 0)
        values, axis = (values.ravel(), 0) if axis is None else (values, axis)
        kept = {"keepdims": True} if options.get("keepdims") else {}
        result = _wrapped(getattr(scalar, method)(values, axis, **kept))
    else:
        raise UntraceableError(f"it calls {ufunc.__name__}.{method}")
    if out is None or out[0] is None:
        return result
    out[0][...] = result
    return out[0]


def _holds_nodes(value: Any) -> bool:
    if isinstance(value, (list, tuple)):
        return any(map(_holds_nodes, value))
    if isinstance(value, np.ndarray) and value.dtype == object:
        return any(isinstance(entry, Node) for entry in value.flat)
    return isinstance(value, Node)


def _combined(function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
    """A continuous function that mixes the entries of arrays, such as a matrix product."""
    arrays = [x for x in args if isinstance(x, np.ndarray)]
    exact = function in (np.matmul, np.dot, np.einsum, np.tensordot)
    large = _is_large(max((x.size for x in arrays), default=0)) or (not exact and _sketching.get())
    if large and (summary := _summary(*arrays)) is not None:
        stand_ins = (
            np.random.default_rng(0).random(x.shape) if is_symbolic(x) else x for x in args
        )
        return _filled(np.shape(function(*stand_ins, **kwargs)), graph.unknown("", summary))
    return _wrapped(
        function(*(x if isinstance(x, (str, int)) else bare(x) for x in args), **kwargs)
    )


def _array_function(_: Any, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
    if function.__name__ in _MIXING and (_sketching.get() or function.__name__ not in _SPECIAL):
        return _combined(function, args, kwargs)
    if function.__name__ in _SPECIAL:
        return _SPECIAL[function.__name__](*args, **kwargs)

    def plain(value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(plain, value))
        return bare(value) if is_symbolic(value) else value

    if function.__name__ in ("sum", "prod", "max", "min", "amax", "amin", "any", "all", "cumsum"):
        name = {"amax": "max", "amin": "min"}.get(function.__name__, function.__name__)
        return getattr(traced(args[0]), name)(*args[1:], **kwargs)
    return _wrapped(function(*plain(args), **kwargs))


def _astype(values: Any, dtype: Any, **_: Any) -> Any:
    whole = FUNCTIONS["trunc"]
    cast = {"b": graph.truth, "i": whole, "u": whole}.get(np.dtype(dtype).kind, graph.number)
    return elementwise(cast, values)


def _clip(values: Any, low: Any = None, high: Any = None, **bounds: Any) -> Any:
    low = bounds.get("min", bounds.get("a_min", low))
    high = bounds.get("max", bounds.get("a_max", high))
    values = values if low is None else np.maximum(values, low)
    return values if high is None else np.minimum(values, high)


def _round(x: Any, decimals: int = 0) -> Any:
    return np.rint(x * 10.0**decimals) / 10.0**decimals


def _look_up(index: Any, table: Any) -> Any:
    return elementwise(functools.partial(graph.look_up, np.asarray(table, float)), index)


def _searchsorted(edges: Any, values: Any, side: str = "left") -> Any:
    return elementwise(lambda x: graph.count_below(np.asarray(edges, float), x, side), values)


def _interp(x: Any, nodes: Any, values: Any) -> Any:
    nodes, values = np.asarray(nodes, float), np.asarray(values, float)
    if _sketching.get() and any(isinstance(each, Node) and each.varies for each in bare(x).flat):
        return elementwise(functools.partial(graph.unknown, "interp"), x)
    x = _clip(traced(x), nodes[0], nodes[-1])
    piece = _searchsorted(nodes[1:-1], x)
    slope = _look_up(piece, np.diff(values) / np.diff(nodes))
    return _look_up(piece, values[:-1]) + slope * (x - _look_up(piece, nodes[:-1]))


def _select(tests: Any, choices: Any, default: Any = 0) -> Any:
    for test, choice in reversed(list(zip(tests, choices, strict=True))):
        default = elementwise(graph.where, test, choice, default)
    return default


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    if ord == np.inf:
        return abs(x).max(axis, keepdims=keepdims)
    terms = x * x if ord in (None, 2) else abs(x) ** ord
    return terms.sum(axis, keepdims=keepdims) ** (1 / (ord or 2))


def _inverse(matrix: Any) -> Any:
    """Gauss–Jordan without pivoting, which suits the Jacobians here: they are near the identity."""
    d = matrix.shape[-1]
    rows = np.concatenate([matrix, traced(np.broadcast_to(np.eye(d), matrix.shape))], -1)
    for k in range(d):
        pivot = rows[..., k : k + 1, :] / rows[..., k : k + 1, k : k + 1]
        rows = rows - rows[..., k : k + 1] * pivot
        rows[..., k : k + 1, :] = pivot
    return rows[..., d:]


_SPECIAL: dict[str, Callable[..., Any]] = {
    "where": lambda *args: elementwise(graph.where, *args),
    **dict.fromkeys(("round", "round_", "around"), _round),
    "isclose": lambda a, b, rtol=1e-5, atol=1e-8: abs(a - b) <= atol + rtol * abs(b),
    "digitize": lambda x, bins, right=False: _searchsorted(bins, x, "left" if right else "right"),
    "clip": _clip,
    "searchsorted": _searchsorted,
    "interp": _interp,
    "select": _select,
    "norm": _norm,
    "inv": _inverse,
}


class Traced(np.ndarray):
    """An array whose entries are nodes or known numbers."""

    __array_ufunc__ = _array_ufunc
    __array_function__ = _array_function  # type: ignore[assignment]
    astype, clip, look_up = _astype, _clip, _look_up  # type: ignore[assignment]

    def dot(self, other: Any) -> Any:  # type: ignore[override]
        return np.dot(self, other)

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(_decided(key))

    def __setitem__(self, key: Any, value: Any) -> None:
        if is_symbolic(key) and np.ndim(value) == 0 and np.shape(key) == self.shape:
            key, value = ..., np.where(key, value, self)
        super().__setitem__(_decided(key), bare(value)[()])

    def __eq__(self, other: Any) -> Any:
        return np.equal(self, other)

    def __ne__(self, other: Any) -> Any:
        return np.not_equal(self, other)


def _decided(key: Any) -> Any:
    """A symbolic mask picks entries by branching on each."""
    if isinstance(key, Traced) and all(map(graph.is_boolean, key.flat)):
        return bare(key).astype(bool)
    return key


def _equip(cls: Any) -> None:
    """Give nodes the operators and methods of NumPy's scalars."""

    def binary(ufunc: Any, reflected: bool) -> Callable[[Any, Any], Any]:
        scalar = FUNCTIONS[ufunc.__name__]

        def method(self: Any, other: Any) -> Any:
            function = ufunc if isinstance(other, (np.ndarray, list, tuple)) else scalar
            return function(other, self) if reflected else function(self, other)

        return method

    arithmetic: dict[str, Any]
    arithmetic = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "truediv": np.divide}
    arithmetic |= {"floordiv": np.floor_divide, "mod": np.remainder, "pow": np.power}
    arithmetic |= {"and": np.logical_and, "or": np.logical_or, "xor": np.logical_xor}
    for name, ufunc in arithmetic.items():
        setattr(cls, f"__{name}__", binary(ufunc, False))
        setattr(cls, f"__r{name}__", binary(ufunc, True))
    order = {"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal}
    for name, ufunc in (order | {"eq": np.equal, "ne": np.not_equal}).items():
        setattr(cls, f"__{name}__", binary(ufunc, False))
    unary = {"neg": "negative", "pos": "positive", "abs": "absolute", "invert": "invert"}
    for name, function in (unary | {"floor": "floor", "ceil": "ceil"}).items():
        setattr(cls, f"__{name}__", lambda self, name=function: FUNCTIONS[name](self))
    cls.__array_ufunc__, cls.__array_function__ = _array_ufunc, _array_function
    cls.astype, cls.clip, cls.look_up = _astype, _clip, _look_up
    cls.item = cls.copy = cls.sum = cls.conjugate = lambda self: self
    cls.shape, cls.ndim, cls.size, cls.dtype = (), 0, 1, np.dtype(float)
    cls.__getitem__ = lambda self, key: traced(self)[key]
    cls.__iter__, cls.__round__ = None, _round
    cls.reshape = lambda self, *shape: traced(self).reshape(*shape)


_equip(Node)
