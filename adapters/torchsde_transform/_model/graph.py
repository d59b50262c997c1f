"""Looking into autograd graphs, and running a model with other values for its tensors."""

from __future__ import annotations

import contextlib
import math
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

Function: TypeAlias = Callable[..., Any]
Arguments: TypeAlias = Sequence[Any]
Keywords: TypeAlias = Mapping[str, Any]
"""A torch function and what it is called with, as a mode gets them."""


def tensors_in(value: object) -> Iterator[Tensor]:
    """The tensors among a torch function's arguments or results."""
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, (tuple, list)):
        for item in value:
            yield from tensors_in(item)
    elif isinstance(value, dict):
        yield from tensors_in(list(value.values()))


def map_tensors(function: Callable[[Tensor], object], value: Any) -> Any:
    """Arguments or keywords, with ``function`` applied to each tensor."""
    return swapped(value, {id(x): function(x) for x in tensors_in(value)})


def swapped(value: Any, stand_ins: Mapping[int, object]) -> Any:
    """Arguments or keywords, with stand-ins for the tensors that have those ids."""
    if type(value) in (tuple, list):
        return type(value)([swapped(item, stand_ins) for item in value])
    if type(value) is dict:
        return {name: swapped(item, stand_ins) for name, item in value.items()}
    return stand_ins.get(id(value), value)


def leaves_of(tensors: Iterable[object]) -> list[Tensor]:
    """The leaves that backpropagation from ``tensors`` would reach."""
    leaves, seen = {}, set()
    nodes: list[Any] = []
    for tensor in tensors_in(list(tensors)):
        if tensor.grad_fn is not None:
            nodes.append(tensor.grad_fn)
        elif tensor.requires_grad:
            leaves[id(tensor)] = tensor
    while nodes:
        node = nodes.pop()
        if node is not None and node not in seen:
            seen.add(node)
            if hasattr(node, "variable"):
                leaves[id(node.variable)] = node.variable
            nodes += [following for following, _ in node.next_functions]
    return list(leaves.values())


def move_alike(one: Tensor, other: Tensor) -> bool:
    """Whether two numbers in a graph have the same gradient by all their leaves."""
    leaves = leaves_of([one, other])
    slopes = (
        torch.autograd.grad(x, leaves, retain_graph=True, materialize_grads=True)
        for x in (one, other)
    )
    return all(torch.allclose(a, b, 1e-2) for a, b in zip(*slopes, strict=True))


class Substitution(TorchFunctionMode):
    """Inside it, torch functions get stand-ins for some tensors. The tensors stay as they are."""

    def __init__(self, stand_ins: dict[int, Tensor]) -> None:
        super().__init__()
        self._stand_ins = stand_ins

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: object,
        args: Arguments = (),
        kwargs: Keywords | None = None,
    ) -> Any:
        return func(*swapped(args, self._stand_ins), **swapped(kwargs or {}, self._stand_ins))


class InFloat64(TorchFunctionMode):
    """Inside it, code that was written for float32 computes in float64. As in the kernel, what is
    computed from the ``clock`` and from no other float64 value stays as it is."""

    def __init__(self, clock: Tensor) -> None:
        super().__init__()
        self._of_time = {id(clock): clock}
        self._widened: dict[int, tuple[Tensor, Tensor]] = {}

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: object,
        args: Arguments = (),
        kwargs: Keywords | None = None,
    ) -> Any:
        if self._is_of_time(list(tensors_in((args, kwargs)))):
            result = func(*args, **(kwargs or {}))
            self._of_time |= {id(tensor): tensor for tensor in tensors_in(result)}
            return result
        args, kwargs = self._wide((tuple(args), dict(kwargs or {})))
        return self._wide((Tensor.double if func is Tensor.float else func)(*args, **kwargs))

    def _is_of_time(self, tensors: list[Tensor]) -> bool:
        stand_ins = [self._widened[id(x)][1] for x in tensors if id(x) in self._widened]
        is_narrow = all(x.dtype != torch.float64 or id(x) in self._of_time for x in tensors)
        was_written = any(map(version_of, stand_ins))
        return is_narrow and not was_written and any(id(x) in self._of_time for x in tensors)

    def _wide(self, value: Any) -> Any:
        """A tensor keeps its one stand-in, so that writes to it last."""
        stand_ins: dict[int, object] = {id(torch.float32): torch.float64}
        for tensor in (each for each in tensors_in(value) if each.dtype == torch.float32):
            if id(tensor) not in self._widened:
                self._widened[id(tensor)] = tensor, tensor.double()
            stand_ins[id(tensor)] = self._widened[id(tensor)][1]
        return swapped(value, stand_ins)


class Uses(TorchFunctionMode):
    """Notes the tensors with a gradient that torch functions get, and that outlive the calls."""

    def __init__(self) -> None:
        super().__init__()
        self._seen: weakref.WeakValueDictionary[int, Tensor] = weakref.WeakValueDictionary()

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: object,
        args: Arguments = (),
        kwargs: Keywords | None = None,
    ) -> Any:
        for tensor in tensors_in((args, kwargs)):
            if tensor.requires_grad:
                self._seen[id(tensor)] = tensor
        return func(*args, **(kwargs or {}))

    def tensors(self) -> list[Tensor]:
        return list(self._seen.values())


@dataclass
class GraphInputs:
    """The tensors that a solve's steps use. In the steps, each that is no leaf has a leaf as a
    stand-in, so that what lies upstream is differentiated once, after all the steps.

    Attributes:
        outer, inner: Each one as the user's graph knows it, and as the steps do.
        swapped: The positions of those that have to be swapped in as the model runs.
    """

    outer: list[Tensor] = field(default_factory=list)
    inner: list[Tensor] = field(default_factory=list)
    swapped: list[int] = field(default_factory=list)

    def add(self, value: Any) -> Any:
        """What the steps should use for ``value``."""
        if not (isinstance(value, Tensor) and value.requires_grad):
            return value
        for outer, inner in zip(self.outer, self.inner, strict=True):
            if outer is value or inner is value:
                return inner
        self.outer.append(value)
        self.inner.append(value if value.is_leaf else value.detach().requires_grad_())
        return self.inner[-1]

    def swap(self, tensor: Tensor) -> None:
        inner = self.add(tensor)
        self.swapped += [n for n, each in enumerate(self.inner) if each is inner]

    def add_used(self, uses: Uses, parameters: Iterable[Tensor]) -> None:
        """Those that the model itself has used."""
        known = {id(tensor) for tensor in self.inner}
        used = [tensor for tensor in uses.tensors() if id(tensor) not in known]
        for tensor in (each for each in used if not each.is_leaf):
            self.swap(tensor)
        # Code that no mode sees into, such as TorchScript, reaches the leaves themselves.
        for leaf in leaves_of([*used, *parameters]):
            self.add(leaf)

    def substituted(self) -> AbstractContextManager[object]:
        stand_ins = {id(self.outer[n]): self.inner[n] for n in self.swapped}
        return Substitution(stand_ins) if stand_ins else contextlib.nullcontext()


def displaced(thresholds: Tensor) -> Substitution:
    """Move the parameters behind ``thresholds`` a little, the way that raises them."""
    leaves = leaves_of([thresholds])
    if not leaves or thresholds.numel() == 0:
        return Substitution({})
    slopes = torch.autograd.grad(thresholds.sum(), leaves, retain_graph=True)
    moved = [(leaf.detach(), slope.sign()) for leaf, slope in zip(leaves, slopes, strict=True)]
    largest = max(float((value * sign).abs().max()) for value, sign in moved)
    step = 4 * math.sqrt(torch.finfo(thresholds.dtype).eps) * (1 + largest)
    pairs = zip(leaves, moved, strict=True)
    return Substitution({id(leaf): value + step * sign for leaf, (value, sign) in pairs})


def jitters(tensors: Iterable[Tensor]) -> dict[int, Tensor]:
    """Stand-ins, moved at random, that show what trained tensors could make a model depend on."""
    generator, moved = torch.Generator().manual_seed(0), {}
    for tensor in tensors:
        value = tensor.detach()
        noise = 0.01 + 0.02 * torch.rand(value.shape, generator=generator, device="cpu")
        moved[id(tensor)] = value + noise.to(value) * (value + (value == 0))
    return moved


def version_of(tensor: Tensor) -> int:
    """How often it has been written to. A tensor made in ``inference_mode`` does not count that."""
    return 0 if tensor.is_inference() else tensor._version
