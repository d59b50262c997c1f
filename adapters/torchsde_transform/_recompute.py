"""Backpropagation in small memory: keep a few states, and solve again between them."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
import torchsde
from torch import Tensor

from ._brownian import Stream
from ._compile import compiler_settings
from ._dynamics import Dynamics
from ._graph import leaves_of


@dataclass
class _Stretches:
    """A solve cut into about √steps stretches. With ``logqp``, states carry it as a last column."""

    dynamics: Dynamics
    outputs: np.ndarray
    arguments: dict[str, Any]
    compiled: bool
    marks: dict[int, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # Add up the steps as torchsde does, so that each stretch takes the very same ones.
        t, end, dt = float(self.outputs[0]), float(self.outputs[-1]), self.arguments["dt"]
        length = math.isqrt(math.ceil((end - t) / dt)) + 1
        self.edges = [t]
        while t < end:
            for _ in range(length):
                t = min(t + dt, end)
            self.edges.append(t)

    def __len__(self) -> int:
        return len(self.edges) - 1

    def outputs_of(self, n: int) -> slice:
        first, last = np.searchsorted(self.outputs, self.edges[n : n + 2], side="right")
        return slice(first, last)

    def solve(self, n: int, state: Tensor) -> tuple[Tensor, Tensor]:
        """The outputs within stretch ``n``, and its final state."""
        bm, logqp = self.arguments["bm"], self.arguments["logqp"]
        if isinstance(bm, Stream):
            bm.rewind(self.marks.setdefault(n, bm.mark()))
        inner = self.outputs[self.outputs_of(n)]
        times = torch.from_numpy(np.union1d(self.edges[n : n + 2], inner))
        start = (state[:, :-1] if logqp else state).clone()
        with compiler_settings(self.compiled):
            states = torchsde.sdeint(self.dynamics, start, times, **self.arguments)
        if logqp:
            zs, increments = states
            totals = state[:, -1] + torch.cat(
                [torch.zeros_like(increments[:1]), increments]
            ).cumsum(0)
            states = torch.cat([zs, totals[..., None]], -1)
        return states[1 : 1 + len(inner)], states[-1]


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, stretches: _Stretches, state: Tensor, _: Tensor, *leaves: Tensor
    ) -> Tensor:
        result = state.new_empty((len(stretches.outputs), *state.shape))
        starts = state.new_empty((len(stretches), *state.shape))
        result[0] = state
        for n in range(len(stretches)):
            starts[n] = state
            result[stretches.outputs_of(n)], state = stretches.solve(n, state)
        ctx.stretches, ctx.leaves = stretches, leaves
        ctx.save_for_backward(starts, *leaves)
        return result

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        stretches, leaves, starts = ctx.stretches, ctx.leaves, ctx.saved_tensors[0]
        adjoint = torch.zeros_like(gradient[0])
        totals: list[Any] = [None] * len(leaves)
        for n in reversed(range(len(stretches))):
            start = starts[n].detach().requires_grad_()
            with torch.enable_grad():
                ends = stretches.solve(n, start)
            weights = gradient[stretches.outputs_of(n)], adjoint
            with compiler_settings(stretches.compiled):
                adjoint, *parts = torch.autograd.grad(
                    ends, (start, *leaves), weights, retain_graph=True, allow_unused=True
                )
            del ends
            for k, part in enumerate(parts):
                if part is not None:
                    totals[k] = part if totals[k] is None else totals[k] + part
        return None, adjoint + gradient[0], None, *totals


def solve_in_stretches(
    dynamics: Dynamics,
    z0: Tensor,
    times: Tensor,
    parameters: Iterable[Tensor],
    compiled: bool,
    extra: bool,
    **arguments: Any,
) -> Any:
    """``torchsde.sdeint`` for fixed steps, keeping one state a stretch for the backward pass."""
    # The stretches reach the parameters through graphs made earlier, such as the measurement of
    # the jumps. Taking one evaluation as an input keeps those alive until the stretches are done.
    probes = dynamics.transform.probes
    with dynamics.equation.traceless(), compiler_settings(compiled):
        values: list[Tensor] = []
        for t in torch.from_numpy(probes.times[: 1 if probes.model.autonomous else 8]):
            values += dynamics.f_and_g(t, z0.detach().clone())
            values += [dynamics.h(t, z0.detach())] if arguments["logqp"] else []
    anchor = torch.stack([value.sum() for value in values])
    sde = dynamics.equation.sde
    registered = sde.parameters() if isinstance(sde, torch.nn.Module) else ()
    leaves = leaves_of([anchor, *parameters, *registered])

    stretches = _Stretches(dynamics, times.numpy(), arguments, compiled)
    state = torch.nn.functional.pad(z0, (0, 1)) if arguments["logqp"] else z0
    states = _Recomputed.apply(stretches, state, anchor, *leaves)
    results = (states[..., :-1], states[..., -1].diff(dim=0)) if arguments["logqp"] else (states,)
    results += ((),) if extra else ()
    return results if len(results) > 1 else results[0]
