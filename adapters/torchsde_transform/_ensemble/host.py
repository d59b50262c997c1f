"""What the ensembles need of torch: its tracer, and its own operations where that fails."""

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
    """Its second way of reading a model lets ``int``, ``float`` and ``math`` take symbols.

    Attributes:
        dynamics: The treated model.
        as_solved: A context for the backward pass, in which the model is as it was.
        leaves: The tensors that it will use again.
        shares_graph: Whether later calls may use the treatment's graph too.
    """

    attempts = 2

    def __init__(self, dynamics: Dynamics, differentiates: bool, shares_graph: bool) -> None:
        super().__init__()
        assert dynamics.finder is not None
        examination, model = dynamics.finder.examination, dynamics.treated.probes.model
        self.dynamics, self._equation, self._model = dynamics, dynamics.equation, model
        self.differentiates, self.shares_graph = differentiates, shares_graph
        self.traces = model.start.is_cpu and not examination.trials.coupled
        self.batches_copies = share_a_copy(examination)
        self.as_solved: Callable[[], AbstractContextManager[object]] = contextlib.nullcontext
        self.leaves: list[Tensor] = []

    @contextlib.contextmanager
    def in_float64(self, model: Model) -> Iterator[None]:
        with self._equation.preserve_state(), InFloat64(self._equation.clock):
            yield

    def fingerprint(self, program: Program) -> Fingerprint:
        rows = len(self._model.start) * self._model.fixed_rows
        return TorchFingerprint(program, self.differentiates, rows=rows).with_plain_entries()

    def reader(self, graph: Graph, found: Fingerprint, attempt: int) -> Tracer:
        assert isinstance(found, TorchFingerprint)
        return Tracer(graph, found, self._model.start, self.differentiates, attempt > 0)

    def untraced(self, backend: ArrayBackend, trial: Trial) -> tuple[ArrayBackend, Array]:
        if not self.differentiates:
            return super().untraced(backend, trial)
        inputs, uses = GraphInputs(), Uses()
        program = rebuilt(backend.program, inputs.add)
        own = _Autograd(
            program,
            backend.template,
            False,
            backend.cost,
            backend.drops_finished,
            backend.copying,
            inputs,
        )
        state = own.array(trial.start)
        thorough = replace(own, program=rebuilt(program, lambda x: x, shortcuts=False))
        with self._equation.preserve_state(), uses:
            for n in sorted({*range(0, trial.steps, -(-trial.steps // 4))}):
                thorough.advance(
                    state, Steps(np.arange(state.shape[1]), range(n, n + 1), Noise(0, 0))
                )
            outputs_at(own, trial.steps, state)
        named = TorchFingerprint(self._equation.methods).roots
        inputs.add_used(uses, [*self._equation.parameters(), *named])
        for tensor in (x for x in named if not x.is_leaf):  # those for other times
            inputs.swap(tensor)
        self.as_solved = self._equation.snapshot()
        self.leaves += [each for each in inputs.outer if each.is_leaf]
        return own, flat(inputs.outer)


@dataclass(frozen=True)
class _Autograd(ArrayBackend):
    """Goes back over a stretch by solving it again, in torch's graph."""

    inputs: GraphInputs = field(default_factory=GraphInputs)
    lanes: ClassVar[int] = 1
    stretch: ClassVar[int] = 32

    @property
    def trained(self) -> int:
        return sum(each.numel() for each in self.inputs.inner)

    def groups(self, paths: np.ndarray, slots: int) -> np.ndarray:
        return np.full(len(paths), paths[0] // len(paths) % slots)

    def advance_back(self, state: Array, steps: Steps, weights: Array, sums: np.ndarray) -> Array:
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
        active = start[first:].clone().requires_grad_()
        with torch.enable_grad(), self.inputs.substituted():
            add(self._advanced(torch.cat([start[:first], active]), steps, on_save), weights)
        inputs = [active, *self.inputs.inner]
        parts = [torch.zeros_like(each) for each in inputs]
        if results:
            parts = torch.autograd.grad(  # type: ignore[assignment]
                results, inputs, gradients, retain_graph=True, materialize_grads=True
            )
        sums[self.groups(steps.paths, len(sums))[0], :, 0] += to_numpy(flat(parts[1:]))
        return torch.cat([torch.zeros_like(start[:first]), parts[0]])
