"""Following torch's operations with symbols, by keeping an array of them beside each storage.

The code runs on real tensors, so shapes, views and writes in place take care of themselves. Only
what an operation does to the values has to be restated.

The kernel computes in float64. The exception is float32 arithmetic on the time alone, which is
rounded as torch rounds it, since rounding decides on which step a switch in time falls.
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


class Symbols(TorchDispatchMode):
    """With ``cuts``, what is done while torch records no graph gets no gradient here either."""

    def __init__(self, cuts: bool) -> None:
        super().__init__()
        self._storages: dict[int, tuple[Tensor, np.ndarray]] = {}
        self._cuts, self._paused = cuts, False

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Or torch would spend a second importing its compiler."""
        return False

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        before, self._paused = self._paused, True
        try:
            yield
        finally:
            self._paused = before

    def has(self, tensor: Tensor) -> bool:
        return tensor.numel() > 0 and address(tensor) in self._storages

    def read(self, tensor: Tensor) -> Any:
        if not self.has(tensor):
            return traced(tensor.detach().numpy())
        return traced(self._storages[address(tensor)][1][_places(tensor)])

    def write(self, tensor: Tensor, values: Any) -> None:
        dtype = str(tensor.dtype).removeprefix("torch.").replace("bfloat", "float")
        if tensor.numel():
            symbols = bare(traced(values).astype(dtype))
            if tensor.dtype == torch.float32:
                symbols = bare(_each_in_single_if_of_time(symbols))
            self.hold(tensor, symbols)

    def hold(self, tensor: Tensor, values: np.ndarray) -> None:
        """:meth:`write`, for symbols that are of the tensor's kind already."""
        if not self.has(tensor):
            whole = tensor.detach().as_strided((_capacity(tensor),), (1,), 0)
            self._storages[address(tensor)] = tensor, bare(whole.numpy())
        values = np.broadcast_to(values, tensor.shape)
        self._storages[address(tensor)][1][_places(tensor).ravel()] = values.ravel()

    def __torch_dispatch__(
        self, func: Any, types: object, args: Arguments = (), kwargs: Keywords | None = None
    ) -> Any:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise UntraceableError("it draws random numbers. Move them into the diffusion")
        blind = name.endswith("_like") or name.startswith("new_")
        in_place, name = name.endswith("_") and not name.endswith("__"), name.strip("_")
        if self._paused or func.is_view or blind or name in _VIEWS:
            return func(*args, **kwargs)
        inputs = list(tensors_in((args, kwargs)))
        if self._cuts and torch.is_grad_enabled():
            self._refuse_strangers(inputs)
        if not any(map(self.has, inputs)):
            return func(*args, **kwargs)
        if name == "local_scalar_dense":
            value = self.read(args[0]).item()
            return bool(value) if args[0].dtype == torch.bool else float(value)

        adds = name == "index_put" and (kwargs.get("accumulate") or args[3:] == (True,))
        computes = adds or (name in ("cat", "stack") and len({each.dtype for each in inputs}) > 1)
        picks = any(self.has(each) and not each.is_floating_point() for each in inputs[1:])
        if name in MOVES and not (computes or picks):
            values = self._rearranged(func, args, kwargs)
        elif name in RULES and "out" not in kwargs:
            symbols = map_tensors(self.read, (args, kwargs))
            if self._is_float32_of_time(inputs):
                symbols = tuple(map(_as_single, symbols[0])), symbols[1]
            largest = {"largest": torch.finfo(args[0].dtype).max} if name == "nan_to_num" else {}
            values = RULES[name](*symbols[0], **symbols[1], **largest)
        else:
            raise NotImplementedError(name)
        result = func(*args, **kwargs)
        several = isinstance(result, tuple)
        targets = result if several else [args[0] if in_place else result]
        for target, each in zip(targets, values if several else [values], strict=True):
            if target is not None:
                self.write(
                    target, cut_off(each) if self._cuts and not torch.is_grad_enabled() else each
                )
        return result

    def _is_float32_of_time(self, inputs: list[Tensor]) -> bool:
        """Whether an operation on these tensors is float32 arithmetic on the time alone."""
        floats = [x for x in inputs if x.is_floating_point()]
        deciding = [x for x in floats if x.ndim] or floats  # as in torch's type promotion
        if {x.dtype for x in deciding} != {torch.float32}:
            return False
        nodes = [first_node(self.read(x)) for x in inputs if self.has(x)]
        is_shared = not any(node.varies for node in nodes if node is not None)
        return is_shared and any(node.is_of_time for node in nodes if node is not None)

    def _refuse_strangers(self, inputs: list[Tensor]) -> None:
        if any(x.requires_grad and x.numel() and not self.has(x) for x in inputs):
            raise UntraceableError(
                "it uses a trained tensor out of sight, in TorchScript or a large container. Make "
                "that an attribute of the model, and use it from Python"
            )

    def _rearranged(self, func: Any, args: Any, kwargs: Any) -> Any:
        """For an operation that only moves values about: run it on their serial numbers."""
        pool: list[Any] = [0.0]
        kind = next(tensors_in(args)).dtype

        def numbered(x: Tensor) -> Tensor:
            if not (x.is_floating_point() or x.dtype == kind):
                return x
            first = len(pool)
            pool.extend(self.read(x).flat)
            return torch.arange(first, len(pool), dtype=torch.float64).reshape(x.shape)

        args, kwargs = map_tensors(numbered, (args, kwargs))
        return traced(bare(pool)[func(*args, **kwargs).long().numpy()])


_each_in_single_if_of_time = np.frompyfunc(in_single_if_of_time, 1, 1)


def _as_single(argument: object) -> object:
    """Torch rounds a number, or a tensor without axes, to the dtype of the tensors beside it."""
    if isinstance(argument, np.ndarray):
        return traced(_each_in_single_if_of_time(bare(argument)))
    return float(np.float32(argument)) if type(argument) is float else argument


def address(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()


def _capacity(tensor: Tensor) -> int:
    return tensor.untyped_storage().nbytes() // tensor.element_size()


def _places(tensor: Tensor) -> np.ndarray:
    """Where in its storage each entry lies."""
    offsets = np.indices(tensor.shape).T @ np.array(tensor.stride(), int)
    return np.asarray(offsets.T + tensor.storage_offset())
