"""What the ensembles need of torch: its tracer, and its own operations where that fails."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import ClassVar, cast

import numpy as np
import torch
from torch import Tensor

from sde_transform_plugin._arrays import to_numpy
from sde_transform_plugin._ensemble.backends import ArrayBackend
from sde_transform_plugin._ensemble.programs import Program
from sde_transform_plugin._ensemble.tracing import Host, Trial
from sde_transform_plugin._fingerprint import Fingerprint
from sde_transform_plugin._kernel.kernel import Steps
from sde_transform_plugin._kernel.random_numbers import Noise
from sde_transform_plugin._model import Model
from sde_transform_plugin._trace.graph import Graph
from sde_transform_plugin._treat.transform.map import rebuilt
from sde_transform_plugin._types import Array

from .._model.equation import Equation
from .._model.graph import GraphInputs, Uses
from .._trace.inputs import TorchFingerprint, flat
from .._trace.tracer import Tracer


class TorchHost(Host):
    """Its second way of reading a model lets ``int``, ``float`` and ``math`` take symbols.

    Attributes:
        as_solved: A context for the backward pass, in which the model is as it was.
        leaves: The tensors that it will use again.
        shares_graph: Whether later calls may use the treatment's graph too.
    """

    attempts, shares_graph = 2, False

    def __init__(self, equation: Equation, model: Model, differentiates: bool) -> None:
        self._equation, self._model, self.differentiates = equation, model, differentiates
        self.traces = is_traced(equation, model)
        self.as_solved: Callable[[], AbstractContextManager[object]] = contextlib.nullcontext
        self.leaves: list[Tensor] = []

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
            program, backend.template, False, backend.cost, backend.drops_finished, inputs
        )
        state = own.array(trial.states()[0])
        with self._equation.preserve_state(), uses:
            for n in sorted({*range(0, trial.steps, -(-trial.steps // 4))}):
                own.advance(state, Steps(np.arange(state.shape[1]), range(n, n + 1), Noise(0, 0)))
            own.observe(trial.end, state)
        named = TorchFingerprint(self._equation.methods).roots
        inputs.add_used(uses, [*self._equation.parameters(), *named])
        for tensor in (x for x in named if not x.is_leaf):  # those for other times
            inputs.swap(tensor)
        self.as_solved = self._equation.snapshot()
        self.leaves += [each for each in inputs.outer if each.is_leaf]
        return own, flat(inputs.outer)


def is_traced(equation: Equation, model: Model) -> bool:
    return model.start.device.type == "cpu" and (equation.independent_rows or not model.fixed_rows)


@dataclass(frozen=True)
class _Autograd(ArrayBackend):
    """Goes back over a stretch by solving it again, in torch's graph."""

    inputs: GraphInputs = field(default_factory=GraphInputs)
    lanes: ClassVar[int] = 1
    stretch: ClassVar[int] = 32

    @property
    def trained(self) -> int:
        return sum(each.numel() for each in self.inputs.inner)

    def advance_back(self, state: Array, steps: Steps, weights: Array, sums: np.ndarray) -> Array:
        return self._back(lambda x: self._advanced(x, steps), state, steps.paths, weights, sums)

    def observe_back(
        self, t: float, state: Array, paths: np.ndarray, weights: Array, sums: np.ndarray
    ) -> Array:
        return self._back(lambda x: self.program.observe(t, x.T).T, state, paths, weights, sums)

    def groups(self, paths: np.ndarray, slots: int) -> np.ndarray:
        return np.full(len(paths), paths[0] // len(paths) % slots)

    def _back(
        self,
        function: Callable[[Array], Array],
        state: Array,
        paths: np.ndarray,
        weights: Array,
        sums: np.ndarray,
    ) -> Array:
        first = self.program.first_active
        start = cast(Tensor, state).detach()
        active = start[first:].clone().requires_grad_()
        with torch.enable_grad(), self.inputs.substituted():
            result = cast(Tensor, function(torch.cat([start[:first], active])))
        inputs = [active, *self.inputs.inner]
        parts = [torch.zeros_like(each) for each in inputs]
        if result.requires_grad:
            parts = torch.autograd.grad(  # type: ignore[assignment]
                result, inputs, cast(Tensor, weights), retain_graph=True, materialize_grads=True
            )
        sums[self.groups(paths, len(sums))[0], :, 0] += to_numpy(flat(parts[1:]))
        return torch.cat([torch.zeros_like(start[:first]), parts[0]])
