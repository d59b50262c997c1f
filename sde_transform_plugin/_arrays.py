"""Array operations that work for NumPy arrays, torch tensors and arrays of symbols alike.

The core is written once for all three types. (Symbols record the operations done on them, which is
how a model is *traced* for compilation.) Most code needs only operators, or functions with the same
name in ``numpy`` and ``torch``. This module holds the few operations that differ. It never imports
torch, and recognises tensors and symbols by their attributes.

An argument called ``template`` is an array whose library and device the result should have.
"""

from __future__ import annotations

import functools
import sys
from contextlib import AbstractContextManager
from types import ModuleType
from typing import TypeGuard, cast

import numpy as np

from . import _tolerances as tolerances
from ._types import A, Array, TorchTensor

_numpy: ModuleType = np
"""NumPy without its type annotations, which cannot express results that are arrays of symbols."""

NO_VALUES: Array = _numpy.empty(0)
"""An empty array. It also serves as a template for NumPy arrays in float64."""


def is_tensor(x: object) -> TypeGuard[TorchTensor]:
    return hasattr(x, "requires_grad")


def namespace(x: object) -> ModuleType:
    """Return the module ``torch`` if ``x`` is a tensor, and ``numpy`` otherwise."""
    return sys.modules["torch"] if is_tensor(x) else np


def on_host(x: Array) -> bool:
    """Return whether ``x`` is in CPU memory, so that reading it does not wait for a GPU."""
    return not is_tensor(x) or x.is_cpu


def detach(x: A) -> A:
    """Return ``x`` without its gradient. Symbols offer this as the method ``cut_off``."""
    if is_tensor(x):
        return x.detach()
    return x.cut_off() if hasattr(x, "cut_off") else x


def needs_grad(x: object) -> bool:
    """Return whether a gradient flows through ``x``. Symbols offer this as ``is_active``."""
    return x.requires_grad if is_tensor(x) else hasattr(x, "is_active") and x.is_active()


def copy(x: A) -> A:
    return x.clone() if is_tensor(x) else cast(A, cast(np.ndarray, x).copy())


def to_numpy(x: object) -> np.ndarray:
    """Return the values of ``x`` as a NumPy array in float64."""
    if is_tensor(x):
        x = x.detach().cpu()
        try:
            # Dtypes of one or two bytes go through a list, because NumPy lacks some (bfloat16).
            x = x.numpy() if x.dtype.itemsize > 2 else x.tolist()
        except RuntimeError:  # inside torch.func, a tensor has no storage of its own
            x = _values_via_list(x)
    return np.asarray(x, dtype=np.float64)


def float_view(x: Array) -> np.ndarray:
    """Return ``x`` as a NumPy array. It shares memory if ``x`` is float32 or float64 on the CPU."""
    if is_tensor(x):
        return x.detach().numpy() if x.is_cpu and _is_float32_or_float64(x) else to_numpy(x)
    return np.asarray(x) if _is_float32_or_float64(x) else to_numpy(x)


def _is_float32_or_float64(x: Array) -> bool:
    xp = namespace(x)
    return x.dtype in (xp.float32, xp.float64)


def new_result(shape: tuple[int, ...], template: Array) -> Array:
    """Return an uninitialised array in the library and on the device of ``template``.

    On the CPU, its dtype is float32 if that is the template's dtype, and float64 otherwise, because
    compiled code writes only these two. The memory is allocated by NumPy even for a tensor: NumPy
    asks the system for large pages, which makes the first write to a large result several times
    faster.
    """
    if not on_host(template):
        return cast(TorchTensor, template).new_empty(shape)
    dtype = np.float32 if template.dtype == namespace(template).float32 else np.float64
    values = _numpy.empty(shape, dtype)
    return namespace(template).from_numpy(values) if is_tensor(template) else values


class HiddenValuesError(RuntimeError):
    """The values of a tensor cannot be read, as happens inside ``torch.func.vmap``."""


def _values_via_list(x: TorchTensor) -> np.ndarray:
    try:
        return np.array(x.tolist()).reshape(x.shape)
    except RuntimeError as error:
        raise HiddenValuesError(
            "Measuring jumps needs the values of tensors, which torch.func.vmap hides. Put what "
            "varies into the rows of one batch instead, or pass jumps=[]."
        ) from error


def like(values: object, template: A) -> A:
    """Convert ``values`` to the library, dtype and device of ``template``.

    If the template is a tensor, tensors among the values stay in their autograd graph.
    """
    if hasattr(values, "look_up"):  # an array of symbols, which needs no conversion
        return cast(A, values)
    if not is_tensor(template):
        return _numpy.asarray(
            to_numpy(values) if is_tensor(values) else values, dtype=template.dtype
        )
    if is_tensor(values):
        return values.to(template)
    if isinstance(values, (list, tuple)) and any(map(is_tensor, values)):
        return namespace(template).stack([like(value, template) for value in values])
    return template.new_tensor(np.array(values, dtype=np.float64))


def to_device_of(values: np.ndarray, template: A) -> A:
    """Convert indices or a mask to the library and device of ``template``, keeping their dtype."""
    if is_tensor(template):
        return namespace(template).tensor(np.array(values), device=template.device)
    return cast(A, values)


def epsilon(x: Array) -> float:
    """Return the machine epsilon of float32 if ``x`` has that dtype, and otherwise of float64."""
    return 2.0**-23 if x.dtype.itemsize == 4 and _is_floating(x) else 2.0**-52


def _is_floating(x: Array) -> bool:
    return x.dtype.is_floating_point if is_tensor(x) else x.dtype.kind == "f"


def side_of(u: A) -> A:
    """Return the sign of ``u`` as ±1 and never 0, so that a point on a jump has a side too."""
    if type(u) is not np.ndarray and is_tensor(u):
        return u.new_ones(()).copysign(u.detach())
    return _numpy.copysign(1.0, u)


def positive_part(x: A) -> A:
    return x.relu() if type(x) is not np.ndarray and is_tensor(x) else _numpy.maximum(x, 0.0)


def clipped(x: A, bound: float) -> A:
    """Return ``x`` clipped to ±``bound``.

    Tensors use ``hardtanh``, because the backward pass of torch's ``clip`` takes four operations.
    """
    if is_tensor(x):
        return namespace(x).nn.functional.hardtanh(x, -bound, bound)
    return x.clip(-bound, bound)


def floored(x: A) -> A:
    """Return the larger of ``x`` and a tiny positive number, for use in a divisor or a root."""
    return x.clip(tolerances.NEGLIGIBLE if tolerances.is_single(epsilon(x)) else 1e-200, None)


def rounded(x: A) -> A:
    """Round ``x`` to whole numbers, in a dtype that holds large whole numbers exactly."""
    return x.round().long() if is_tensor(x) else _numpy.rint(x)


def take(table: Array, index: Array) -> Array:
    """Return ``table[index]`` for a 1-d table. The indices may be integers, floats or symbols."""
    if hasattr(index, "look_up"):
        return index.look_up(table)
    return table.take(index.long() if is_tensor(index) else np.asarray(index, int))


def put_rows(target: A, rows: Array, values: Array) -> A:
    """Return a copy of ``target`` in which the given rows are set to ``values``."""
    result = copy(target)
    result[rows] = values
    return result


def total(x: A, axis: int = -1) -> A:
    """Return the sum of ``x`` over one axis.

    For a tensor, a short axis is summed by adding its slices, which is ten times faster than
    ``sum``.
    """
    if is_tensor(x) and x.shape[axis] <= 4:
        first, *others = x.unbind(axis)
        return sum(others, first)
    return x.sum(axis)


_vecdot = getattr(np, "vecdot", None) or functools.partial(np.einsum, "...i,...i->...")


def dot(a: A, b: Array) -> A:
    """Return the inner product of ``a`` and ``b`` over the last axis."""
    if type(a) is type(b) is np.ndarray and a.size > 256 and a.shape == b.shape:
        return _vecdot(a, b)
    return total(a * b)


def quietly() -> AbstractContextManager[object]:
    """Return a context that silences NumPy's floating-point warnings.

    The search for jumps calls a model far from its solution, where an overflow does not matter.
    """
    return np.errstate(all="ignore")
