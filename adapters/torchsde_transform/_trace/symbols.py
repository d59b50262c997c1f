"""Following torch's operations with symbols, in order to record a model for compilation.

A symbol stands for one scalar, and records the operations applied to it. The model runs on real
tensors, and a dispatch mode keeps an array of symbols alongside the storage of each tensor that
depends on the inputs. Torch therefore handles shapes, views and in-place writes as usual. Only an
operation's effect on the values has to be reproduced on the symbols, which ``operations`` does.

The compiled code computes in float64. The exception is float32 arithmetic on the time alone, which
is rounded as torch rounds it, because rounding decides at which step a test such as t > 1 changes.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from sde_transform_plugin._trace import (
    UntraceableError,
    bare,
    cut_off,
    first_node,
    in_single_if_of_time,
    traced,
)

from .._model.graph import Arguments, Keywords, map_tensors, tensors_in
from .operations import MOVES, RULES

_VIEWS = ("squeeze", "unsqueeze", "t", "transpose", "detach", "unsafe_view")
"""Operations that leave the storage unchanged, in addition to those that torch marks as views."""


class Symbols(TorchDispatchMode):
    """A dispatch mode that tracks a symbol for each entry of the tensors that it sees.

    If ``differentiates`` is set, the trace will be differentiated. Results that torch computes with
    autograd disabled are then detached in the trace too.
    """

    def __init__(self, differentiates: bool) -> None:
        super().__init__()
        # By a storage's address: a tensor that keeps the storage alive, and its flat array of
        # symbols.
        self._storages: dict[int, tuple[Tensor, np.ndarray]] = {}
        self._differentiates = differentiates
        self._paused = False

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Return False, since otherwise torch spends about a second importing its compiler."""
        return False

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """Return a context in which torch's operations run without being traced."""
        before, self._paused = self._paused, True
        try:
            yield
        finally:
            self._paused = before

    def has(self, tensor: Tensor) -> bool:
        """Return whether symbols are tracked for the tensor's storage."""
        return tensor.numel() > 0 and address(tensor) in self._storages

    def read(self, tensor: Tensor) -> Any:
        """Return an array of the tensor's shape with its symbols, or its numbers if it has none."""
        if not self.has(tensor):
            return traced(tensor.detach().numpy())
        return traced(self._storages[address(tensor)][1][_storage_indices(tensor)])

    def write(self, tensor: Tensor, values: Any) -> None:
        """Convert the ``values`` to the tensor's dtype, and store them as its symbols."""
        dtype = str(tensor.dtype).removeprefix("torch.").replace("bfloat", "float")
        if tensor.numel():
            symbols = bare(traced(values).astype(dtype))
            if tensor.dtype == torch.float32:
                symbols = bare(_each_in_single_if_of_time(symbols))
            self.hold(tensor, symbols)

    def hold(self, tensor: Tensor, values: np.ndarray) -> None:
        """Store the ``values`` as the tensor's symbols, without converting them."""
        if not self.has(tensor):
            whole = tensor.detach().as_strided((_storage_length(tensor),), (1,), 0)
            self._storages[address(tensor)] = tensor, bare(whole.numpy())
        values = np.broadcast_to(values, tensor.shape)
        self._storages[address(tensor)][1][_storage_indices(tensor).ravel()] = values.ravel()

    def __torch_dispatch__(
        self, func: Any, types: object, args: Arguments = (), kwargs: Keywords | None = None
    ) -> Any:
        kwargs = kwargs or {}
        name = func.overloadpacket.__name__
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise UntraceableError("it draws random numbers. Move them into the diffusion")
        ignores_values = name.endswith("_like") or name.startswith("new_")
        in_place = name.endswith("_") and not name.endswith("__")
        name = name.strip("_")
        if self._paused or func.is_view or ignores_values or name in _VIEWS:
            return func(*args, **kwargs)
        inputs = list(tensors_in((args, kwargs)))
        if self._differentiates and torch.is_grad_enabled():
            self._refuse_untraced_parameters(inputs)
        if not any(map(self.has, inputs)):
            return func(*args, **kwargs)
        if name == "local_scalar_dense":  # Torch uses this for item() and bool().
            value = self.read(args[0]).item()
            return bool(value) if args[0].dtype == torch.bool else float(value)

        values = self._symbolic_result(name, func, args, kwargs, inputs)
        result = func(*args, **kwargs)
        if isinstance(result, tuple):
            outputs = list(zip(result, values, strict=True))
        else:
            outputs = [(args[0] if in_place else result, values)]
        detaches = self._differentiates and not torch.is_grad_enabled()
        for tensor, symbols in outputs:
            if tensor is not None:
                self.write(tensor, cut_off(symbols) if detaches else symbols)
        return result

    def _symbolic_result(
        self, name: str, func: Any, args: Arguments, kwargs: Keywords, inputs: list[Tensor]
    ) -> Any:
        """Return the symbols for an operation's result, or a tuple of them for several results."""
        accumulates = name == "index_put" and (kwargs.get("accumulate") or args[3:] == (True,))
        promotes = name in ("cat", "stack") and len({x.dtype for x in inputs}) > 1
        has_symbolic_index = any(self.has(x) and not x.is_floating_point() for x in inputs[1:])
        if name in MOVES and not (accumulates or promotes or has_symbolic_index):
            return self._rearranged(func, args, kwargs)
        if name not in RULES or "out" in kwargs:
            raise NotImplementedError(name)
        symbolic_args, symbolic_kwargs = map_tensors(self.read, (args, kwargs))
        if self._is_float32_of_time(inputs):
            symbolic_args = tuple(map(_as_single, symbolic_args))
        largest = {"largest": torch.finfo(args[0].dtype).max} if name == "nan_to_num" else {}
        return RULES[name](*symbolic_args, **symbolic_kwargs, **largest)

    def _is_float32_of_time(self, inputs: list[Tensor]) -> bool:
        """Return whether an operation on these tensors is float32 arithmetic on the time alone."""
        floats = [x for x in inputs if x.is_floating_point()]
        # In torch's type promotion, tensors with axes take precedence over those without.
        deciding = [x for x in floats if x.ndim] or floats
        if {x.dtype for x in deciding} != {torch.float32}:
            return False
        nodes = [first_node(self.read(x)) for x in inputs if self.has(x)]
        same_for_all_paths = not any(node.varies for node in nodes if node is not None)
        return same_for_all_paths and any(node.is_of_time for node in nodes if node is not None)

    def _refuse_untraced_parameters(self, inputs: list[Tensor]) -> None:
        """Raise an error if a trained tensor has no symbols, since its gradient would be lost."""
        if any(x.requires_grad and x.numel() and not self.has(x) for x in inputs):
            raise UntraceableError(
                "it uses a trained tensor out of sight, in TorchScript or a large container. Make "
                "that an attribute of the model, and use it from Python"
            )

    def _rearranged(self, func: Any, args: Any, kwargs: Any) -> Any:
        """Return the symbols for an operation that only moves entries.

        The operation is run on tensors of serial numbers, which shows where each symbol goes.
        Number 0 is reserved for the zeros that an operation such as ``tril`` fills in.
        """
        symbols: list[Any] = [0.0]
        data_dtype = next(tensors_in(args)).dtype

        def numbered(x: Tensor) -> Tensor:
            if not (x.is_floating_point() or x.dtype == data_dtype):
                return x
            first = len(symbols)
            symbols.extend(self.read(x).flat)
            return torch.arange(first, len(symbols), dtype=torch.float64).reshape(x.shape)

        args, kwargs = map_tensors(numbered, (args, kwargs))
        return traced(bare(symbols)[func(*args, **kwargs).long().numpy()])


_each_in_single_if_of_time = np.frompyfunc(in_single_if_of_time, 1, 1)


def _as_single(argument: object) -> object:
    """Round a Python float, or an array's symbols that depend on the time alone, to float32.

    This imitates torch, which rounds numbers and zero-dimensional tensors to float32 when it
    combines them with a float32 tensor.
    """
    if isinstance(argument, np.ndarray):
        return traced(_each_in_single_if_of_time(bare(argument)))
    return float(np.float32(argument)) if type(argument) is float else argument


def address(tensor: Tensor) -> int:
    """Return the address of the tensor's storage, which all of its views share."""
    return tensor.untyped_storage().data_ptr()


def _storage_length(tensor: Tensor) -> int:
    return tensor.untyped_storage().nbytes() // tensor.element_size()


def _storage_indices(tensor: Tensor) -> np.ndarray:
    """Return the index in the storage of each of the tensor's entries."""
    offsets = np.indices(tensor.shape).T @ np.array(tensor.stride(), int)
    return np.asarray(offsets.T + tensor.storage_offset())
