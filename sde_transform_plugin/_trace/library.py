"""NumPy's functions of arrays, for symbolic ones. A function that is not here is not compiled."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._types import Array, Real
from . import scalars
from .arrays import (
    LIBRARY,
    as_kind,
    bare,
    combined,
    elementwise,
    first_node,
    is_abstract,
    promoted,
    traced,
    unbound,
)
from .graph import Node, Scalar, UntraceableError, detached, is_finite, unknown
from .indexing import least, ranked
from .kinds import held, kind_of, selected

_REARRANGING = """
    concatenate stack hstack vstack column_stack block append insert delete split array_split hsplit
    reshape ravel transpose swapaxes moveaxis squeeze expand_dims broadcast_to broadcast_arrays
    atleast_1d atleast_2d roll flip fliplr flipud tile repeat diag diagonal tril triu copy pad
    meshgrid real shape ndim size
"""
_ARITHMETIC = "trace cross cumprod polyval outer kron"
_MIXING = "dot einsum tensordot inner vdot"
_SMOOTH = "solve det convolve fft ifft rfft irfft"
_METHODS = {name: name for name in ("sum", "prod", "max", "min", "any", "all", "cumsum")}
_METHODS |= {"amax": "max", "amin": "min"}


def astype(values: Array, dtype: DTypeLike | None, **_: object) -> Array:
    kind, size = np.dtype(dtype).kind, np.dtype(dtype).itemsize
    narrow = kind == "u" or (kind != "b" and size < 4)
    if kind not in "biufO" or (narrow and kind_of(bare(values).flat) != "b"):
        raise UntraceableError(f"it casts to {np.dtype(dtype)}. Use float or int")
    return as_kind(values, {"u": "i", "O": "f"}.get(kind, kind))


def clip(
    values: Array,
    a_min: Real | None = None,
    a_max: Real | None = None,
    out: Any = None,
    **named: Any,
) -> Array:
    low, high = named.pop("min", a_min), named.pop("max", a_max)
    values = values if low is None else np.maximum(values, low)
    if high is None and out is None:
        return values
    return np.minimum(values, math.inf if high is None else high, out=out, **named)


def rounded(x: Array, decimals: int = 0) -> Array:
    whole = decimals >= 0 and kind_of(bare(x).flat) != "f"
    return x if whole else np.rint(x * 10.0**decimals) / 10.0**decimals


def look_up(index: Array, table: ArrayLike) -> Array:
    """``table[index]`` for indices that are known to be in range."""
    return elementwise(functools.partial(scalars.look_up, _flat_table(table)), index)


def _flat_table(table: ArrayLike) -> np.ndarray:
    return np.asarray(table, float) if first_node(table) is None else bare(table)


def is_active(values: Array) -> bool:
    """Whether a gradient passes through any."""
    return any(isinstance(x, Node) and x.active for x in bare(values).flat)


def cut_off(values: Array) -> Array:
    """The same, with no gradient."""
    return elementwise(detached, values) if is_active(values) else values


def _searchsorted(a: Array, v: Array, side: str = "left") -> Array:
    edges = _flat_table(a)
    if edges.ndim != 1 or (edges.dtype != object and not (np.diff(edges) >= 0).all()):
        raise UntraceableError("it searches edges that are no increasing list. Sort them")
    return elementwise(lambda x: held(scalars.count_below(edges, x, side), True), v)


def _interp(x: Array, xp: ArrayLike, fp: ArrayLike) -> Array:
    nodes, values = np.asarray(xp, float), np.asarray(fp, float)
    if not (np.diff(nodes) > 0).all():
        raise UntraceableError("it interpolates between points that do not increase. Sort them")
    if is_abstract() and any(isinstance(each, Node) and each.varies for each in bare(x).flat):
        return elementwise(functools.partial(unknown, "interp"), x)
    x = clip(traced(x), nodes[0], nodes[-1])
    piece = _searchsorted(nodes[1:-1], x)
    slope = look_up(piece, np.diff(values) / np.diff(nodes))
    return look_up(piece, values[:-1]) + slope * (x - look_up(piece, nodes[:-1]))


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Array:
    for test, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = elementwise(selected, test, choice, default)
    return default


def _isclose(a: Array, b: Array, rtol: float = 1e-5, atol: float = 1e-8) -> Array:
    a, b = as_kind(a, "f"), as_kind(b, "f")
    return (np.less_equal(abs(a - b), atol + rtol * abs(b)) & np.isfinite(b)) | np.equal(a, b)


def _nan_to_num(
    x: Array, nan: float = 0.0, posinf: float | None = None, neginf: float | None = None
) -> Array:
    largest = np.finfo(float).max
    high, low = largest if posinf is None else posinf, -largest if neginf is None else neginf
    tests = np.isnan(x), np.equal(x, math.inf), np.equal(x, -math.inf)
    return x if kind_of(bare(x).flat) != "f" else _select(tests, (nan, high, low), x)


def _norm(
    x: Array, ord: float | None = None, axis: int | None = None, keepdims: bool = False
) -> Array:
    x = traced(as_kind(x, "f"))
    if ord is not None and (
        isinstance(axis, tuple) or (axis is None and x.ndim > 1) or not ord > 0
    ):
        raise UntraceableError(f"it takes the norm of order {ord}. Write it out with sums")
    if ord == np.inf:
        return abs(x).max(axis, keepdims=keepdims)
    terms = x * x if ord in (None, 2) else abs(x) ** ord
    return terms.sum(axis, keepdims=keepdims) ** (1 / (ord or 2))


def _inverse(matrix: Array) -> Array:
    """Gauss–Jordan without pivoting, which suits the Jacobians here: they are near the identity."""
    node, d = first_node(matrix), matrix.shape[-1]
    if is_abstract():
        return combined(np.linalg.inv, (matrix,), {}, smooth=True)
    if node is not None and node.graph.exact:
        if matrix.shape != (2, 2):
            raise UntraceableError("it inverts a matrix of the state. Write the inverse out")
        (a, b), (c, e) = as_kind(matrix, "f")
        return traced([[e, -b], [-c, a]]) / (a * e - b * c)
    rows = np.concatenate([matrix, traced(np.broadcast_to(np.eye(d), matrix.shape))], -1)
    for k in range(d):
        pivot = rows[..., k : k + 1, :] / rows[..., k : k + 1, k : k + 1]
        rows = rows - rows[..., k : k + 1] * pivot
        rows[..., k : k + 1, :] = pivot
    return rows[..., d:]


def _mean(a: Array, axis: int | None = None, keepdims: bool = False, ddof: int = 0) -> Array:
    total = traced(as_kind(a, "f")).sum(axis, keepdims=keepdims)
    return total / (np.size(a) // np.size(total) - ddof)


def _variance(a: Array, axis: int | None = None, ddof: int = 0, keepdims: bool = False) -> Array:
    return _mean((a - _mean(a, axis, True)) ** 2, axis, keepdims, ddof)


def _diff(a: Array, *args: Any, **named: Any) -> Array:
    if kind_of(bare(a).flat) == "b":
        raise UntraceableError("it takes differences of truth values. Convert them to floats")
    return _rearranging(np.diff, a, *args, **named)


def _along(a: Array, axis: int | None, function: Callable[[list[Scalar]], object]) -> np.ndarray:
    """``function`` of each line along an axis, which becomes the last."""
    lines = bare(a).ravel() if axis is None else np.moveaxis(bare(a), axis, -1)
    results = bare([bare(function(list(line))) for line in lines.reshape(-1, lines.shape[-1])])
    return results.reshape(lines.shape[:-1] + results.shape[1:])


def _keys(a: Array, nan: float) -> Array:
    """With NaN in the place that NumPy gives it."""
    a = as_kind(a, "f")
    return a if is_abstract() or all(map(is_finite, bare(a).flat)) else _nan_to_num(a, nan)


def argmin(a: Array, axis: int | None = None, keepdims: bool = False) -> Array:
    if is_abstract():  # branching on each comparison shows the switches as planes
        return np.argmin(bare(a), axis, keepdims=keepdims)
    found = _along(_keys(a, -math.inf), axis, least)
    if keepdims:
        found = np.expand_dims(found, tuple(range(np.ndim(a))) if axis is None else axis)
    return promoted(found)


def argmax(a: Array, axis: int | None = None, keepdims: bool = False) -> Array:
    if is_abstract():
        return np.argmax(bare(a), axis, keepdims=keepdims)
    return argmin(np.negative(as_kind(a, "f")), axis, keepdims)


def argsort(a: Array, axis: int = -1, kind: str | None = None) -> Array:
    if is_abstract():
        return np.argsort(bare(a), axis)
    found = _along(_keys(a, math.inf), axis, lambda x: list(ranked(x, list(range(len(x))))))
    return promoted(np.moveaxis(found, -1, axis))


def sort(a: Array, axis: int = -1, kind: str | None = None) -> Array:
    if is_abstract():
        return traced(np.take_along_axis(bare(a), np.asarray(argsort(a, axis)), axis))

    def in_order(line: list[Scalar]) -> list[Scalar]:
        return list(ranked(list(bare(_keys(traced(line), math.inf))), line))

    return traced(np.moveaxis(_along(a, axis, in_order), -1, axis))


def _median(a: Array, axis: int | None = None) -> Array:
    lines = np.ravel(a) if axis is None else np.moveaxis(traced(a), axis, -1)
    ordered, n = sort(as_kind(lines, "f")), lines.shape[-1]
    middle = (ordered[..., (n - 1) // 2] + ordered[..., n // 2]) / 2
    return np.where(np.isnan(ordered[..., -1]), math.nan, middle)


def along_axis(shape: tuple[int, ...], indices: Array, axis: int) -> tuple[Array, ...]:
    """The key with which ``take_along_axis`` indexes an array of that shape."""
    grid = np.indices(shape, sparse=True)
    return tuple(indices if k == axis % len(shape) else x for k, x in enumerate(grid))


def _take(a: Array, indices: Array, axis: int | None = None) -> Array:
    key = np.asarray(unbound(indices), int) if first_node(indices) is None else traced(indices)
    return (
        traced(a).ravel()[key]
        if axis is None
        else traced(a)[(slice(None),) * (axis % np.ndim(a)) + (key,)]
    )


def full_like(
    a: Array,
    fill_value: ArrayLike,
    dtype: DTypeLike | None = None,
    shape: tuple[int, ...] | None = None,
) -> Array:
    values = traced(np.broadcast_to(bare(fill_value), np.shape(a) if shape is None else shape))
    kept = dtype is None or np.dtype(dtype) == object
    return traced(as_kind(values, kind_of(bare(a).flat)) if kept else astype(values, dtype)).copy()


def _rearranging(function: Callable[..., Array], *args: Any, **named: Any) -> Array:
    return promoted(function(*unbound(args), **{k: unbound(x) for k, x in named.items()}))


def _arithmetic(function: Callable[..., Array], *args: Any, **named: Any) -> Array:
    arrays = [x for x in args if isinstance(x, (np.ndarray, list))]
    if function in (np.outer, np.kron) and all(kind_of(bare(x).flat) == "b" for x in arrays):
        return as_kind(_rearranging(function, *args, **named), "b")
    kind = "f" if any(kind_of(bare(x).flat) == "f" for x in args) else "i"
    numbers = (as_kind(x, kind) if any(x is each for each in arrays) else x for x in args)
    return as_kind(_rearranging(function, *numbers, **named), kind)


def _mixing(function: Callable[..., Array], *args: Any, **named: Any) -> Array:
    return combined(function, args, named, smooth=function.__name__ in _SMOOTH.split())


def _method(function: Callable[..., Array], a: Array, *args: Any, **named: Any) -> Array:
    return getattr(traced(a), _METHODS[function.__name__])(*args, **named)


_RESTATED: dict[str, Callable[..., Array]] = {
    "where": lambda condition, x, y: elementwise(selected, condition, x, y),
    **dict.fromkeys(("round", "round_", "around"), rounded),
    **dict.fromkeys(("zeros_like", "empty_like"), lambda a, *x, **k: full_like(a, 0, *x, **k)),
    "ones_like": lambda a, *args, **named: full_like(a, 1, *args, **named),
    "digitize": lambda x, bins, right=False: _searchsorted(bins, x, "left" if right else "right"),
    "count_nonzero": lambda a, **named: traced(as_kind(a, "b")).sum(**named),
    **dict.fromkeys(("mean", "average"), lambda a, axis=None, **named: _mean(a, axis, **named)),
    "var": lambda a, axis=None, **named: _variance(a, axis, **named),
    "std": lambda a, axis=None, **named: np.sqrt(_variance(a, axis, **named)),
    "isclose": _isclose,
    "nan_to_num": _nan_to_num,
    "searchsorted": _searchsorted,
    "interp": _interp,
    "select": _select,
    "norm": _norm,
    "inv": _inverse,
    "diff": _diff,
    "median": _median,
    "take": _take,
    "take_along_axis": lambda a, indices, axis=-1: traced(a)[along_axis(a.shape, indices, axis)],
    "fill_diagonal": lambda a, value: a.__setitem__(np.diag_indices(min(a.shape), a.ndim), value),
    **{each.__name__: each for each in (clip, astype, sort, full_like)},
    "argmax": argmax,
    "argmin": argmin,
    "argsort": argsort,
}
LIBRARY |= {name: lambda _, *x, f=each, **k: f(*x, **k) for name, each in _RESTATED.items()}
LIBRARY |= dict.fromkeys(_REARRANGING.split(), _rearranging)
LIBRARY |= dict.fromkeys(_ARITHMETIC.split(), _arithmetic)
LIBRARY |= dict.fromkeys((_MIXING + " " + _SMOOTH).split(), _mixing)
LIBRARY |= dict.fromkeys(_METHODS, _method)
