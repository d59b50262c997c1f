"""The torch-specific operations that the core needs in order to solve an ensemble.

The core first tries to *trace* a step, which means running it on symbols so that it can be
compiled. :class:`TorchHost` supplies the tracer for torch code. If tracing is impossible, the steps
run as ordinary torch operations, and :class:`_AutogradBackend` computes their gradients.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import ClassVar, cast

import numpy as np
import torch
from torch import Tensor

from sde_transform_plugin._interface import (
    Array,
    ArrayBackend,
    Fingerprint,
    Host,
    Model,
    Noise,
    Program,
    Steps,
    Trial,
    like,
    outputs_at,
    rebuilt,
    to_numpy,
)
from sde_transform_plugin._trace import Graph

from .._model.graph import GraphInputs, InFloat64, Uses
from .._solve.dynamics import Dynamics
from .._trace.inputs import TorchFingerprint, flat
from .._trace.tracer import Tracer
from .rows import share_a_copy


class TorchHost(Host):
    """The core's ``Host`` for a torch model.

    If tracing fails, it is tried once more, with ``int``, ``float`` and ``math`` accepting symbols.

    Attributes:
        dynamics: The model, with its jumps treated.
        as_solved: Returns a context for the backward pass, which restores the model to its state at
            the time of the solve.
        leaves: The leaf tensors that the backward pass reads again, and which must not change
            before it.
        shares_graph: Whether later calls may reuse the autograd graph built while treating the
            jumps.
    """

    attempts = 2

    def __init__(self, dynamics: Dynamics, differentiates: bool, shares_graph: bool) -> None:
        super().__init__()
        assert dynamics.finder is not None
        examination = dynamics.finder.examination
        model = dynamics.treated.probes.model
        self.dynamics = dynamics
        self._equation = dynamics.equation
        self._model = model
        self.differentiates = differentiates
        self.shares_graph = shares_graph
        self.traces = model.start.is_cpu and not examination.trials.coupled
        self.batches_copies = share_a_copy(examination)
        self.as_solved: Callable[[], AbstractContextManager[object]] = contextlib.nullcontext
        self.leaves: list[Tensor] = []

    @contextlib.contextmanager
    def in_float64(self, model: Model) -> Iterator[None]:
        with self._equation.preserve_state(), InFloat64(self._equation.clock):
            yield

    def fingerprint(self, program: Program) -> Fingerprint:
        rows = len(self._model.start) if self._model.fixed_rows else 0
        return TorchFingerprint(program, self.differentiates, rows=rows).with_plain_entries()

    def reader(self, graph: Graph, fingerprint: Fingerprint, attempt: int) -> Tracer:
        assert isinstance(fingerprint, TorchFingerprint)
        return Tracer(graph, fingerprint, self._model.start, self.differentiates, attempt > 0)

    def untraced(self, backend: ArrayBackend, trial: Trial) -> tuple[ArrayBackend, Array]:
        """Return the back end that runs torch operations, and the values that need gradients."""
        if not self.differentiates:
            return super().untraced(backend, trial)
        inputs, uses = GraphInputs(), Uses()
        program = rebuilt(backend.program, inputs.add)
        autograd_backend = _AutogradBackend(
            program,
            backend.template,
            False,  # by_row
            backend.cost,
            backend.drops_finished,
            backend.copying,
            inputs,
        )
        # Take a few steps across the span, with no work skipped, to see which tensors are used.
        state = autograd_backend.array(trial.start)
        without_shortcuts = replace(
            autograd_backend, program=rebuilt(program, lambda x: x, shortcuts=False)
        )
        with self._equation.preserve_state(), uses:
            for n in range(0, trial.steps, -(-trial.steps // 4)):
                without_shortcuts.advance(
                    state, Steps(np.arange(state.shape[1]), range(n, n + 1), Noise(0, 0))
                )
            outputs_at(autograd_backend, trial.steps, state)
        reachable = TorchFingerprint(self._equation.methods).roots
        inputs.add_used(uses, [*self._equation.parameters(), *reachable])
        # The model may use further computed tensors at times that the steps above did not cover.
        for tensor in reachable:
            if not tensor.is_leaf:
                inputs.swap(tensor)
        self.as_solved = self._equation.snapshot()
        self.leaves += [tensor for tensor in inputs.outer if tensor.is_leaf]
        return autograd_backend, flat(inputs.outer)


@dataclass(frozen=True)
class _AutogradBackend(ArrayBackend):
    """Backpropagates through a short stretch of steps by solving it again with autograd enabled.

    It implements the core's ``Reversible``. A state array has one column for each path.

    Attributes:
        inputs: The tensors that require a gradient. ``inputs.outer`` holds the originals, and
            ``inputs.inner`` the tensors that replace them while a stretch is solved.
    """

    inputs: GraphInputs = field(default_factory=GraphInputs)
    lanes: ClassVar[int] = 1
    stretch: ClassVar[int] = 32

    @property
    def trained(self) -> int:
        return sum(tensor.numel() for tensor in self.inputs.inner)

    def groups(self, paths: np.ndarray, slots: int) -> np.ndarray:
        """Assign all the paths of one call to one group, since autograd sums their gradients."""
        return np.full(len(paths), paths[0] // len(paths) % slots)

    def advance_back(self, state: Array, steps: Steps, weights: Array, sums: np.ndarray) -> Array:
        """Return the gradient with respect to ``state``, given the gradient ``weights`` with
        respect to the state after the ``steps``. Add the trained values' gradient to ``sums``."""
        results, gradients = list[Tensor](), list[Tensor]()

        def add(result: Array, gradient: Array) -> None:
            if cast(Tensor, result).requires_grad:
                results.append(cast(Tensor, result))
                gradients.append(cast(Tensor, like(gradient, result)))

        def on_save(k: int, rows: Array | slice, outputs: Array) -> None:
            assert steps.saves is not None
            add(outputs, steps.saves.values[k, rows])

        first = self.program.first_active
        start = cast(Tensor, state).detach()
        differentiable = start[first:].clone().requires_grad_()
        with torch.enable_grad(), self.inputs.substituted():
            add(self._advanced(torch.cat([start[:first], differentiable]), steps, on_save), weights)
        inputs = [differentiable, *self.inputs.inner]
        input_gradients = [torch.zeros_like(tensor) for tensor in inputs]
        if results:
            input_gradients = torch.autograd.grad(  # type: ignore[assignment]
                results, inputs, gradients, retain_graph=True, materialize_grads=True
            )
        sums[self.groups(steps.paths, len(sums))[0], :, 0] += to_numpy(flat(input_gradients[1:]))
        return torch.cat([torch.zeros_like(start[:first]), input_gradients[0]])
