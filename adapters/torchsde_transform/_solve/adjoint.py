"""Backpropagation with checkpoints, which ``sdeint_adjoint`` uses for a model with jumps.

torchsde's adjoint method gives wrong gradients once the jumps have been treated, so memory is saved
by cutting a solve of n steps into about √n *stretches* of about √n steps each. The forward pass
records no autograd graph, and keeps only the state at the start of each stretch. The backward pass
goes through the stretches in reverse order. It solves each one again with the same noise, this time
with a graph, and backpropagates through it.
"""

from __future__ import annotations

import contextlib
import math
import operator
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
import torchsde
from torch import Tensor

from .._compile import compiler_settings
from .._model.graph import GraphInputs, Uses
from .._model.log_ratio import padded, split
from .._model.state import attributes
from .brownian import Stream
from .derivatives import warn_of_second_derivative
from .dynamics import Dynamics


@dataclass
class _Stretches:
    """A solve that is divided into stretches, each of which can be solved separately.

    A state is a list of tensors. The first holds the solver's states (batch, columns), with any
    ``logqp`` term as the last column. The others are torchsde's ``extra_solver_state``.

    Attributes:
        dynamics: The treated SDE.
        output_times: The times at which the user wants the states.
        arguments: The keyword arguments for ``torchsde.sdeint``.
        compiled: Whether the SDE's coefficients are compiled with ``torch.compile``.
        marks: The state of the random generator at the start of each stretch, by stretch number.
        edges: The times at which the stretches begin and end.
    """

    dynamics: Dynamics
    output_times: np.ndarray
    arguments: dict[str, Any]
    compiled: bool
    marks: dict[int, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # Add up the steps one by one, as torchsde does. The stretches then take exactly the same
        # steps as an undivided solve, including the rounding of the times.
        t, end = float(self.output_times[0]), float(self.output_times[-1])
        dt = self.arguments["dt"]
        steps_per_stretch = math.isqrt(math.ceil((end - t) / dt)) + 1
        self.edges = [t]
        while t < end:
            for _ in range(steps_per_stretch):
                t = min(t + dt, end)
            self.edges.append(t)
        equation = self.dynamics.equation
        self._snapshot = equation.snapshot()
        self._attribute_values = [value for _, _, value in attributes(equation.sde)]

    def as_solved(self) -> AbstractContextManager[None]:
        """Return a context in which the model has the attributes that it had in the forward pass.

        A script may assign new attributes, such as the next batch's data, before it calls
        ``backward``. So calls normally go to a snapshot of the model. Compiled code is tied to the
        original model, however, so a compiled solve uses the original if no attribute has changed.
        """
        values = [value for _, _, value in attributes(self.dynamics.equation.sde)]
        unchanged = len(values) == len(self._attribute_values) and all(
            map(operator.is_, values, self._attribute_values)
        )
        return contextlib.nullcontext() if self.compiled and unchanged else self._snapshot()

    def __len__(self) -> int:
        return len(self.edges) - 1

    def outputs_of(self, n: int) -> slice:
        """Return the indices of the output times in stretch ``n``, excluding its start time."""
        first, last = np.searchsorted(self.output_times, self.edges[n : n + 2], side="right")
        return slice(first, last)

    def solve(self, n: int, state: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """Solve stretch ``n``. Return its outputs (times, batch, columns) and final state."""
        bm, logqp = self.arguments["bm"], self.arguments["logqp"]
        z, *solver_state = state
        if isinstance(bm, Stream):
            # The first solve of a stretch saves the generator's state. Later solves restore it.
            bm.rewind(self.marks.setdefault(n, bm.mark()))
        output_times = self.output_times[self.outputs_of(n)]
        times = torch.from_numpy(np.union1d(self.edges[n : n + 2], output_times))
        start = (z[:, :-1] if logqp else z).clone()
        arguments = self.arguments | {
            "extra": True,
            "extra_solver_state": tuple(solver_state) or None,
        }
        with compiler_settings(self.compiled):
            states, *increments, solver_state = torchsde.sdeint(
                self.dynamics.for_solver(), start, times, **arguments
            )
        if logqp:
            # torchsde returns the term's increments, but the state holds its running total.
            totals = z[:, -1] + torch.nn.functional.pad(increments[0], (0, 0, 1, 0)).cumsum(0)
            states = torch.cat([states, totals[..., None]], -1)
        return states[1 : 1 + len(output_times)], [states[-1], *solver_state]


class _Recomputed(torch.autograd.Function):
    """Attaches a finished solve to the autograd graph, and recomputes it in the backward pass.

    Its tensor arguments are the tensors of the initial state, followed by the trained tensors that
    the steps use. It returns the outputs, followed by the solver's final extra state.
    """

    @staticmethod
    def forward(ctx: Any, solved: _Solved, *tensors: Tensor) -> Any:
        ctx.stretches, ctx.inputs = solved.stretches, solved.inputs
        ctx.sizes = [len(state) for state in solved.starts]  # the number of tensors in each state
        # The leaves are saved only so that autograd raises an error if they are modified.
        leaves = (tensor for tensor in tensors[ctx.sizes[0] :] if tensor.is_leaf)
        ctx.save_for_backward(*(tensor for state in solved.starts for tensor in state), *leaves)
        return solved.outputs, *(tensor.clone() for tensor in solved.end[1:])

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(
        ctx: Any, output_gradient: Tensor, *solver_state_gradients: Tensor
    ) -> tuple[Tensor | None, ...]:
        stretches, inputs, saved = ctx.stretches, ctx.inputs, ctx.saved_tensors
        # `adjoint` is the gradient with respect to the state at the end of the current stretch.
        # `totals` accumulates the gradients with respect to the trained tensors.
        adjoint: list[Any] = [torch.zeros_like(output_gradient[0]), *solver_state_gradients]
        totals: list[Any] = [None] * len(inputs.inner)
        for n in reversed(range(len(stretches))):
            first = sum(ctx.sizes[:n])
            checkpoint = saved[first : first + ctx.sizes[n]]
            start = [tensor.detach().requires_grad_() for tensor in checkpoint]
            with torch.enable_grad(), inputs.substituted(), stretches.as_solved():
                outputs, end = stretches.solve(n, start)
            pairs = zip(
                (outputs, *end), (output_gradient[stretches.outputs_of(n)], *adjoint), strict=True
            )
            differentiable = (
                (result, weight)
                for result, weight in pairs
                if result.requires_grad and weight is not None
            )
            results, weights = zip(*differentiable, strict=True)
            with compiler_settings(stretches.compiled):
                gradients = torch.autograd.grad(
                    results, (*start, *inputs.inner), weights, retain_graph=True, allow_unused=True
                )
            del outputs, end, results, pairs  # Free this stretch's graph before building the next.
            adjoint = list(gradients[: len(start)])
            for k, contribution in enumerate(gradients[len(start) :]):
                if contribution is not None:
                    totals[k] = contribution if totals[k] is None else totals[k] + contribution
        # The first output is the initial state itself, and belongs to no stretch.
        return None, adjoint[0] + output_gradient[0], *adjoint[1:], *totals


class _Solved(NamedTuple):
    """The results of the forward pass.

    Attributes:
        stretches: The solve, which can repeat any stretch.
        inputs: The trained tensors that the steps use. ``inputs.outer`` are those in the user's
            graph. In ``inputs.inner``, each that is not a leaf is replaced by a detached stand-in.
        starts: The state at the start of each stretch.
        outputs: The states at the output times, of shape (times, batch, columns).
        end: The final state.
    """

    stretches: _Stretches
    inputs: GraphInputs
    starts: list[list[Tensor]]
    outputs: Tensor
    end: list[Tensor]


def solve_in_stretches(
    dynamics: Dynamics,
    z0: Tensor,
    times: Tensor,
    parameters: Iterable[Tensor],
    compiled: bool,
    extra: bool,
    extra_solver_state: Sequence[Tensor] | None,
    **arguments: Any,
) -> Any:
    """Solve as ``torchsde.sdeint`` does with fixed steps, but store only one state per stretch.

    ``z0`` (batch, columns) holds the solver's initial states. ``parameters`` are tensors that need
    gradients in addition to those that the model is seen to use.
    """
    inputs = GraphInputs()
    uses = Uses()  # Inside `with uses`, every trained tensor that the model uses is recorded.
    dynamics = dynamics.with_tensors(inputs.add)
    stretches = _Stretches(dynamics, times.numpy(), arguments, compiled)
    initial_state = [padded(z0) if arguments["logqp"] else z0, *(extra_solver_state or ())]

    state = [tensor.detach() for tensor in initial_state]
    with torch.no_grad():
        # One call usually shows all the trained tensors. The whole solve has to be recorded only if
        # Python branches or the prior drift of `logqp` may use others.
        d = dynamics.treated.probes.starts.shape[1]
        start = z0.detach()[:, :d].clone()  # outside `uses`, which would record z0 itself
        with dynamics.equation.preserve_state(), uses:
            dynamics.f_and_g(times[0], start)
        records_all_steps = dynamics.branches or arguments["logqp"] or dynamics.carries_log_ratio

        outputs = state[0].new_empty((len(times), *state[0].shape))
        outputs[0] = state[0]
        starts = []
        with uses if records_all_steps else contextlib.nullcontext():
            for n in range(len(stretches)):
                starts.append([tensor.clone() for tensor in state])
                outputs[stretches.outputs_of(n)], state = stretches.solve(n, state)

    inputs.add_used(uses, [*parameters, *dynamics.equation.parameters()])

    states, *solver_state = _Recomputed.apply(
        _Solved(stretches, inputs, starts, outputs, state), *initial_state, *inputs.outer
    )
    states = warn_of_second_derivative(states, z0, *inputs.outer)
    results: tuple[Any, ...] = split(states) if arguments["logqp"] else (states,)
    if extra:
        results += (tuple(solver_state),)
    return results if len(results) > 1 else results[0]
