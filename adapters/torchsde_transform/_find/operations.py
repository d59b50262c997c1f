"""What each torch operation can do to the continuity of a drift."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def _difference(input: Any, other: Any = 0, *_: Any, **__: Any) -> Tensor:
    return input - other


def _itself(input: Tensor, *_: Any, **__: Any) -> Tensor:
    return input + 0


def _quotient(input: Any, other: Any, **_: Any) -> Tensor:
    return input / other


def _band(input: Tensor, lambd: float = 0.5) -> Tensor:
    return torch.stack([input - lambd, input + lambd], -1)


def _buckets(input: Tensor, boundaries: Tensor, **_: Any) -> Tensor:
    return input[..., None] - boundaries


def _clamped(input: Tensor, min: Any = None, max: Any = None, **_: Any) -> Tensor:
    return torch.stack([input - bound for bound in (min, max) if bound is not None], -1)


def _table(*rows: tuple[str, Callable[..., Tensor]]) -> dict[str, Callable[..., Tensor]]:
    return {name: switch for names, switch in rows for name in names.split()}


# Each operation's switching function: the result can jump only where that is 0 ...
JUMPS = _table(
    ("gt ge lt le greater greater_equal less less_equal", _difference),
    ("sign sgn signbit heaviside", _itself),
    ("copysign", lambda input, other: other + 0),
    ("threshold", lambda input, threshold, *_, **__: input - threshold),
    ("hardshrink", _band),
    ("bucketize", _buckets),
    ("searchsorted", lambda sorted_sequence, input, **_: _buckets(input, sorted_sequence)),
)
# ... or where it is a whole number.
PERIODIC = _table(
    ("floor ceil trunc fix frac long int short", _itself),
    ("round", lambda input, decimals=0: input * 10.0**decimals - 0.5),
    ("remainder fmod mod imod floor_divide floordiv ifloordiv", _quotient),
    ("rmod rfloordiv", lambda input, other: other / input),
)
# A kink becomes a jump when the model differentiates it or divides by it.
KINKS = _table(
    ("abs absolute relu leaky_relu prelu norm linalg_norm linalg_vector_norm", _itself),
    ("maximum minimum l1_loss clamp_min clamp_max", _difference),
    ("clamp clip", _clamped),
)
SWITCHES = JUMPS | PERIODIC | KINKS
ROOTS = {"sqrt", "rsqrt", "hypot", "pow", "normalize"}
DIVISIONS = {"div", "divide", "true_divide", "truediv", "itruediv", "idiv"}
INVERSES = {"rdiv", "rtruediv", "reciprocal", "rsqrt", "normalize"}
DERIVATIVES = {"grad", "backward"}
# A test for equality is true on a set with an interior only where a kink has flattened something.
EQUALITIES = {"eq", "ne", "not_equal", "bool", "logical_not"}

_CONTINUOUS = """
add radd iadd sub rsub isub mul rmul imul neg pos rpow square addcmul lerp matmul rmatmul mm bmm mv
dot outer inner addmm baddbmm einsum tensordot linear bilinear cross linalg_cross kron conv1d conv2d
exp expm1 log log1p log2 log10 sin cos tan asin acos atan sinh cosh tanh asinh atanh erf erfc
sigmoid logsigmoid log_sigmoid softplus softsign silu gelu elu selu celu mish softmax log_softmax
logsumexp logaddexp hardtanh relu6 softshrink layer_norm batch_norm dropout sum mean prod cumsum var
std amax amin max min trace diff cdist linalg_solve linalg_inv where masked_fill and or xor invert
iand ior logical_and logical_or any all get getitem setitem size dim len numel iter unbind view
view_as reshape flatten unflatten squeeze unsqueeze expand expand_as broadcast_to broadcast_tensors
repeat repeat_interleave tile t transpose permute movedim swapaxes flip roll narrow select chunk
split cat concat concatenate stack hstack vstack column_stack pad diag diagonal diag_embed tril triu
gather index_select take clone copy contiguous detach to type type_as float double cpu cuda fill
zero requires_grad is_floating_point tensor as_tensor
"""
KNOWN = {*_CONTINUOUS.split(), *SWITCHES, *ROOTS, *DIVISIONS, *INVERSES}
"""Whatever else is done to the state may hide a jump, and calls for the search by values."""
