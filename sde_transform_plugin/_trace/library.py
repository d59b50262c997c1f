"""Versions of NumPy's array functions that work on arrays of symbols.

When a model is traced (run on symbols to record its operations), NumPy hands each call such as
``np.clip`` or ``np.sort`` to ``arrays.array_function``, which looks it up in ``LIBRARY``. This
module fills that table. A model that applies an unlisted function to symbols cannot be compiled.
Ufuncs are handled separately, in ``scalars``.

The functions keep NumPy's argument names. Several have a special case for an *abstract* trace,
which is never evaluated, and only serves to find the comparisons at which a model may jump. The
*kind* of an array is "b", "i" or "f", for booleans, integers or floats.
"""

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
    bare_arguments,
    combined,
    elementwise,
    first_node,
    is_abstract,
    promoted,
    traced,
)
from .graph import Node, Scalar, UntraceableError, detached, is_finite, unknown
from .indexing import index_of_minimum, sorted_by_keys
from .kinds import held, kind_of, selected

_REARRANGING = """
    concatenate stack hstack vstack column_stack block append insert delete split array_split hsplit
    reshape ravel transpose swapaxes moveaxis squeeze expand_dims broadcast_to broadcast_arrays
    atleast_1d atleast_2d roll flip fliplr flipud tile repeat diag diagonal tril triu copy pad
    meshgrid real shape ndim size
"""
"""Functions that only move entries or report a shape. NumPy's own code runs on the symbols."""
_ARITHMETIC = "trace cross cumprod polyval outer kron"
"""Functions whose NumPy code works on symbols, once the arguments have a common kind."""
_MIXING = "dot einsum tensordot inner vdot"
"""Sums of products, which are traced by ``arrays.combined``."""
_ABSTRACT_ONLY = "solve det convolve fft ifft rfft irfft"
"""Continuous functions that an abstract trace accepts, but that cannot be compiled."""
# Functions that are forwarded to an array method, with the name of that method.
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
    **kwargs: Any,
) -> Array:
    low, high = kwargs.pop("min", a_min), kwargs.pop("max", a_max)
    values = values if low is None else np.maximum(values, low)
    if high is None and out is None:
        return values
    return np.minimum(values, math.inf if high is None else high, out=out, **kwargs)


def rounded(x: Array, decimals: int = 0) -> Array:
    is_already_rounded = decimals >= 0 and kind_of(bare(x).flat) != "f"
    return x if is_already_rounded else np.rint(x * 10.0**decimals) / 10.0**decimals


def look_up(index: Array, table: ArrayLike) -> Array:
    """Return ``table[index]`` for indices that are known to be in range."""
    return elementwise(functools.partial(scalars.look_up, _flat_table(table)), index)


def _flat_table(table: ArrayLike) -> np.ndarray:
    return np.asarray(table, float) if first_node(table) is None else bare(table)


def is_active(values: Array) -> bool:
    """Return whether a gradient passes through any of the values."""
    return any(isinstance(x, Node) and x.active for x in bare(values).flat)


def cut_off(values: Array) -> Array:
    """Return the same values, detached so that no gradient passes through them."""
    return elementwise(detached, values) if is_active(values) else values


def _searchsorted(a: Array, v: Array, side: str = "left") -> Array:
    edges = _flat_table(a)
    if edges.ndim != 1 or (edges.dtype != object and not (np.diff(edges) >= 0).all()):
        raise UntraceableError("it searches edges that are no increasing list. Sort them")
    return elementwise(lambda x: held(scalars.count_below(edges, x, side), True), v)


def _interp(x: Array, xp: ArrayLike, fp: ArrayLike) -> Array:
    knots, values = np.asarray(xp, float), np.asarray(fp, float)
    if not (np.diff(knots) > 0).all():
        raise UntraceableError("it interpolates between points that do not increase. Sort them")
    if is_abstract() and any(isinstance(entry, Node) and entry.varies for entry in bare(x).flat):
        return elementwise(functools.partial(unknown, "interp"), x)
    x = clip(traced(x), knots[0], knots[-1])
    piece = _searchsorted(knots[1:-1], x)
    slope = look_up(piece, np.diff(values) / np.diff(knots))
    return look_up(piece, values[:-1]) + slope * (x - look_up(piece, knots[:-1]))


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
    high = largest if posinf is None else posinf
    low = -largest if neginf is None else neginf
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
    """Return the inverse of matrices (..., d, d).

    In a user's model, only a 2 × 2 matrix is supported, by its closed form. This package's own
    formulas use Gauss–Jordan elimination without pivoting, which is safe because they invert
    Jacobians that are close to the identity.
    """
    node = first_node(matrix)
    d = matrix.shape[-1]
    if is_abstract():
        return combined(np.linalg.inv, (matrix,), {}, abstract_only=True)
    if node is not None and node.graph.exact:  # The caller is the user's code.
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
    """Return the sum divided by n − ``ddof``, where n is the number of terms."""
    total = traced(as_kind(a, "f")).sum(axis, keepdims=keepdims)
    return total / (np.size(a) // np.size(total) - ddof)


def _variance(a: Array, axis: int | None = None, ddof: int = 0, keepdims: bool = False) -> Array:
    return _mean((a - _mean(a, axis, True)) ** 2, axis, keepdims, ddof)


def _diff(a: Array, *args: Any, **kwargs: Any) -> Array:
    if kind_of(bare(a).flat) == "b":
        raise UntraceableError("it takes differences of truth values. Convert them to floats")
    return _rearranging(np.diff, a, *args, **kwargs)


def _map_along(
    a: Array, axis: int | None, function: Callable[[list[Scalar]], object]
) -> np.ndarray:
    """Apply ``function`` to each one-dimensional slice along ``axis``. If the function returns a
    list, that list becomes the last axis of the result."""
    lines = bare(a).ravel() if axis is None else np.moveaxis(bare(a), axis, -1)
    results = bare([bare(function(list(line))) for line in lines.reshape(-1, lines.shape[-1])])
    return results.reshape(lines.shape[:-1] + results.shape[1:])


def _sort_keys(a: Array, nan: float) -> Array:
    """Return finite keys for sorting, with NaN replaced by ``nan`` so that it ranks as in NumPy."""
    a = as_kind(a, "f")
    return a if is_abstract() or all(map(is_finite, bare(a).flat)) else _nan_to_num(a, nan)


def argmin(a: Array, axis: int | None = None, keepdims: bool = False) -> Array:
    if is_abstract():
        # NumPy's own code branches on each comparison, which reveals each plane aᵢ = aⱼ at which
        # the result jumps. The same holds for argmax and the sorting functions below.
        return np.argmin(bare(a), axis, keepdims=keepdims)
    indices = _map_along(_sort_keys(a, -math.inf), axis, index_of_minimum)
    if keepdims:
        indices = np.expand_dims(indices, tuple(range(np.ndim(a))) if axis is None else axis)
    return promoted(indices)


def argmax(a: Array, axis: int | None = None, keepdims: bool = False) -> Array:
    if is_abstract():
        return np.argmax(bare(a), axis, keepdims=keepdims)
    return argmin(np.negative(as_kind(a, "f")), axis, keepdims)


def argsort(a: Array, axis: int = -1, kind: str | None = None) -> Array:
    if is_abstract():
        return np.argsort(bare(a), axis)
    indices = _map_along(
        _sort_keys(a, math.inf), axis, lambda x: list(sorted_by_keys(x, list(range(len(x)))))
    )
    return promoted(np.moveaxis(indices, -1, axis))


def sort(a: Array, axis: int = -1, kind: str | None = None) -> Array:
    if is_abstract():
        return traced(np.take_along_axis(bare(a), np.asarray(argsort(a, axis)), axis))

    def in_order(line: list[Scalar]) -> list[Scalar]:
        return list(sorted_by_keys(list(bare(_sort_keys(traced(line), math.inf))), line))

    return traced(np.moveaxis(_map_along(a, axis, in_order), -1, axis))


def _median(a: Array, axis: int | None = None) -> Array:
    lines = np.ravel(a) if axis is None else np.moveaxis(traced(a), axis, -1)
    ordered = sort(as_kind(lines, "f"))
    n = lines.shape[-1]
    middle = (ordered[..., (n - 1) // 2] + ordered[..., n // 2]) / 2
    return np.where(np.isnan(ordered[..., -1]), math.nan, middle)


def along_axis(shape: tuple[int, ...], indices: Array, axis: int) -> tuple[Array, ...]:
    """Return the index expression that ``take_along_axis`` applies to an array of this shape."""
    grid = np.indices(shape, sparse=True)
    return tuple(indices if k == axis % len(shape) else x for k, x in enumerate(grid))


def _take(a: Array, indices: Array, axis: int | None = None) -> Array:
    key = (
        np.asarray(bare_arguments(indices), int) if first_node(indices) is None else traced(indices)
    )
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
    keeps_kind = dtype is None or np.dtype(dtype) == object
    return traced(
        as_kind(values, kind_of(bare(a).flat)) if keeps_kind else astype(values, dtype)
    ).copy()


def _rearranging(function: Callable[..., Array], *args: Any, **kwargs: Any) -> Array:
    """Run NumPy's own ``function`` on plain object arrays of the symbols."""
    return promoted(
        function(*bare_arguments(args), **{k: bare_arguments(x) for k, x in kwargs.items()})
    )


def _arithmetic(function: Callable[..., Array], *args: Any, **kwargs: Any) -> Array:
    """Run NumPy's own ``function`` after converting its array arguments to a common kind."""
    arrays = [x for x in args if isinstance(x, (np.ndarray, list))]
    if function in (np.outer, np.kron) and all(kind_of(bare(x).flat) == "b" for x in arrays):
        return as_kind(_rearranging(function, *args, **kwargs), "b")
    kind = "f" if any(kind_of(bare(x).flat) == "f" for x in args) else "i"
    numbers = (as_kind(x, kind) if any(x is array for array in arrays) else x for x in args)
    return as_kind(_rearranging(function, *numbers, **kwargs), kind)


def _mixing(function: Callable[..., Array], *args: Any, **kwargs: Any) -> Array:
    return combined(
        function, args, kwargs, abstract_only=function.__name__ in _ABSTRACT_ONLY.split()
    )


def _method(function: Callable[..., Array], a: Array, *args: Any, **kwargs: Any) -> Array:
    return getattr(traced(a), _METHODS[function.__name__])(*args, **kwargs)


_REIMPLEMENTED: dict[str, Callable[..., Array]] = {
    "where": lambda condition, x, y: elementwise(selected, condition, x, y),
    **dict.fromkeys(("round", "round_", "around"), rounded),
    **dict.fromkeys(("zeros_like", "empty_like"), lambda a, *x, **k: full_like(a, 0, *x, **k)),
    "ones_like": lambda a, *args, **kwargs: full_like(a, 1, *args, **kwargs),
    "digitize": lambda x, bins, right=False: _searchsorted(bins, x, "left" if right else "right"),
    "count_nonzero": lambda a, **kwargs: traced(as_kind(a, "b")).sum(**kwargs),
    **dict.fromkeys(("mean", "average"), lambda a, axis=None, **kwargs: _mean(a, axis, **kwargs)),
    "var": lambda a, axis=None, **kwargs: _variance(a, axis, **kwargs),
    "std": lambda a, axis=None, **kwargs: np.sqrt(_variance(a, axis, **kwargs)),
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
    **{function.__name__: function for function in (clip, astype, sort, full_like)},
    "argmax": argmax,
    "argmin": argmin,
    "argsort": argsort,
}
# Each entry of LIBRARY receives NumPy's original function first, which these functions ignore.
LIBRARY |= {
    name: lambda _, *args, f=function, **kwargs: f(*args, **kwargs)
    for name, function in _REIMPLEMENTED.items()
}
LIBRARY |= dict.fromkeys(_REARRANGING.split(), _rearranging)
LIBRARY |= dict.fromkeys(_ARITHMETIC.split(), _arithmetic)
LIBRARY |= dict.fromkeys((_MIXING + " " + _ABSTRACT_ONLY).split(), _mixing)
LIBRARY |= dict.fromkeys(_METHODS, _method)
