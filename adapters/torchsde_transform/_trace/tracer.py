"""Tracing torch code to scalar symbols, by keeping an array of them beside each storage.

The code runs on real tensors, so shapes, views and writes in place take care of themselves. Only
what an operation does to the values has to be restated.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from sde_transform_plugin._arrays import to_numpy
from sde_transform_plugin._model import Model
from sde_transform_plugin._trace.arrays import bare, is_symbolic, merged, traced
from sde_transform_plugin._trace.graph import UntraceableError, no_form

from .._model.graph import Arguments, Keywords, map_tensors, tensors_in
from .._switches.operations import ESCAPES
from .operations import MOVES, RULES


class _Symbols(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self._storages: dict[int, tuple[Tensor, np.ndarray]] = {}

    def has(self, tensor: Tensor) -> bool:
        return tensor.numel() > 0 and tensor.untyped_storage().data_ptr() in self._storages

    def read(self, tensor: Tensor) -> Any:
        if not self.has(tensor):
            return traced(tensor.detach().numpy())
        return traced(self._storages[tensor.untyped_storage().data_ptr()][1][_places(tensor)])

    def write(self, tensor: Tensor, values: Any) -> None:
        if tensor.numel() == 0:
            return
        if not self.has(tensor):
            whole = tensor.detach().as_strided((_capacity(tensor),), (1,), 0)
            self._storages[tensor.untyped_storage().data_ptr()] = tensor, bare(whole.numpy())
        dtype = str(tensor.dtype).removeprefix("torch.").replace("bfloat", "float")
        values = np.broadcast_to(bare(traced(values).astype(dtype)), tensor.shape)
        self._storages[tensor.untyped_storage().data_ptr()][1][_places(tensor).ravel()] = (
            values.ravel()
        )

    def __torch_dispatch__(
        self,
        func: Any,
        types: object,
        args: Arguments = (),
        kwargs: Keywords | None = None,
    ) -> Any:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise UntraceableError("it draws random numbers. Move them into the diffusion")
        blind = name.endswith("_like") or name.startswith("new_") or name == "_unsafe_view"
        in_place, name = name.endswith("_") and not name.endswith("__"), name.strip("_")
        if func.is_view or blind or name in ("squeeze", "unsqueeze", "t", "transpose", "detach"):
            return func(*args, **kwargs)
        inputs = list(tensors_in((args, kwargs)))
        if not any(map(self.has, inputs)):
            return func(*args, **kwargs)
        if name == "local_scalar_dense":
            value = self.read(args[0]).item()
            return bool(value) if args[0].dtype == torch.bool else float(value)

        adds = name == "index_put" and (kwargs.get("accumulate") or args[3:] == (True,))
        computes = adds or (name in ("cat", "stack") and len({each.dtype for each in inputs}) > 1)
        if (
            name in MOVES
            and not computes
            and not any(self.has(each) and not each.is_floating_point() for each in inputs[1:])
        ):
            values = self._rearranged(func, args, kwargs)
        elif name in RULES:
            symbols = map_tensors(self.read, (args, kwargs))
            values = RULES[name](*symbols[0], **symbols[1])
        else:
            raise NotImplementedError(name)
        result = func(*args, **kwargs)
        self.write(args[0] if in_place else result, values)
        return result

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


class _Calls(TorchFunctionMode):
    """Sees what a dispatch mode cannot: values that leave for NumPy, and the names that users know.

    Attributes:
        refusal: Why the call cannot be traced, even if the model has caught that error.
    """

    def __init__(self, symbols: _Symbols) -> None:
        super().__init__()
        self._shadows = symbols
        self.refusal: UntraceableError | None = None

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: object,
        args: Arguments = (),
        kwargs: Keywords | None = None,
    ) -> Any:
        name = getattr(func, "__name__", "").strip("_")
        try:
            if name in ESCAPES - {"item"} and self._shadows.has(args[0]):
                raise UntraceableError(f"it leaves torch, by {name}(). Use torch's own functions")
            return func(*args, **(kwargs or {}))
        except NotImplementedError as error:
            self.refusal = no_form(f"torch's {name}")
            raise self.refusal from error
        except UntraceableError as error:
            self.refusal = error
            raise


def _capacity(tensor: Tensor) -> int:
    return tensor.untyped_storage().nbytes() // tensor.element_size()


def _places(tensor: Tensor) -> np.ndarray:
    """Where in its storage each entry lies."""
    offsets = np.indices(tensor.shape).T @ np.array(tensor.stride(), int)
    return np.asarray(offsets.T + tensor.storage_offset())


def symbolic(template: Tensor) -> Callable[[Any], Any]:
    """Converts each part of a program: tensors to arrays, and functions to ones of symbols."""

    def lifted(function: Callable[..., Any]) -> Callable[..., Any]:
        def once(args: tuple[Any, ...]) -> Any:
            symbols, inputs = _Symbols(), []
            for arg in map(traced, args):
                values = template[0] if arg.ndim else template.new_zeros(())
                inputs.append(values.detach().expand(arg.shape).clone())
                symbols.write(inputs[-1], arg)
            with symbols, _Calls(symbols) as calls:
                result = function(*inputs)
            if calls.refusal is not None:
                raise calls.refusal
            return (
                tuple(map(symbols.read, result))
                if isinstance(result, tuple)
                else symbols.read(result)
            )

        def call(*args: Any) -> Any:
            nodes = [entry for arg in args for entry in traced(arg).flat if is_symbolic(entry)]
            return nodes[0].graph.explore(lambda: once(args), merged) if nodes else once(args)

        return call

    def convert(part: Any) -> Any:
        if isinstance(part, Tensor):
            return to_numpy(part)
        if isinstance(part, Model):
            fields = {
                name: lifted(getattr(part, name)) for name in ("coefficients", "drift", "diffusion")
            }
            return replace(part, **fields)  # type: ignore[arg-type]
        return lifted(part) if callable(part) else part

    return convert
