"""Torch's low-level (ATen) operations, rewritten for NumPy arrays of symbols.

While a torch model is traced for compilation, the module ``symbols`` intercepts each operation and
calls its rule in :data:`RULES`, with an array of symbols in place of each tensor. A rule takes the
ATen operation's arguments and returns the symbols of its result.

The trace may be differentiated later, so the rules also follow torch's conventions for gradients at
ties and kinks. ``is_active`` says whether a gradient passes through a value, and ``cut_off``
detaches a value.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sde_transform_plugin._interface import Array
from sde_transform_plugin._trace import (
    UFUNCS,
    UntraceableError,
    along_axis,
    argmax,
    argmin,
    argsort,
    bare,
    cut_off,
    elementwise,
    first_node,
    is_active,
    kind_of,
    put,
    sort,
    traced,
)

MOVES = {
    *("cat", "stack", "clone", "repeat", "flip", "roll", "diag_embed", "tril", "triu"),
    *("index", "index_select", "gather", "index_put", "select_backward", "slice_backward"),
}
"""Operations that only move entries. They need no rule unless their indices are symbols."""

_SAME_NAME_AS_UFUNC = (
    "exp log sqrt sin cos tan tanh sinh cosh floor ceil trunc log1p expm1 log2 log10 exp2 "
    "erf erfc logaddexp remainder fmod floor_divide copysign hypot signbit isnan isinf "
    "logical_and logical_or logical_not logical_xor bitwise_and bitwise_or bitwise_xor"
)
_UFUNC_NAMES = {
    "mul": "multiply",
    "neg": "negative",
    "abs": "absolute",
    "pow": "power",
    "gt": "greater",
    "ge": "greater_equal",
    "lt": "less",
    "le": "less_equal",
    "eq": "equal",
    "ne": "not_equal",
    "bitwise_not": "invert",
    "round": "rint",
    "sigmoid": "expit",
    "atan": "arctan",
    "asin": "arcsin",
    "acos": "arccos",
    "asinh": "arcsinh",
    "atan2": "arctan2",
    "clamp_min": "maximum",
    "clamp_max": "minimum",
}
"""The ufunc for each elementwise operation that has a different name in torch."""


def _ufunc_rule(name: str) -> Callable[..., Array]:
    """Return a rule that applies the ufunc ``name`` to each entry."""
    return lambda *args: elementwise(UFUNCS[name], *args)


def _reduction(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a rule with torch's ``dim`` and ``keepdim`` for a NumPy reduction over one axis."""

    def rule(
        x: Array, dim: int | list[int] | None = None, keepdim: bool = False, **_: object
    ) -> Array:
        axes = np.atleast_1d(dim) % max(x.ndim, 1) if dim not in (None, []) else range(x.ndim)
        for axis in axes:
            x = function(x, axis=int(axis), keepdims=True)
        return (
            x if keepdim else traced(x).reshape([n for k, n in enumerate(x.shape) if k not in axes])
        )

    return rule


def _divide(a: Array, b: Array, rounding_mode: str | None = None) -> Array:
    if rounding_mode == "floor":
        return a // b
    return np.trunc(a / b) if rounding_mode else a / b


def _index_key(indices: list[Array | None]) -> tuple[object, ...]:
    """Convert ATen's list of indices, in which None means a whole axis, to a NumPy index."""
    return tuple(slice(None) if x is None else _as_index(x) for x in indices)


def _as_index(index: Array) -> Array:
    """Return an index as a numeric array if it has no symbols. A symbolic mask is rejected, because
    the shape of the result would be unknown."""
    if first_node(index) is None:
        return np.array(bare(index).tolist(), bool if kind_of(bare(index).flat) == "b" else int)
    if kind_of(bare(index).flat) == "b":
        raise UntraceableError("it picks entries by a mask. Use torch.where")
    return index


def _index_put(target: Array, indices: Any, value: Array, accumulate: bool = False) -> Array:
    # Assigning one value under a mask is a where(), so here the mask may be symbolic.
    if len(indices) == 1 == np.size(value) and kind_of(indices[0].flat) == "b" and not accumulate:
        mask = indices[0].reshape(indices[0].shape + (1,) * (target.ndim - indices[0].ndim))
        return np.where(mask, value.reshape(()), target)
    result = bare(target).copy()
    put(result, _index_key(indices), bare(value), accumulate)
    return traced(result)


def _gather_indices(index: Array, dim: int) -> list[Array | None]:
    """Return the indices, one for each axis, of the entries that ``gather`` would read."""
    return list(along_axis(index.shape, index, dim))


def _scatter(target: Array, dim: int, index: Array, source: Array, adds: bool = False) -> Array:
    source = source[tuple(map(slice, index.shape))] if np.ndim(source) else source
    return _index_put(target, _gather_indices(index, dim), source, adds)


def _extreme(pick: Callable[..., Array], name: str) -> Callable[..., Any]:
    """Return the rule for ``max`` or ``min``, where ``pick`` is ``argmax`` or ``argmin``.

    Torch has three forms: over all entries; of two tensors, where the second tensor arrives as
    ``dim``; and along an axis, which also returns the indices.
    """

    def rule(x: Any, dim: Any = None, keepdim: bool = False) -> Any:
        if not isinstance(dim, int):
            return RULES[f"a{name}"](x) if dim is None else RULES[f"{name}imum"](x, dim)
        index: Any = pick(x, dim, True)
        pair = np.take_along_axis(x, index, dim), index
        return pair if keepdim else tuple(np.squeeze(part, dim) for part in pair)

    return rule


def _with_ties(name: str) -> Callable[..., Array]:
    """Return the rule for ``maximum`` or ``minimum``. At a tie, each side gets half the
    gradient."""

    def rule(a: Array, b: Array) -> Array:
        picked = _ufunc_rule(name)(a, b)
        return np.where(np.equal(a, b), 0.5 * a + 0.5 * b, picked) if is_active(picked) else picked

    return rule


def _sort(x: Array, dim: int = -1, descending: bool = False, **_: object) -> tuple[Array, Array]:
    sign = -1 if descending else 1
    return sign * sort(sign * x, dim), argsort(sign * x, dim)


def _topk(x: Array, k: int, dim: int = -1, largest: bool = True, *_: object) -> tuple[Array, ...]:
    return tuple(np.take(part, np.arange(k), dim) for part in _sort(x, dim, largest))


def _log_softmax(x: Array, dim: int, *_: object) -> Array:
    return x - _logsumexp(x, dim, True)


def _softmax(x: Array, dim: int, *_: object) -> Array:
    weights = np.exp(x - cut_off(x.max(dim, keepdims=True)))
    return weights / weights.sum(dim, keepdims=True)


def _logsumexp(x: Array, dim: int | list[int], keepdim: bool = False) -> Array:
    shift = cut_off(RULES["amax"](x, dim, True))
    shift = np.where(np.isinf(shift), 0.0, shift)
    return RULES["sum"](np.log(RULES["sum"](np.exp(x - shift), dim, True)) + shift, dim, keepdim)


def _layer_norm(
    x: Array, shape: list[int], weight: Any, bias: Any, eps: float
) -> tuple[Array, ...]:
    axes = list(range(-len(shape), 0))
    mean = RULES["mean"](x, axes, True)
    scale = 1 / np.sqrt(RULES["mean"]((x - mean) ** 2, axes, True) + eps)
    result = (x - mean) * scale * (1.0 if weight is None else weight)
    return result + (0.0 if bias is None else bias), mean, scale


def _batch_norm(
    x: Array,
    weight: Any,
    bias: Any,
    mean: Array,
    variance: Array,
    training: bool,
    _: float,
    eps: float,
) -> tuple[Array, ...]:
    if training:
        raise UntraceableError("it normalises by the batch. Put that layer in eval() mode")
    result = (np.moveaxis(x, 1, -1) - mean) / np.sqrt(variance + eps)  # type: ignore[type-var]
    result = result * (1.0 if weight is None else weight) + (0.0 if bias is None else bias)
    return np.moveaxis(result, -1, 1), mean[:0], mean[:0]


def _gelu(x: Array, approximate: str = "none") -> Array:
    if approximate == "tanh":
        return 0.5 * x * (1 + np.tanh(math.sqrt(2 / math.pi) * (x + 0.044715 * x**3)))
    return 0.5 * x * (1 + _ufunc_rule("erf")(x * math.sqrt(0.5)))


def _hardtanh(x: Array, low: float = -1.0, high: float = 1.0) -> Array:
    return np.where(x <= low, low, np.where(x >= high, high, x))


def _silu_backward(weight: Array, x: Array) -> Array:
    sigmoid = _ufunc_rule("expit")(x)
    return weight * sigmoid * (1 + x * (1 - sigmoid))


def _softplus(x: Array, beta: float = 1.0, threshold: float = 20.0) -> Array:
    return np.where(x * beta > threshold, x, np.log(1 + np.exp(x * beta)) / beta)


def _nan_to_num(
    x: Array,
    nan: float | None = None,
    high: float | None = None,
    low: float | None = None,
    *,
    largest: float,
) -> Array:
    high = largest if high is None else high
    low = -largest if low is None else low
    return np.nan_to_num(x, nan=nan or 0.0, posinf=high, neginf=low)


def _norm(
    x: Array, ord: float = 2, dim: int | list[int] | None = None, keepdim: bool = False, **_: object
) -> Array:
    """Return the vector norm. As in torch, its gradient is 0 where the norm is 0."""
    norm = _reduction(lambda x, **kept: np.linalg.norm(x, ord, **kept))(x, dim, keepdim)
    return np.where(np.equal(norm, 0), 0.0, norm) if is_active(norm) else norm


def _buckets(
    x: Array, edges: Array, right: bool = False, side: str | None = None, **_: object
) -> Array:
    return np.searchsorted(edges, x, "right" if right or side == "right" else "left")


RULES: dict[str, Callable[..., Any]] = {
    **{name: _ufunc_rule(name) for name in _SAME_NAME_AS_UFUNC.split()},
    **{name: _ufunc_rule(ufunc) for name, ufunc in _UFUNC_NAMES.items()},
    **{
        name: _reduction(getattr(np, name))
        for name in ("sum", "prod", "amax", "amin", "any", "all")
    },
    **dict.fromkeys(("mm", "bmm", "mv", "dot"), np.matmul),
    "mean": _reduction(lambda x, axis, keepdims: x.sum(axis, keepdims=True) / x.shape[axis]),
    "add": lambda a, b, alpha=1: a + (b if alpha == 1 else alpha * b),
    "sub": lambda a, b, alpha=1: a - alpha * b,
    "rsub": lambda a, b, alpha=1: b - alpha * a,
    "div": _divide,
    **dict.fromkeys(("sign", "sgn"), lambda x: np.where(x > 0, 1.0, np.where(x < 0, -1.0, 0.0))),
    "heaviside": lambda x, tie: np.where(x == 0, tie, np.where(x > 0, 1.0, 0.0)),
    "reciprocal": lambda x: 1.0 / x,
    "addmm": lambda bias, a, b, beta=1, alpha=1: beta * bias + alpha * (a @ b),
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "frac": lambda x: x - np.trunc(x),
    "relu": lambda x: np.where(x <= 0, 0.0, x),
    "leaky_relu": lambda x, slope=0.01: np.where(x > 0, x, slope * x),
    "silu": lambda x: x * _ufunc_rule("expit")(x),
    "softplus": _softplus,
    "clamp": lambda x, min=None, max=None: x.clip(min, max),
    "hardtanh": _hardtanh,
    "nan_to_num": _nan_to_num,
    "where": np.where,
    "masked_fill": lambda x, mask, value: np.where(mask, value, x),
    "to_copy": lambda x, **_: x,
    "copy": lambda target, source, *_: source,
    "is_all_true": lambda x: RULES["all"](x),
    "fill": lambda target, value: value,
    "zero": lambda target: 0.0,
    "cumsum": lambda x, dim, **_: np.cumsum(x, dim),
    "cat": lambda parts, dim=0: np.concatenate(parts, dim),
    "stack": lambda parts, dim=0: np.stack(parts, dim),
    "linalg_vector_norm": _norm,
    "bucketize": _buckets,
    "searchsorted": lambda edges, x, **options: _buckets(x, edges, **options),
    **{name: _with_ties(name) for name in ("maximum", "minimum")},
    "max": _extreme(argmax, "max"),
    "min": _extreme(argmin, "min"),
    "argmax": lambda x, dim=None, keepdim=False: argmax(x, dim, keepdim),
    "argmin": lambda x, dim=None, keepdim=False: argmin(x, dim, keepdim),
    "sort": _sort,
    "topk": _topk,
    "softmax": _softmax,
    "log_softmax": _log_softmax,
    "logsumexp": _logsumexp,
    "native_layer_norm": _layer_norm,
    "native_batch_norm": _batch_norm,
    "gelu": _gelu,
    "elu": lambda x, alpha=1, scale=1, inner=1: (
        scale * np.where(x > 0, x, alpha * (np.exp(inner * x) - 1))
    ),
    "addcmul": lambda x, a, b, value=1: x + value * a * b,
    "addcdiv": lambda x, a, b, value=1: x + value * a / b,
    "lerp": lambda a, b, weight: a + weight * (b - a),
    "linalg_cross": lambda a, b, dim=-1: np.cross(a, b, axis=dim),
    "constant_pad_nd": lambda x, pad, value=0.0: np.pad(
        x,
        [(0, 0)] * (x.ndim - len(pad) // 2) + np.reshape(pad, (-1, 2))[::-1].tolist(),
        constant_values=value,
    ),
    # A model runs these if it calls autograd itself, for example to get a force from an energy.
    # Here "weight" is the incoming gradient.
    "tanh_backward": lambda weight, y: weight * (1 - y * y),
    "sigmoid_backward": lambda weight, y: weight * y * (1 - y),
    "threshold_backward": lambda weight, x, at: np.where(x <= at, 0.0, weight),
    "leaky_relu_backward": lambda weight, x, slope, _: np.where(x > 0, weight, slope * weight),
    "softplus_backward": lambda weight, x, beta, at: np.where(
        x * beta > at, weight, weight * _ufunc_rule("expit")(x * beta)
    ),
    "hardtanh_backward": lambda weight, x, low, high: np.where(
        (x <= low) | (x >= high), 0.0, weight
    ),
    "silu_backward": _silu_backward,
    # Indexing and scattering, where the indices may be symbols.
    "index": lambda table, indices: table[_index_key(indices)],
    "index_select": lambda table, dim, index: np.take(table, index.reshape(-1), dim),
    "embedding": lambda table, index, *_: np.take(table, index, 0),
    "take": np.take,
    "gather": lambda table, dim, index, **_: table[_index_key(_gather_indices(index, dim))],
    "scatter": lambda target, dim, index, source: _scatter(target, dim, index, source),
    "scatter_add": lambda *args: _scatter(*args, adds=True),  # type: ignore[misc]
    "index_add": lambda target, dim, index, source: _index_put(
        target, [None] * (dim % target.ndim) + [index], source, True
    ),
    "index_put": _index_put,
}
"""The rule for each ATen operation, by its name without leading or trailing underscores."""
