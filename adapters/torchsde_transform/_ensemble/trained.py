"""Decide how ``expectation`` computes each tensor's gradient, and report the gradients by name.

A *trained* tensor is one that requires a gradient. Backpropagation is used unless the problem has a
*blind spot* for that tensor: a dependence that backpropagation misses, such as a payoff that jumps.
Finite differences are used then.

``sde_transform_plugin`` samples gradients on *levels*, the sets of paths of multilevel Monte Carlo.
It stores them as *rows*, arrays (1 + groups, cases, entries). Row 0 is the mean over all paths.
Each other row is the scaled deviation of one group of paths from that mean, and together they give
the standard error. A *case* is one of the terminal payoffs, and *entries* are tensor elements.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import cast

import numpy as np
import torch
from torch import Tensor

from sde_transform_plugin._interface import (
    USUAL_GUESS,
    BlindSpot,
    Gradients,
    Level,
    Parameter,
    Probes,
    Problem,
    Slopes,
    TorchTensor,
    like,
    listed,
    stderr_of,
    to_numpy,
    warn,
)

from .._model.graph import leaves_of
from .._model.trained import names_of, trained_in

MOST_DIFFERENCED = 32
"""The largest number of scalars that get finite differences. Each takes about five times as much
work as estimating the expectation itself."""


class TrainedTensors:
    """The trained tensors of one estimate. This implements the protocol ``Trained``.

    Finite differences shift the *inputs*, which are the tensors held directly by the arguments of
    ``expectation``. If an input was computed from other tensors, autograd applies the chain rule to
    obtain their gradients. Gradients are reported for the *named* tensors, which are the trained
    tensors in the arguments and the autograd leaves that the estimate depends on.

    Args:
        holders: The arguments by name. The initial state has the key "y0", and the model has "".
        moved: Returns the problem with some tensors replaced, given a map from their ids to new
            values.
        probes: Supplies the typical scale of each coordinate of the state.
        level: Any level of the estimate. The graph of its own vector ``level.inputs`` shows which
            tensors backpropagation reaches.
    """

    def __init__(
        self,
        holders: Mapping[str, object],
        moved: Callable[[Mapping[int, Tensor]], Problem],
        blind_spots: Sequence[BlindSpot],
        probes: Probes,
        level: Level,
    ) -> None:
        self._y0 = cast(Tensor, holders["y0"])
        self._moved = moved
        self._probes = probes
        inputs = trained_in(dict(holders)) if blind_spots else []
        self._named = names_of(holders, leaves_of([level.inputs, *inputs]))
        self._inputs: list[Tensor] = []
        self._methods = dict.fromkeys(self._named, "backpropagation")
        if left_out := self._assign_methods(inputs, blind_spots):
            warn(
                f"{' '.join(spot.cause for spot in blind_spots)} Differences mend that for up to "
                f"{MOST_DIFFERENCED} numbers that the arguments hold, but the gradients by "
                f"{listed(left_out)} come from backpropagation. Call requires_grad_(False) on the "
                "tensors whose gradients you do not need."
            )
        self.backpropagates = "backpropagation" in self._methods.values()

    def _assign_methods(self, inputs: list[Tensor], blind_spots: Sequence[BlindSpot]) -> list[str]:
        """Assign finite differences to the tensors with blind spots, smallest first and y0 last.

        Return the names of the tensors that need differences but cannot have them.
        """
        left_out = []
        input_leaves = [{id(leaf) for leaf in leaves_of([candidate])} for candidate in inputs]
        # A blind spot affects the leaves of its tensor `only`, or all tensors if that is None.
        affected_leaves = {id(leaf) for leaf in leaves_of(spot.only for spot in blind_spots)}
        affects_all = any(spot.only is None for spot in blind_spots)
        for name, tensor in sorted(
            self._named.items(), key=lambda item: (item[0] == "y0", item[1].numel())
        ):
            tensor_leaves = {id(leaf) for leaf in leaves_of([tensor])}
            if not (affects_all or tensor_leaves & affected_leaves):
                continue
            related_inputs = [
                candidate
                for candidate, leaves in zip(inputs, input_leaves, strict=True)
                if tensor_leaves & leaves
            ]
            # The inputs that would be shifted if this tensor got differences too, each listed once.
            by_id = {id(candidate): candidate for candidate in (*self._inputs, *related_inputs)}
            chosen = list(by_id.values())
            if (
                related_inputs
                and sum(len(self._shiftable_entries(candidate)) for candidate in chosen)
                <= MOST_DIFFERENCED
            ):
                self._inputs, self._methods[name] = chosen, "differences"
            else:
                left_out.append(name)
        return left_out

    def _shiftable_entries(self, tensor: Tensor) -> Sequence[int]:
        """Return the flat indices of the entries that finite differences may shift.

        These are all entries, except for coordinates of y0 that take only discrete values.
        """
        if tensor is self._y0:
            return np.flatnonzero(self._probes.movable).tolist()
        return range(tensor.numel())

    @property
    def differenced(self) -> list[tuple[Parameter, Callable[[float], Problem]]]:
        """The scalars that get finite differences, each with a map from an offset to a problem."""
        parameters = []
        widths = self._probes.length / 8
        for tensor in self._inputs:
            sizes = abs(to_numpy(tensor)).ravel()
            eps = torch.finfo(tensor.dtype).eps
            for entry in self._shiftable_entries(tensor):
                # The second argument is the first offset ("width") to try if the parameter is 0.
                # The parameter may be a location in state space, so that offset is limited by the
                # state's scale. Starting too small is safer than too large.
                parameter = Parameter(float(sizes[entry]), min(USUAL_GUESS, *widths), eps)
                if tensor is self._y0:
                    parameter = parameter._replace(guess=widths[entry], widest=widths[entry])
                parameters.append((parameter, functools.partial(self._with_offset, tensor, entry)))
        return cast("list[tuple[Parameter, Callable[[float], Problem]]]", parameters)

    def unmoved(self) -> Problem:
        """Return the problem with no parameter shifted, set up without backpropagation."""
        return self._moved({})

    def _with_offset(self, tensor: Tensor, entry: int, offset: float) -> Problem:
        value = tensor.detach().clone(memory_format=torch.contiguous_format)
        value.view(-1)[entry] += offset
        return self._moved({id(tensor): value.requires_grad_()})

    def pulled_back(self, level: Level) -> np.ndarray:
        """Return the rows of a level's gradient with respect to all entries of the named
        tensors."""
        return self._chain_rule([cast(Tensor, level.inputs)], level.moments.rows())

    def _chain_rule(self, outputs: list[Tensor], rows: np.ndarray) -> np.ndarray:
        """Convert gradients with respect to ``outputs`` to gradients for all the named tensors.

        ``rows`` is (..., entries of the outputs), and the result is (..., entries of the tensors).
        """
        tensors = list(self._named.values())
        flat = rows.reshape(-1, rows.shape[-1])
        with torch.enable_grad():
            output = torch.cat([tensor.reshape(-1) for tensor in outputs])

        def backward(weights: np.ndarray, batched: bool) -> Sequence[Tensor | None]:
            return torch.autograd.grad(
                output, tensors, like(weights, output), retain_graph=True, allow_unused=True,
                is_grads_batched=batched,
            )  # fmt: skip

        try:
            parts = backward(flat, True)
        except RuntimeError:  # some operation in the graph has no batched backward pass
            columns = zip(*(backward(row, False) for row in flat), strict=True)
            parts = [None if column[0] is None else torch.stack(column) for column in columns]
        blocks = [
            np.zeros((len(flat), tensor.numel()))
            if part is None
            else to_numpy(part).reshape(len(flat), -1)
            for tensor, part in zip(tensors, parts, strict=True)
        ]
        return np.concatenate(blocks, -1).reshape(*rows.shape[:-1], -1)

    def named(self, by_paths: Slopes, by_differences: Sequence[Slopes]) -> list[Gradients]:
        """Merge the backpropagated and the differenced gradients, and return them for each case.

        ``by_paths`` comes from backpropagation, and ``by_differences`` has one item for each scalar
        in :attr:`differenced`.
        """
        results = np.stack([by_paths.rows[0], stderr_of(by_paths.rows), by_paths.bias])
        if by_differences:
            results = np.where(
                self._differenced_entries(), self._from_differences(by_differences), results
            )
        results[2] = abs(results[2])
        ends = np.cumsum([tensor.numel() for tensor in self._named.values()])[:-1]

        def by_name(values: np.ndarray) -> dict[str, TorchTensor]:
            tensors = {}
            for (name, tensor), part in zip(
                self._named.items(), np.split(values, ends), strict=True
            ):
                shape = tensor.shape[1:] if tensor is self._y0 else tensor.shape
                tensors[name] = cast(TorchTensor, like(part, tensor).reshape(shape))
            return tensors

        return [
            Gradients(by_name(gradient), by_name(error), by_name(bias), dict(self._methods))
            for gradient, error, bias in results.swapaxes(0, 1)
        ]

    def _from_differences(self, by_differences: Sequence[Slopes]) -> np.ndarray:
        """Return the named tensors' gradient, standard error and bias, as (3, cases, entries)."""
        with torch.enable_grad():
            outputs = [
                tensor.reshape(-1)[list(self._shiftable_entries(tensor))] for tensor in self._inputs
            ]
        # The bias goes through the chain rule as an extra first row.
        rows = np.concatenate(
            [np.concatenate([slopes.bias[None], slopes.rows]) for slopes in by_differences], -1
        )
        converted = self._chain_rule(outputs, rows)
        return np.stack([converted[1], stderr_of(converted[1:]), converted[0]])

    def _differenced_entries(self) -> np.ndarray:
        """Return a mask of the named tensors' entries whose gradients come from differences."""
        masks = []
        for name, tensor in self._named.items():
            masks.append(np.zeros(tensor.numel(), bool))
            masks[-1][self._shiftable_entries(tensor)] = self._methods[name] == "differences"
        return np.concatenate(masks)
