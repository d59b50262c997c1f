"""Name torch's operations, and group them by what they can do to the continuity of a drift.

Torch has many spellings of each operation: functions, methods, operators and in-place variants.
:func:`operation` reduces them to one name, which the tables here and in ``forms`` use. ``forms``
lists the *switches*: the comparisons, signs and similar operations whose jumps or kinks can be
located. A torch operation is taken to be continuous unless a table here or in ``forms`` says that
it can jump. An operation from another library gets the name "foreign".
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from .._model.graph import Arguments, Function, Keywords


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


QUERIES = _names("""
    shape dtype device ndim size dim len numel nelement ndimension stride layout requires_grad
    is_cuda is_leaf is_sparse is_floating_point is_complex is_contiguous element_size grad_fn
    result_type repr format hash isnan isinf isfinite isposinf isneginf register_hook retain_grad
""")
"""The operations whose results do not depend on a tensor's values, as long as those are finite."""
ESCAPES = _names("item tolist numpy array dlpack data_ptr")
"""The operations that hand values to Python or NumPy, where their use cannot be recorded."""
VERDICTS = _names("all any equal allclose is_all_true sum count_nonzero")
"""The operations that reduce a mask to one answer, usually for an assertion or a shortcut."""
UNFOLLOWED = _names("""
    angle frexp unique unique_consecutive histc histogram histogramdd bincount isin
    isclose gumbel_softmax linalg_matrix_rank slogdet linalg_slogdet linalg_eig linalg_eigh
    linalg_svd svd linalg_qr fake_quantize_per_tensor_affine fake_quantize_per_channel_affine
    quantize_per_tensor nearest_grid_sample foreign
""")
"""The operations that can jump, at places that this package cannot locate."""
UNFOLLOWED_KINKS = _names("""
    median nanmedian kthvalue mode cummax cummin aminmax quantile max_pool1d max_pool2d max_pool3d
    adaptive_max_pool1d adaptive_max_pool2d adaptive_max_pool3d max_pool1d_with_indices
    max_pool2d_with_indices selu hardswish rrelu cdist pdist grid_sample
    multi_margin_loss triplet_margin_loss
""")
"""The operations whose values are continuous, but whose derivatives or returned indices can jump,
at places that this package cannot locate."""
ROOTS = _names("sqrt rsqrt hypot norm linalg_norm linalg_vector_norm normalize")
"""Square roots and norms. They can hide an absolute value, as in ``y / sqrt(y * y)``."""
DIVISIONS = _names("div divide true_divide truediv")
INVERSES = _names("rdiv rtruediv reciprocal rsqrt normalize")
"""The operations that divide by their first argument, or by a function of it."""
DERIVATIVES = _names("grad backward unpack_dual")
EQUALITIES = _names("eq ne not_equal bool logical_not nonzero count_nonzero")
"""Tests for equality, or for zero. On floats they matter only if a kink has made the operand
constant over a whole region, as in ``relu(y) == 0``."""

FLOAT_CASTS = _names("float double half bfloat16 to type type_as cpu cuda")
SUMS = _names("add radd sub subtract rsub neg negative pos positive")
PRODUCTS = _names("mul multiply rmul")
MATRIX_PRODUCTS = _names("linear matmul mm bmm addmm einsum conv1d conv2d conv3d")
ELEMENTWISE = (
    FLOAT_CASTS
    | SUMS
    | PRODUCTS
    | DIVISIONS
    | _names("""
    rdiv rtruediv reciprocal pow rpow square sqrt rsqrt exp exp2 expm1 log log1p log2 log10 sin cos
    tan asin acos atan sinh cosh tanh sigmoid erf softplus silu gelu elu lerp where masked_fill
    and or xor rand ror rxor invert bitwise_and bitwise_or bitwise_xor bitwise_not logical_and
    logical_or logical_xor logical_not bool eq ne not_equal gt ge lt le greater greater_equal less
    less_equal sign sgn signbit heaviside copysign floor ceil round trunc fix frac long remainder
    fmod mod rmod floor_divide floordiv rfloordiv abs absolute relu leaky_relu maximum minimum clamp
    clip clamp_min clamp_max hardtanh threshold nan_to_num lshift rshift atan2 arctan2
    """)
)
VIEWS = _names("""
    getitem view view_as reshape reshape_as flatten unflatten ravel squeeze unsqueeze expand
    expand_as broadcast_to t T mT transpose permute movedim moveaxis swapaxes narrow select chunk
    split unbind diagonal contiguous detach data
""")
"""The operations whose result may share its memory with their first argument."""
MOVES = VIEWS | _names("""
    clone repeat repeat_interleave tile flip roll tril triu diag_embed index_select gather take
    take_along_dim
""")
"""The operations that only select, copy or rearrange the entries of their first argument."""
JOINS = _names("cat concat concatenate stack hstack vstack column_stack")


class Operation(NamedTuple):
    """An operation's name in the tables, and whether it ``writes`` into its first argument."""

    name: str
    writes: bool


_IN_PLACE = {f"__i{name}__": name for name in _names("add sub mul div and or xor mod pow floordiv")}
_IN_PLACE |= {"__itruediv__": "div", "__setitem__": "setitem"}
_TO_PYTHON_NUMBER = ("__float__", "__int__", "__bool__", "__index__", "is_nonzero")
_DEPENDS_ON_ARGUMENTS = DIVISIONS | _names(
    "to type max min where norm linalg_norm linalg_vector_norm"
)
_DEPENDS_ON_ARGUMENTS |= _names(
    "relu leaky_relu hardtanh relu6 threshold hardsigmoid grid_sample normalize"
)


@functools.lru_cache(maxsize=4096)
def _operation_of_function(func: Function) -> Operation:
    """Return the operation that ``func`` performs, as far as the function alone determines it."""
    name = getattr(func, "__name__", "")
    module = getattr(func, "__module__", None) or "torch"
    if name == "__get__":
        # This reads an attribute. The name "grad" is reserved for `torch.autograd.grad`.
        name = getattr(func.__self__, "__name__", "")  # type: ignore[attr-defined]
        return Operation("gradient" if name == "grad" else name, False)
    if module.partition(".")[0] != "torch" or ("_ops" in module and not module.endswith("aten")):
        return Operation("foreign", False)
    if name in _IN_PLACE or name in _TO_PYTHON_NUMBER:
        return Operation(_IN_PLACE.get(name, "item"), name in _IN_PLACE)
    name = name.partition(".")[0].removeprefix("special_")
    if name in ("int", "short", "char", "byte"):
        return Operation("long", False)
    if name == "requires_grad_":
        return Operation("contiguous", False)  # Both leave the values as they are.
    return Operation(name.strip("_"), name.endswith("_") and not name.endswith("__"))


def operation(func: Function, args: Arguments, kwargs: Keywords) -> Operation:
    """Return the operation that a call performs, which can depend on its arguments.

    For example, ``max(a, b)`` is named "maximum", and a cast to any integer type is named "long".
    Some names are not torch's own: "unit_sign" is ``normalize`` along an axis of length 1, and
    "l1_norm" and "max_norm" are the norms that are built from absolute values.
    """
    general = _operation_of_function(func)
    if (name := general.name) not in _DEPENDS_ON_ARGUMENTS:
        return general
    if name in DIVISIONS and kwargs.get("rounding_mode"):
        name = "floor_divide"
    elif name in ("to", "type"):
        casts = (_discrete_cast_name(target) for target in (*args[1:], *kwargs.values()))
        name = next((cast for cast in casts if cast), name)
    elif name in ("max", "min") and ("other" in kwargs or any(map(torch.is_tensor, args[1:]))):
        name = "maximum" if name == "max" else "minimum"
    elif name == "where" and len(args) + len(kwargs) == 1:
        name = "nonzero"
    elif name == "grid_sample" and kwargs.get("mode") == "nearest":
        name = "nearest_grid_sample"
    elif name in ROOTS and _is_norm_of_one_entry(args, kwargs):
        name = "unit_sign" if name == "normalize" else "l1_norm"
    elif name in ROOTS - {"normalize"} and _order_of_norm(args, kwargs) in (1, torch.inf):
        name = "l1_norm" if _order_of_norm(args, kwargs) == 1 else "max_norm"
    return Operation(name, general.writes or kwargs.get("inplace") is True)


def _order_of_norm(args: Arguments, kwargs: Keywords) -> object:
    return args[1] if len(args) > 1 else kwargs.get("p", kwargs.get("ord"))


def _is_norm_of_one_entry(args: Arguments, kwargs: Keywords) -> bool:
    """Return whether a norm runs over an axis of length 1, and so is an absolute value.

    This happens when a model that is written for any dimension d is run with d = 1.
    """
    dim = args[2] if len(args) > 2 else kwargs.get("dim")
    if not args or not isinstance(dim, int) or _order_of_norm(args, kwargs) == 0:
        return False
    return args[0].is_floating_point() and args[0].shape[dim:][:1] == (1,)


def _discrete_cast_name(target: object) -> str | None:
    """Return "bool" or "long" if ``target`` is a boolean or integer type, and None otherwise."""
    # The target may also be a tensor, or a class such as torch.LongTensor.
    dtype = getattr(target, "dtype", target)
    if dtype is torch.bool or dtype is bool:
        return "bool"
    is_integer = isinstance(dtype, torch.dtype) and not (
        dtype.is_floating_point or dtype.is_complex
    )
    return "long" if is_integer or dtype is int else None


def out_of_place(func: Function, name: str, kwargs: Keywords) -> tuple[Function, Keywords]:
    """Return a function and keywords that compute the in-place ``func`` as a new tensor.

    Raises ``StopIteration`` if torch has no such function.
    """
    if "inplace" in kwargs:
        return func, {**kwargs, "inplace": False}
    base_name = func.__name__.strip("_") if func.__name__ not in _IN_PLACE else name
    candidates = (Tensor, base_name), (Tensor, f"__{base_name}__"), (torch.nn.functional, base_name)
    return next(
        getattr(owner, attribute) for owner, attribute in candidates if hasattr(owner, attribute)
    ), kwargs


def is_query(name: str) -> bool:
    """Return whether the operation ignores its operands' values, as ``zeros_like`` does."""
    return name in QUERIES or name.endswith("_like") or name.startswith("new_")


class Key(NamedTuple):
    """Identifies one switch, or one Python branch, from one call of a drift to the next.

    Attributes:
        operation: The name of the operation, or "branch".
        file, function_line: Where the model's function that runs the operation is defined.
        instruction: The offset of the operation in that function's bytecode.
        repeat: Which run of that instruction this is, counted from 1, since it may be in a loop.
        verdicts: How many reductions of a mask (``VERDICTS``) came earlier in the call. ``repeat``
            restarts after each, so that a switch keeps its key whether or not a shortcut such as
            ``if mask.any()`` skipped an earlier run of the instruction.
    """

    operation: str
    file: str
    function_line: int
    instruction: int
    repeat: int
    verdicts: int = 0
