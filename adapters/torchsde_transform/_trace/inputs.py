"""Treating a model's tensors as inputs of its compiled code, so new values need no new trace.

A trace (the recorded operations of a model) is cached under the model's *fingerprint*, a summary of
its code and values. Tensors that are expected to change, such as trained parameters, are left out
of the fingerprint. They are called *roots*. For each run, their current values are packed into two
flat *tables* that the compiled code reads: the *trained* table for values that require a gradient,
and the *given* table for the others.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from sde_transform_plugin._interface import MOST_COPIED_VALUES, Fingerprint, to_numpy

from .._model.graph import Function, tensors_in

_COMPARED_BY_VALUE = (torch.dtype, torch.device, torch.Size, torch.layout)
_MODULE_INTERNALS = frozenset(vars(nn.Module())) - {
    "training",
    "_parameters",
    "_buffers",
    "_modules",
}
"""The bookkeeping attributes of every module. They are ignored, except for any registered hooks."""


class TorchFingerprint(Fingerprint):
    """A fingerprint of torch objects that covers the shapes of the roots, but not their values.

    Attributes:
        roots: The trained tensors, the floating-point tensors that this package's own objects hold,
            and the tensors that have one entry for each row of the batch.
        rows: The batch size, or 0. If it is above 1, a tensor with an axis of this length is
            taken to hold one entry for each path.
    """

    def __init__(self, *held: object, rows: int = 0) -> None:
        self.roots: list[Tensor] = []
        self.rows = rows
        super().__init__(*held, torch.get_default_dtype(), rows)

    def special(self, value: object, ours: bool) -> Collection[object] | None:
        """Record a torch object, and return its parts that are still to be visited.

        Return None for any other object. ``ours`` says that an object of this package holds
        ``value``.
        """
        if isinstance(value, _COMPARED_BY_VALUE):
            self.parts.append(value)
            return ()
        if isinstance(value, nn.Module) and type(value).__new__ is object.__new__:
            attributes = {
                k: x
                for k, x in vars(value).items()
                if k not in _MODULE_INTERNALS or (x and "hooks" in k)
            }
            self.knowable &= not isinstance(value, torch.jit.ScriptModule)
            return attributes, type(value)
        if not isinstance(value, Tensor):
            return None
        if (
            type(value) not in (Tensor, nn.Parameter)
            or value.layout != torch.strided
            or not value.is_cpu
        ):
            self.knowable = False
            return ()
        self.parts.append((value.shape, value.dtype, value.requires_grad))
        is_float = value.dtype in (torch.float32, torch.float64)
        is_parameter = is_float and (ours or value.requires_grad)
        if value.numel() and (is_parameter or self.row_axis(value) is not None):
            self.roots.append(value)
        elif value.numel() <= MOST_COPIED_VALUES and not value.is_complex():
            self.parts.append(hash(to_numpy(value).tobytes()))
        else:
            self.knowable = False
        return ()

    def row_axis(self, tensor: Tensor) -> int | None:
        """Return the first axis whose length is the batch size, or None if there is none."""
        return (
            tensor.shape.index(self.rows) if self.rows > 1 and self.rows in tensor.shape else None
        )

    def with_plain_entries(self) -> TorchFingerprint:
        """Add the roots' :func:`plain_entries` to the fingerprint, and return the fingerprint.

        The trace treats these entries as constants, so it is valid only while they stay the same.
        """
        shared = [x for x in self.roots if self.row_axis(x) is None]
        if shared:
            values = np.concatenate([x.detach().numpy().ravel() for x in shared])
            trained = np.repeat([x.requires_grad for x in shared], [x.numel() for x in shared])
            # All other entries are replaced by 2, an arbitrary value that is not plain.
            self.parts.append(np.where(plain_entries(values, trained), values, 2.0).tobytes())
        return self


def plain_entries(values: np.ndarray, trained: np.ndarray | bool) -> np.ndarray:
    """Return a mask of the entries that a trace treats as constants.

    There are two kinds. Untrained entries that are 0 or ±1 let many operations be simplified away.
    Infinities and NaNs are included so that the trace can assume every other entry to be finite.
    """
    simplifies = (values == 0) | (abs(values) == 1)
    return (simplifies & np.logical_not(trained)) | ~np.isfinite(values)


class Slot(NamedTuple):
    """A reference to a root, or to the result of a :class:`Call`. The roots are numbered first."""

    number: int


class Call(NamedTuple):
    """A torch call that depends only on roots and constants, and is repeated before each run.

    Attributes:
        arguments: The pair (args, kwargs), with a :class:`Slot` for each tensor that may change.
        records: Whether autograd was enabled during the call.
        output: The index of the wanted tensor among those that the call returns.
    """

    function: Function
    arguments: tuple[object, object]
    records: bool
    output: int


@dataclass
class TableMaker:
    """A recipe for building the trained table and the given table from a model's current roots.

    Attributes:
        roots: The number of roots.
        calls: The calls that compute further tensors from the roots.
        tables: For each of the two tables, its tensors as pairs (slot number, batch axis or None).
    """

    roots: int
    calls: list[Call] = field(default_factory=list)
    tables: tuple[list[tuple[int, int | None]], ...] = field(default_factory=lambda: ([], []))

    def __call__(self, fingerprint: Fingerprint) -> tuple[Tensor, Tensor]:
        """Return the trained table and the given table for the roots of this fingerprint."""
        assert isinstance(fingerprint, TorchFingerprint)
        values = dict(enumerate(fingerprint.roots))

        def resolved(value: object) -> object:
            if isinstance(value, Slot):
                if value.number not in values:
                    function, arguments, records, output = self.calls[value.number - self.roots]
                    args, kwargs = resolved(arguments)  # type: ignore[misc]
                    with torch.set_grad_enabled(records and torch.is_grad_enabled()):
                        results = tensors_in(function(*args, **kwargs))  # type: ignore[has-type]
                    values[value.number] = next(itertools.islice(results, output, None))
                return values[value.number]
            if type(value) in (tuple, list):
                return type(value)(map(resolved, value))  # type: ignore[call-arg, call-overload]
            return {k: resolved(x) for k, x in value.items()} if type(value) is dict else value

        trained, given = (
            [(resolved(Slot(slot)), axis) for slot, axis in table] for table in self.tables
        )
        with torch.no_grad():
            given_table = _packed(given)
        return _packed(trained), given_table


def _packed(tensors: Sequence[tuple[Any, int | None]]) -> Tensor:
    """Flatten pairs (tensor, batch axis or None) into a table, with each batch axis moved first."""
    return flat([tensor if axis is None else tensor.movedim(axis, 0) for tensor, axis in tensors])


def flat(tensors: Sequence[Tensor]) -> Tensor:
    """Return the entries of all the tensors in one vector."""
    if not tensors:
        return torch.empty(0, device="cpu")
    return torch.cat([x.reshape(-1) for x in tensors])
