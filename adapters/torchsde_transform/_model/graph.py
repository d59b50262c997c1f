"""Tools for inspecting autograd graphs, and for running a model with other tensors.

The package often has to know which *trained* tensors (those that require a gradient) a model
depends on, or how the model behaves if they have other values. It must not modify the user's model
to find out. Most classes here are therefore torch function modes: contexts that intercept every
torch function, and can record or replace its arguments. A tensor that is passed in place of another
is called its *stand-in*.
"""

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

# A torch function and its arguments, as a torch function mode receives them.
Function: TypeAlias = Callable[..., Any]
Arguments: TypeAlias = Sequence[Any]
Keywords: TypeAlias = Mapping[str, Any]


def tensors_in(value: object) -> Iterator[Tensor]:
    """Yield the tensors in ``value``, which may be nested in tuples, lists and dictionaries."""
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, (tuple, list)):
        for item in value:
            yield from tensors_in(item)
    elif isinstance(value, dict):
        yield from tensors_in(list(value.values()))


def map_tensors(function: Callable[[Tensor], object], value: Any) -> Any:
    """Copy nested tuples, lists and dictionaries, applying ``function`` to each tensor."""
    return swapped(value, {id(x): function(x) for x in tensors_in(value)})


def swapped(value: Any, stand_ins: Mapping[int, object]) -> Any:
    """Return a copy of nested tuples, lists and dictionaries, in which each object whose id is in
    ``stand_ins`` is replaced."""
    if type(value) in (tuple, list):
        return type(value)([swapped(item, stand_ins) for item in value])
    if type(value) is dict:
        return {name: swapped(item, stand_ins) for name, item in value.items()}
    return stand_ins.get(id(value), value)


def leaves_of(tensors: Iterable[object]) -> list[Tensor]:
    """Return the leaf tensors that backpropagation from ``tensors`` would reach."""
    leaves = {}
    visited = set()
    nodes: list[Any] = []
    for tensor in tensors_in(list(tensors)):
        if tensor.grad_fn is not None:
            nodes.append(tensor.grad_fn)
        elif tensor.requires_grad:
            leaves[id(tensor)] = tensor
    while nodes:
        node = nodes.pop()
        if node is not None and node not in visited:
            visited.add(node)
            if hasattr(node, "variable"):  # This node accumulates the gradient of a leaf.
                leaves[id(node.variable)] = node.variable
            nodes += [following for following, _ in node.next_functions]
    return list(leaves.values())


def have_same_gradients(one: Tensor, other: Tensor) -> bool:
    """Return whether two scalars have the same gradient, within 1%, with respect to every leaf."""
    leaves = leaves_of([one, other])
    gradients = (
        torch.autograd.grad(scalar, leaves, retain_graph=True, materialize_grads=True)
        for scalar in (one, other)
    )
    return all(torch.allclose(a, b, 1e-2) for a, b in zip(*gradients, strict=True))


class Substitution(TorchFunctionMode):
    """A mode in which torch functions receive stand-ins for some tensors.

    ``stand_ins`` maps the id of a tensor to its stand-in. The original tensors are not modified.
    """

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
    """A mode in which code that was written for float32 computes in float64.

    Arithmetic on the time is an exception, and keeps its dtype, as it does in a compiled solve.
    ``clock`` is the tensor from which the model's time argument is created. An operation counts as
    arithmetic on the time if some argument is ``clock`` or comes from such arithmetic, and none of
    the other arguments is a float64 tensor.
    """

    def __init__(self, clock: Tensor) -> None:
        super().__init__()
        self._time_tensors = {id(clock): clock}
        # By the id of a float32 tensor: that tensor, which is kept alive, and its float64 copy.
        self._float64_copies: dict[int, tuple[Tensor, Tensor]] = {}

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: object,
        args: Arguments = (),
        kwargs: Keywords | None = None,
    ) -> Any:
        if self._is_time_arithmetic(list(tensors_in((args, kwargs)))):
            result = func(*args, **(kwargs or {}))
            self._time_tensors |= {id(tensor): tensor for tensor in tensors_in(result)}
            return result
        args, kwargs = self._to_float64((tuple(args), dict(kwargs or {})))
        return self._to_float64((Tensor.double if func is Tensor.float else func)(*args, **kwargs))

    def _is_time_arithmetic(self, tensors: list[Tensor]) -> bool:
        """Return whether an operation on these ``tensors`` should keep its dtype.

        It should not if the float64 copy of an argument has been written to, because the float32
        original is then out of date.
        """
        stand_ins = [
            self._float64_copies[id(tensor)][1]
            for tensor in tensors
            if id(tensor) in self._float64_copies
        ]
        no_other_float64 = all(
            tensor.dtype != torch.float64 or id(tensor) in self._time_tensors for tensor in tensors
        )
        was_written = any(map(version_of, stand_ins))
        return (
            no_other_float64
            and not was_written
            and any(id(tensor) in self._time_tensors for tensor in tensors)
        )

    def _to_float64(self, value: Any) -> Any:
        """Replace the float32 tensors in ``value``, and the dtype itself, by float64 ones.

        A tensor always gets the same copy, so that in-place changes persist.
        """
        stand_ins: dict[int, object] = {id(torch.float32): torch.float64}
        for tensor in tensors_in(value):
            if tensor.dtype != torch.float32:
                continue
            if id(tensor) not in self._float64_copies:
                self._float64_copies[id(tensor)] = tensor, tensor.double()
            stand_ins[id(tensor)] = self._float64_copies[id(tensor)][1]
        return swapped(value, stand_ins)


class Uses(TorchFunctionMode):
    """A mode that records which trained tensors are passed to torch functions.

    It holds them weakly, so temporary tensors drop out and only long-lived ones are reported.
    """

    def __init__(self) -> None:
        super().__init__()
        self._used: weakref.WeakValueDictionary[int, Tensor] = weakref.WeakValueDictionary()

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: object,
        args: Arguments = (),
        kwargs: Keywords | None = None,
    ) -> Any:
        for tensor in tensors_in((args, kwargs)):
            if tensor.requires_grad:
                self._used[id(tensor)] = tensor
        return func(*args, **(kwargs or {}))

    def tensors(self) -> list[Tensor]:
        return list(self._used.values())


@dataclass
class GraphInputs:
    """The trained tensors that the steps of a solve use, for a backward pass that repeats them.

    Such a pass backpropagates through a few steps at a time. If the steps use a tensor that was
    computed before the solve, each of those partial passes would go through that computation too.
    So the steps use a detached stand-in for each tensor that is not a leaf. The stand-in's gradient
    is accumulated over all steps, and passed on to the original tensor once.

    Attributes:
        outer: The tensors as they appear in the user's graph.
        inner: For each of those, the tensor that the steps use: the same leaf, or a stand-in.
        swapped: The indices of the tensors that the model holds itself. Their stand-ins have to be
            substituted while the model runs.
    """

    outer: list[Tensor] = field(default_factory=list)
    inner: list[Tensor] = field(default_factory=list)
    swapped: list[int] = field(default_factory=list)

    def add(self, value: Any) -> Any:
        """Register ``value`` if it is a trained tensor, and return what the steps should use."""
        if not (isinstance(value, Tensor) and value.requires_grad):
            return value
        for outer, inner in zip(self.outer, self.inner, strict=True):
            if outer is value or inner is value:
                return inner
        self.outer.append(value)
        self.inner.append(value if value.is_leaf else value.detach().requires_grad_())
        return self.inner[-1]

    def swap(self, tensor: Tensor) -> None:
        """Register a tensor that the model holds, so that :meth:`substituted` replaces it."""
        inner = self.add(tensor)
        self.swapped += [n for n, candidate in enumerate(self.inner) if candidate is inner]

    def add_used(self, uses: Uses, parameters: Iterable[Tensor]) -> None:
        """Register the tensors that ``uses`` has recorded, and the leaves that they and
        ``parameters`` depend on."""
        known = {id(tensor) for tensor in self.inner}
        used = [tensor for tensor in uses.tensors() if id(tensor) not in known]
        for tensor in used:
            if not tensor.is_leaf:
                self.swap(tensor)
        # A mode cannot intercept code such as TorchScript. Such code gets no stand-ins, so its
        # gradients flow directly to the leaves.
        for leaf in leaves_of([*used, *parameters]):
            self.add(leaf)

    def substituted(self) -> AbstractContextManager[object]:
        """Return a context in which the model uses the stand-ins of the tensors that it holds."""
        stand_ins = {id(self.outer[n]): self.inner[n] for n in self.swapped}
        return Substitution(stand_ins) if stand_ins else contextlib.nullcontext()


def displaced(thresholds: Tensor) -> Substitution:
    """Return a mode that slightly shifts the leaves that ``thresholds`` depend on.

    Each element of a leaf is shifted in the direction that increases the sum of the thresholds.
    """
    leaves = leaves_of([thresholds])
    if not leaves or thresholds.numel() == 0:
        return Substitution({})
    gradients = torch.autograd.grad(thresholds.sum(), leaves, retain_graph=True)
    values_and_signs = [
        (leaf.detach(), gradient.sign()) for leaf, gradient in zip(leaves, gradients, strict=True)
    ]
    largest = max(float((value * sign).abs().max()) for value, sign in values_and_signs)
    step = 4 * math.sqrt(torch.finfo(thresholds.dtype).eps) * (1 + largest)
    pairs = zip(leaves, values_and_signs, strict=True)
    return Substitution({id(leaf): value + step * sign for leaf, (value, sign) in pairs})


def jitters(tensors: Iterable[Tensor]) -> dict[int, Tensor]:
    """Return a randomly perturbed stand-in for each tensor, by the id of the tensor.

    Each element grows by 1% to 3%, and a zero becomes 0.01 to 0.03. Calling a model with the
    stand-ins reveals dependencies that special values, such as weights of zero, currently hide.
    """
    generator = torch.Generator().manual_seed(0)
    stand_ins = {}
    for tensor in tensors:
        value = tensor.detach()
        noise = 0.01 + 0.02 * torch.rand(value.shape, generator=generator, device="cpu")
        stand_ins[id(tensor)] = value + noise.to(value) * (value + (value == 0))
    return stand_ins


def version_of(tensor: Tensor) -> int:
    """Return how often the tensor has been modified in place.

    Tensors that were created in ``inference_mode`` do not keep this count, and give 0.
    """
    return 0 if tensor.is_inference() else tensor._version
