"""Guards and contexts for the ways in which torch can differentiate a solve.

The treatment of a drift's jumps is designed to give correct first derivatives by backpropagation.
Second derivatives are usually wrong, so this module attaches a warning to them. Forward-mode
differentiation and the transforms of ``torch.func`` would silently miss the jumps, so they raise an
error. The module also has contexts that let the treatment be built inside ``inference_mode`` and
``torch.utils.checkpoint``.
"""

from __future__ import annotations

from contextlib import AbstractContextManager, ExitStack, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from sde_transform_plugin._interface import warn

from .._model.graph import version_of

_SECOND_DERIVATIVE_WARNING = (
    "A second derivative passes through a solve that has none, so it is wrong. Only "
    'torchsde_transform.sdeint with treatment="smooth" has one, for a model without walls, stops, '
    "events, trained switch times and jumps of the noise. The kernel has none for any model, so "
    "leave out compile=True. Otherwise take differences of gradients."
)


def warn_of_second_derivative(states: Tensor, *inputs: Tensor) -> Tensor:
    """Make any second derivative through ``states`` issue a warning, and return ``states``.

    This adds a zero to ``states`` in place, so no other code may be using that tensor yet. If
    ``states`` comes from a custom backward function that records no graph, a second derivative
    would never reach it. In that case, pass the tensors that it was computed from as ``inputs``.
    """
    if not (states.requires_grad and torch.is_grad_enabled()):
        return states
    return states.add_(second_derivative_marker(*(inputs or (states,))).to(states))


def second_derivative_marker(*inputs: Tensor) -> Tensor:
    """Return a zero that depends on ``inputs``, and warns if it is differentiated twice."""
    # One element of each input is enough to connect the marker to that input's graph.
    first_elements = [tensor[(slice(0, 1),) * tensor.ndim].sum().to(inputs[0]) for tensor in inputs]
    return _FirstPass.apply(torch.stack(first_elements).sum()) if inputs else torch.zeros(())


class _FirstPass(torch.autograd.Function):
    """Returns zero, and prepares the warning during the first backward pass.

    If that pass records a graph (``create_graph=True``), the gradient gets a :class:`_SecondPass`
    term. The term is zero, but it depends on everything that the solve depends on. So a later
    backward pass reaches it exactly when that pass goes back through the solve. The scalar
    ``anchor`` provides that dependence; its value is not used.
    """

    @staticmethod
    def forward(ctx: Any, anchor: Tensor) -> Tensor:
        ctx.anchor = anchor
        return torch.zeros_like(anchor)

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> Tensor | None:
        return _SecondPass.apply(ctx.anchor) if torch.is_grad_enabled() else None


class _SecondPass(torch.autograd.Function):
    """Returns zero, and issues the warning when a backward pass reaches it."""

    @staticmethod
    def forward(ctx: Any, anchor: Tensor) -> Tensor:
        return torch.zeros_like(anchor)

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> None:
        warn(_SECOND_DERIVATIVE_WARNING)


def recording(grad: bool) -> AbstractContextManager[object]:
    """Return a context in which autograd records a graph if ``grad`` is true, and not otherwise.

    It also overrides a caller's ``inference_mode`` and ``torch.utils.checkpoint``.
    """
    stack = ExitStack()
    stack.enter_context(torch.inference_mode(False))
    stack.enter_context(torch.set_grad_enabled(grad))
    stack.enter_context(outside_checkpoint())
    return stack


def outside_checkpoint() -> AbstractContextManager[object]:
    """Return a context in which autograd saves tensors normally, even inside a checkpoint.

    ``torch.utils.checkpoint`` runs a function twice, and expects both runs to save the same
    tensors. But only the first run of a solve examines and traces the model, and parts of the
    autograd graph from that work are kept for later calls. So the tensors that this work saves must
    be hidden from the checkpoint.
    """
    # A checkpoint works through hooks on saved tensors. Disabling hooks raises an error if any are
    # active, which shows whether they have to be overridden.
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks("A caller has set hooks."):
            return nullcontext()
    except RuntimeError:
        return torch.autograd.graph.saved_tensors_hooks(_pack, _unpack)


def _pack(tensor: Tensor) -> tuple[Tensor, int]:
    return tensor.detach(), version_of(tensor)


def _unpack(packed: tuple[Tensor, int]) -> Tensor:
    """Return a saved tensor, or raise an error if it was modified after it was saved.

    Torch normally makes this check itself, but not for tensors that are saved through hooks.
    """
    tensor, version = packed
    if version_of(tensor) != version:
        raise RuntimeError(
            "A tensor that the solve used has been modified in place since. Call backward() before "
            "you change the model."
        )
    return tensor


def is_in_another_mode() -> bool:
    """Return whether forward-mode differentiation or a ``torch.func`` transform is active."""
    tensor = torch.empty(0, device="cpu") + 0
    try:
        tensor.numpy()
    except RuntimeError:  # A tensor that `torch.func` has wrapped cannot be converted.
        return True
    # Outside forward mode, `unpack_dual` returns the very tensor that it was given.
    return forward_ad.unpack_dual(tensor).primal is not tensor


def refuse_other_modes() -> None:
    """Raise an error if forward-mode differentiation or a ``torch.func`` transform is active.

    The treatment of a jump is built from detached values and from the graph of ``torch.autograd``.
    Forward mode would see it as a constant, and silently give a derivative of 0.
    """
    if is_in_another_mode():
        raise RuntimeError(
            "Forward-mode differentiation and torch.func's grad, jvp and Jacobians cannot pass "
            "through this solve. Use loss.backward(), torch.autograd.grad or "
            "torch.autograd.functional.jacobian, which work with torch.func.functional_call too."
        )
