"""Joining an ensemble to torch's graph."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from sde_transform_plugin._interface import (
    Array,
    CompiledSolve,
    Ensemble,
    Simulation,
    Visits,
    like,
)

from .._model.graph import leaves_of
from .._solve.derivatives import second_derivative_marker
from .._trace.inputs import flat
from .host import TorchHost


def joined(
    simulate: Callable[[Tensor], Simulation], y0: Tensor, host: TorchHost
) -> tuple[Ensemble[Tensor], Callable[[], Visits]]:
    """The result of :meth:`Simulation.run` from ``y0``, with ``ys`` and ``pushed`` in the graph."""
    own = y0.detach().requires_grad_(y0.requires_grad) if host.shares_graph else y0
    simulation = simulate(own)
    with torch.no_grad():
        run, sample = simulation.run()
    inputs = [simulation.starts, simulation.trained]
    own_leaves = leaves_of(inputs)
    leaves = [y0 if x is own else x for x in own_leaves]
    if host.shares_graph and leaves:
        inputs = _Retained.apply((inputs, own_leaves), *leaves)
    ys, pushed = with_gradient(simulation, host, [run.ys, run.pushed], inputs)
    return replace(run, ys=ys, pushed=pushed), sample


def with_gradient(
    solve: Simulation | CompiledSolve,
    host: TorchHost,
    results: Sequence[Array | None],
    inputs: Sequence[Array],
) -> tuple[Tensor, ...]:
    """Put a solve's ``results`` in the graph, after ``inputs`` that stand for its ``starts`` and
    its ``trained`` values."""
    marker = second_derivative_marker(*leaves_of(inputs))
    return _Solved.apply((solve, host, *results), *inputs, marker)


class _Retained(torch.autograd.Function):
    """Stands for the graph from some leaves to some tensors, and leaves that whole."""

    @staticmethod
    def forward(ctx: Any, graph: tuple[list[Tensor], list[Tensor]], *inputs: Tensor) -> Any:
        ctx.outputs, ctx.leaves = graph
        return tuple(each.detach() for each in ctx.outputs)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *weights: Tensor) -> tuple[Tensor | None, ...]:
        with torch.enable_grad():  # given weights, torch would spend half a second importing SymPy
            total = flat(ctx.outputs) @ flat(weights)
        return None, *torch.autograd.grad(total, ctx.leaves, retain_graph=True, allow_unused=True)


class _Solved(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, solved: Any, starts: Tensor, trained: Tensor, marker: Tensor) -> Any:
        ctx.zero = torch.zeros_like(marker)
        ctx.simulation, ctx.host, *results = solved
        ctx.save_for_backward(*ctx.host.leaves)
        return tuple(results)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *weights: Tensor) -> tuple[Tensor | None, ...]:
        simulation, _ = ctx.simulation, ctx.saved_tensors  # which fails if one has been changed
        with ctx.host.as_solved():
            of_starts, of_trained = simulation.pull_back(*weights)
        return (
            None,
            like(of_starts, simulation.starts),
            like(of_trained, simulation.trained),
            ctx.zero,
        )
