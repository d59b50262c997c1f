"""What torch's basic operations do to values, restated in NumPy for tracing."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from sde_transform_plugin._trace.arrays import elementwise, traced
from sde_transform_plugin._trace.graph import UntraceableError
from sde_transform_plugin._trace.kinds import UFUNCS, kind_of
from sde_transform_plugin._trace.library import entries
from sde_transform_plugin._types import Array

MOVES = {
    *("cat", "stack", "clone", "repeat", "flip", "roll", "diag_embed", "tril", "triu"),
    *("index", "index_select", "gather", "index_put"),
}
"""Operations that only move values about, so long as their indices are known."""

_SAME = (
    "exp log sqrt sin cos tan tanh sinh cosh floor ceil trunc log1p expm1 log2 log10 exp2 "
    "maximum minimum remainder fmod floor_divide copysign hypot signbit isnan isinf "
    "logical_and logical_or logical_not logical_xor bitwise_and bitwise_or bitwise_xor"
)
_RENAMED = {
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
    "atan2": "arctan2",
    "clamp_min": "maximum",
    "clamp_max": "minimum",
}


def _each(name: str) -> Callable[..., Array]:
    return lambda *args: elementwise(UFUNCS[name], *args)


def _reduction(function: Callable[..., Any]) -> Callable[..., Any]:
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
    return a // b if rounding_mode == "floor" else np.trunc(a / b) if rounding_mode else a / b


def _index(table: Array, indices: list[np.ndarray]) -> Array:
    return entries(table if len(indices) == 1 else (), indices[0])


def _index_put(
    target: Array, indices: list[np.ndarray], value: Array, accumulate: bool = False
) -> Array:
    if np.size(value) != 1 or len(indices) != 1 or accumulate or kind_of(indices[0].flat) != "b":
        raise UntraceableError("it writes through a mask or an index. Use torch.where")
    mask = indices[0].reshape(indices[0].shape + (1,) * (target.ndim - indices[0].ndim))
    return np.where(mask, value.reshape(()), target)


def _softplus(x: Array, beta: float = 1.0, threshold: float = 20.0) -> Array:
    return np.where(x * beta > threshold, x, np.log(1 + np.exp(x * beta)) / beta)


def _nan_to_num(
    x: Array, nan: float | None = None, posinf: float | None = None, neginf: float | None = None
) -> Array:
    if posinf is None or neginf is None:
        raise UntraceableError("it calls nan_to_num. Give that posinf= and neginf=")
    return np.nan_to_num(x, nan=nan or 0.0, posinf=posinf, neginf=neginf)


def _norm(
    x: Array, ord: float = 2, dim: int | list[int] | None = None, keepdim: bool = False, **_: object
) -> Array:
    return _reduction(lambda x, **kept: np.linalg.norm(x, ord, **kept))(x, dim, keepdim)


def _buckets(
    x: Array, edges: Array, right: bool = False, side: str | None = None, **_: object
) -> Array:
    return np.searchsorted(edges, x, "right" if right or side == "right" else "left")


RULES: dict[str, Callable[..., Any]] = {
    **{name: _each(name) for name in _SAME.split()},
    **{name: _each(ours) for name, ours in _RENAMED.items()},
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
    "relu": lambda x: np.maximum(x, 0.0),
    "leaky_relu": lambda x, slope=0.01: np.where(x > 0, x, slope * x),
    "silu": lambda x: x * _each("expit")(x),
    "softplus": _softplus,
    "clamp": lambda x, min=None, max=None: x.clip(min, max),
    "hardtanh": lambda x, low=-1.0, high=1.0: x.clip(low, high),
    "nan_to_num": _nan_to_num,
    "where": np.where,
    "masked_fill": lambda x, mask, value: np.where(mask, value, x),
    "to_copy": lambda x, **_: x,
    "copy": lambda target, source, *_: source,
    "fill": lambda target, value: value,
    "zero": lambda target: 0.0,
    "cumsum": lambda x, dim, **_: np.cumsum(x, dim),
    "cat": lambda parts, dim=0: np.concatenate(parts, dim),
    "stack": lambda parts, dim=0: np.stack(parts, dim),
    "linalg_vector_norm": _norm,
    "bucketize": _buckets,
    "searchsorted": lambda edges, x, **options: _buckets(x, edges, **options),
    "index": _index,
    "index_put": _index_put,
}
