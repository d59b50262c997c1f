"""The few array operations that NumPy and torch spell differently.

All other code uses operators, or functions that ``numpy`` and ``torch`` spell alike.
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
"""For results that are arrays of symbols if the arguments are, which NumPy's types cannot say."""

NO_VALUES: Array = _numpy.empty(0)
"""An empty array, which also stands for NumPy's float64 where a template is wanted."""


def is_tensor(x: object) -> TypeGuard[TorchTensor]:
    return hasattr(x, "requires_grad")


def namespace(x: object) -> ModuleType:
    """The module that ``x`` belongs to. Torch is never imported for a NumPy user."""
    return sys.modules["torch"] if is_tensor(x) else np


def on_host(x: Array) -> bool:
    """Whether reading its values waits for no device."""
    return not is_tensor(x) or x.is_cpu


def detach(x: A) -> A:
    if is_tensor(x):
        return x.detach()
    return x.cut_off() if hasattr(x, "cut_off") else x


def needs_grad(x: object) -> bool:
    return x.requires_grad if is_tensor(x) else hasattr(x, "is_active") and x.is_active()


def copy(x: A) -> A:
    return x.clone() if is_tensor(x) else cast(A, cast(np.ndarray, x).copy())


def to_numpy(x: object) -> np.ndarray:
    """The values of ``x`` on the host, in float64."""
    if is_tensor(x):
        x = x.detach().cpu()
        try:
            x = x.numpy() if x.dtype.itemsize > 2 else x.tolist()
        except RuntimeError:  # inside torch.func, a tensor has no storage of its own
            x = _listed(x)
    return np.asarray(x, dtype=np.float64)


def float_view(x: Array) -> np.ndarray:
    """``x`` in NumPy, sharing its memory if it holds float32 or float64 on the host."""
    if is_tensor(x):
        return x.detach().numpy() if x.is_cpu and _is_usual(x) else to_numpy(x)
    return np.asarray(x) if _is_usual(x) else to_numpy(x)


def _is_usual(x: Array) -> bool:
    xp = namespace(x)
    return x.dtype in (xp.float32, xp.float64)


def new_result(shape: tuple[int, ...], template: Array) -> Array:
    """An empty array in the library and on the device of ``template``, and in its dtype if a kernel
    can write that. NumPy allocates it even for torch, because NumPy asks the system for large
    pages, which makes the first write to a large result several times faster."""
    if not on_host(template):
        return cast(TorchTensor, template).new_empty(shape)
    dtype = np.float32 if template.dtype == namespace(template).float32 else np.float64
    values = _numpy.empty(shape, dtype)
    return namespace(template).from_numpy(values) if is_tensor(template) else values


class HiddenValuesError(RuntimeError):
    """The values of a tensor cannot be read."""


def _listed(x: TorchTensor) -> np.ndarray:
    try:
        return np.array(x.tolist()).reshape(x.shape)
    except RuntimeError as error:
        raise HiddenValuesError(
            "Measuring jumps needs the values of tensors, which torch.func.vmap hides. Put what "
            "varies into the rows of one batch instead, or pass jumps=[]."
        ) from error


def like(values: object, template: A) -> A:
    """``values`` with the library, dtype and device of ``template``; tensors keep their graph."""
    if hasattr(values, "look_up"):  # symbols, while a kernel is traced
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


def beside(values: np.ndarray, template: A) -> A:
    """Indices or a mask, in the library and on the device of ``template``."""
    if is_tensor(template):
        return namespace(template).tensor(np.array(values), device=template.device)
    return cast(A, values)


def epsilon(x: Array) -> float:
    return 2.0**-23 if x.dtype.itemsize == 4 and _is_floating(x) else 2.0**-52


def _is_floating(x: Array) -> bool:
    return x.dtype.is_floating_point if is_tensor(x) else x.dtype.kind == "f"


def side_of(u: A) -> A:
    """The sign of ``u``, but never 0: a point on a jump belongs to one side of it."""
    if type(u) is not np.ndarray and is_tensor(u):
        return u.new_ones(()).copysign(u.detach())
    return _numpy.copysign(1.0, u)


def positive_part(x: A) -> A:
    return x.relu() if type(x) is not np.ndarray and is_tensor(x) else _numpy.maximum(x, 0.0)


def clipped(x: A, bound: float) -> A:
    """``x`` within ±``bound``. Torch's own clip has a backward pass of four operations."""
    if is_tensor(x):
        return namespace(x).nn.functional.hardtanh(x, -bound, bound)
    return x.clip(-bound, bound)


def floored(x: A) -> A:
    """A non-negative ``x`` raised just enough to be divided by, or rooted, without a NaN."""
    return x.clip(tolerances.NEGLIGIBLE if tolerances.is_single(epsilon(x)) else 1e-200, None)


def rounded(x: A) -> A:
    """The nearest whole numbers, in a type that holds large ones exactly."""
    return x.round().long() if is_tensor(x) else _numpy.rint(x)


def take(table: Array, index: Array) -> Array:
    """``table[index]`` for a flat table, and indices that may be held as floats or symbols."""
    if hasattr(index, "look_up"):
        return index.look_up(table)
    return table.take(index.long() if is_tensor(index) else np.asarray(index, int))


def put_rows(target: A, rows: Array, values: Array) -> A:
    """A copy of ``target`` with ``values`` in the given rows."""
    result = copy(target)
    result[rows] = values
    return result


def total(x: A, axis: int = -1) -> A:
    """A sum over one axis. Torch reduces a short inner axis ten times slower than it adds."""
    if is_tensor(x) and x.shape[axis] <= 4:
        first, *others = x.unbind(axis)
        return sum(others, first)
    return x.sum(axis)


_inner = getattr(np, "vecdot", None) or functools.partial(np.einsum, "...i,...i->...")


def dot(a: A, b: Array) -> A:
    """The inner product over the last axis."""
    if type(a) is type(b) is np.ndarray and a.size > 256 and a.shape == b.shape:
        return _inner(a, b)
    return total(a * b)


def quietly() -> AbstractContextManager[object]:
    """Far from the solution a model may overflow, which is of no interest."""
    return np.errstate(all="ignore")
