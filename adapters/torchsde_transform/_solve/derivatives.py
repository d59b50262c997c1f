"""Derivatives that a treated solve does not have: second ones, and those of ``torch.func``."""

from __future__ import annotations

from contextlib import AbstractContextManager, ExitStack, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from sde_transform_plugin._interface import warn

from .._model.graph import version_of

_NO_SECOND = (
    "A second derivative passes through a solve that has none, so it is wrong. Only "
    'torchsde_transform.sdeint with treatment="smooth" has one, for a model without walls, stops, '
    "events, trained switch times and jumps of the noise. The kernel has none for any model, so "
    "leave out compile=True. Otherwise take differences of gradients."
)


def warn_of_second_derivative(states: Tensor, *inputs: Tensor) -> Tensor:
    """Change fresh ``states`` in place, so that a second derivative through them warns. If their
    backward pass records no graph, it takes the ``inputs`` that they were computed from."""
    if not (states.requires_grad and torch.is_grad_enabled()):
        return states
    return states.add_(second_derivative_marker(*(inputs or (states,))).to(states))


def second_derivative_marker(*inputs: Tensor) -> Tensor:
    """A zero. As an input of a solve that depends on these leaves, it warns of a second pass."""
    corners = [x[(slice(0, 1),) * x.ndim].sum().to(inputs[0]) for x in inputs]
    return _FirstPass.apply(torch.stack(corners).sum()) if inputs else torch.zeros(())


class _FirstPass(torch.autograd.Function):
    """0. If its gradient is recorded, that gets a term of 0 which depends on all that the solve
    does. So exactly those later passes that go back into the solve come to that term."""

    @staticmethod
    def forward(ctx: Any, anchor: Tensor) -> Tensor:
        ctx.anchor = anchor
        return torch.zeros_like(anchor)

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> Tensor | None:
        return _SecondPass.apply(ctx.anchor) if torch.is_grad_enabled() else None


class _SecondPass(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, anchor: Tensor) -> Tensor:
        return torch.zeros_like(anchor)

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> None:
        warn(_NO_SECOND)


def recording(grad: bool) -> AbstractContextManager[object]:
    """A context that records a graph or not, and in which tensors can be traced."""
    stack = ExitStack()
    stack.enter_context(torch.inference_mode(False))
    stack.enter_context(torch.set_grad_enabled(grad))
    stack.enter_context(outside_checkpoint())
    return stack


def outside_checkpoint() -> AbstractContextManager[object]:
    """A context whose graph keeps its own tensors, even within ``torch.utils.checkpoint``.

    That expects a second call to save the same tensors as the first. But a first call also traces
    and examines the model, and parts of its small graph are kept for later calls.
    """
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks("A caller has set hooks."):
            return nullcontext()
    except RuntimeError:
        return torch.autograd.graph.saved_tensors_hooks(_packed, _unpacked)


def _packed(tensor: Tensor) -> tuple[Tensor, int]:
    return tensor.detach(), version_of(tensor)


def _unpacked(packed: tuple[Tensor, int]) -> Tensor:
    """With hooks, torch no longer checks for writes itself."""
    tensor, version = packed
    if version_of(tensor) != version:
        raise RuntimeError(
            "A tensor that the solve used has been modified in place since. Call backward() before "
            "you change the model."
        )
    return tensor


def is_in_another_mode() -> bool:
    """Whether forward-mode differentiation or a transform of ``torch.func`` is under way."""
    probe = torch.empty(0, device="cpu") + 0
    try:
        probe.numpy()
    except RuntimeError:  # torch.func has wrapped it
        return True
    return forward_ad.unpack_dual(probe).primal is not probe


def refuse_other_modes() -> None:
    """A treatment is built from values and from torch.autograd's graph. Forward mode would see it
    as a constant, and silently give 0."""
    if is_in_another_mode():
        raise RuntimeError(
            "Forward-mode differentiation and torch.func's grad, jvp and Jacobians cannot pass "
            "through this solve. Use loss.backward(), torch.autograd.grad or "
            "torch.autograd.functional.jacobian, which work with torch.func.functional_call too."
        )
