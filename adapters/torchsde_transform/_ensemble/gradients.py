"""Connect the results of ``simulate`` and of a compiled solve to autograd.

The paths are computed outside autograd. They depend on two tensors of the solve: ``starts``, the
initial states, and ``trained``, a flat vector of the values that require a gradient. A custom
autograd function links the paths to those two tensors, and calls the solve's own backward pass.
"""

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


def run_with_gradient(
    simulate: Callable[[Tensor], Simulation], y0: Tensor, host: TorchHost
) -> tuple[Ensemble[Tensor], Callable[[], Visits]]:
    """Do what :meth:`Simulation.run` does, and make ``ys`` and ``pushed`` differentiable.

    ``ys`` holds the paths, and ``pushed`` the distance by which reflecting walls pushed them.
    ``simulate(y0)`` builds the simulation. If later calls reuse the autograd graph that was built
    when the model was prepared (``host.shares_graph``), that graph is protected from being freed.

    Returns:
        The ensemble, and a function that samples the states that its paths visited.
    """
    start = y0.detach().requires_grad_(y0.requires_grad) if host.shares_graph else y0
    simulation = simulate(start)
    with torch.no_grad():
        run, sample = simulation.run()
    inputs = [simulation.starts, simulation.trained]
    inner_leaves = leaves_of(inputs)
    # Put y0 back in place of its detached copy, so that the gradient reaches the user's graph.
    leaves = [y0 if leaf is start else leaf for leaf in inner_leaves]
    if host.shares_graph and leaves:
        inputs = _RetainedGraph.apply((inputs, inner_leaves), *leaves)
    ys, pushed = with_gradient(simulation, host, [run.ys, run.pushed], inputs)
    return replace(run, ys=ys, pushed=pushed), sample


def with_gradient(
    solve: Simulation | CompiledSolve,
    host: TorchHost,
    results: Sequence[Array | None],
    inputs: Sequence[Array],
) -> tuple[Tensor, ...]:
    """Return a solve's ``results`` as differentiable functions of ``inputs``.

    The two ``inputs`` are the solve's ``starts`` and ``trained``, or tensors that stand in for
    them.
    """
    marker = second_derivative_marker(*leaves_of(inputs))
    return _SolveFunction.apply((solve, host, *results), *inputs, marker)


class _RetainedGraph(torch.autograd.Function):
    """Wraps an existing graph from leaves to outputs, so that a backward pass does not free it."""

    @staticmethod
    def forward(ctx: Any, graph: tuple[list[Tensor], list[Tensor]], *inputs: Tensor) -> Any:
        ctx.outputs, ctx.leaves = graph
        return tuple(output.detach() for output in ctx.outputs)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *weights: Tensor) -> tuple[Tensor | None, ...]:
        # Reduce to a scalar, since passing grad_outputs makes torch import SymPy, which takes half
        # a second.
        with torch.enable_grad():
            total = flat(ctx.outputs) @ flat(weights)
        return None, *torch.autograd.grad(total, ctx.leaves, retain_graph=True, allow_unused=True)


class _SolveFunction(torch.autograd.Function):
    """Returns results that are already computed, and backpropagates with the solve's ``pull_back``.

    The input ``marker`` serves only to detect attempts at a second derivative, and gets a zero
    gradient.
    """

    @staticmethod
    def forward(ctx: Any, solved: Any, starts: Tensor, trained: Tensor, marker: Tensor) -> Any:
        ctx.zero = torch.zeros_like(marker)
        ctx.simulation, ctx.host, *results = solved
        ctx.save_for_backward(*ctx.host.leaves)
        return tuple(results)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *weights: Tensor) -> tuple[Tensor | None, ...]:
        simulation = ctx.simulation
        _ = ctx.saved_tensors  # this raises if a saved tensor was changed in place
        with ctx.host.as_solved():
            starts_gradient, trained_gradient = simulation.pull_back(*weights)
        return (
            None,
            like(starts_gradient, simulation.starts),
            like(trained_gradient, simulation.trained),
            ctx.zero,
        )
