"""Call a drift at trial states, and read the values of its switches.

*Trial states* are the states at which a model is tested before a solve. A *site* is a comparison,
sign or similar operation in the drift's code. Each entry of its result is a *switch*, which changes
its outcome where its switching function s passes through 0.

A trial call can also *hold* switches: they then stay on the side that they were on in an earlier
call, whatever the state. The difference between a held and a free call at the same state is the
jump caused by those switches, without any contribution from the drift's slope.
"""

from __future__ import annotations

from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from sde_transform_plugin._interface import Probes

from .._compile import uncompiled
from .._model.graph import Arguments, Function, Keywords, tensors_in
from .forms import SWITCHES, Form, Order, Sides, form_of
from .mode import KeyedMode
from .operations import Key
from .record import DriftRecord

Drift: TypeAlias = Callable[[Any, Tensor], Any]
"""A function of a time and states that returns μ, or μ and σ."""

ROWS = 61
"""The batch size of trial calls. No other axis of a model is likely to have this length, so the
batch axis of any tensor can be recognised by it."""


class SwitchValues(NamedTuple):
    """The values of one site's switches in one call.

    Attributes:
        s: The switching function of each entry of the operation's result.
        upper: Whether each entry is above its switch.
        anchor: Identifies which switch s refers to, if an entry has several (see ``Sides``).
        shapes: The shapes of the operation's tensor arguments.
        mapped: The number of leading axes of s that vmap hid from the model.
        shared: For a sort, the sorted axis, and otherwise None. Smoothing must blend all switches
            along this axis over the same width.
    """

    s: Tensor
    upper: Tensor
    anchor: tuple[Tensor, ...] | None
    shapes: list[torch.Size]
    mapped: int
    shared: int | None


SwitchTable: TypeAlias = Mapping[Key, SwitchValues]


class Layout(NamedTuple):
    """Says which ``axis`` of a site's switching functions runs over the batch rows.

    The batch may also have been flattened into that axis, as the outer of two indices.
    """

    axis: int

    @classmethod
    def of(cls, s: Tensor, rows: int) -> Layout | None:
        """Return the layout of ``s``, or None if its entries cannot be assigned to batch rows."""
        axes = [axis for axis, size in enumerate(s.shape) if size == rows]
        if axes or rows == 1 or (s.ndim and len(s) and len(s) % rows == 0):
            return cls(axes[0] if axes else 0)
        return None

    def by_row(self, values: Tensor, rows: int) -> Tensor:
        """Return ``values`` rearranged to the shape (rows, entries)."""
        return (values.movedim(self.axis, 0) if self.axis else values).reshape(rows, -1)

    def restored(self, values: Tensor, like: Tensor) -> Tensor:
        """Undo :meth:`by_row`, giving ``values`` the shape of ``like``."""
        if not self.axis:
            return values.reshape(like.shape)
        return values.reshape(like.movedim(self.axis, 0).shape).movedim(0, self.axis)


@dataclass(frozen=True)
class Trials:
    """Makes trial calls of one drift.

    Attributes:
        record: Lists the sites that the calls read.
        probes: Supplies the trial times and states, and the budget that limits the number of calls.
        coupled: Whether the drift of one batch row depends on the other rows.
        answers: The truth values that the calls force the drift's Python branches to take.
    """

    drift: Drift
    record: DriftRecord
    probes: Probes
    coupled: bool
    answers: Mapping[Key, bool] = field(default_factory=dict)

    @property
    def rows(self) -> int:
        """The batch size of a trial call."""
        probes = self.probes
        return len(probes.starts) if probes.model.fixed_rows else min(ROWS, probes.most_rows)

    @property
    def starts(self) -> np.ndarray:
        """The initial states for a trial call, (rows, d)."""
        return self.probes.start_rows(self.rows)

    def leading_to(self, key: Key) -> Trials:
        """Return a copy whose calls take the Python branches that lead to the site ``key``."""
        return replace(self, answers=self.record.sites[key].answers)

    def scatter(self, scale: float = 1.0) -> np.ndarray:
        """Return random states (rows, d) around those that the solution is known to visit.

        Their distances range from 0.01 to 3 times the solution's spread, multiplied by ``scale``.
        """
        probes, rows = self.probes, self.rows
        reach = np.resize([0.3, 0.01, 1.0, 0.01, 3.0], (rows, 1)) if rows > 4 else 0.5
        centres = probes.centres(1)[0] if probes.model.fixed_rows else probes.centres(rows)[:, 0]
        moves = scale * reach * probes.spread * probes.rng.standard_normal(centres.shape)
        return probes.folded(centres + moves * probes.movable)

    def call(
        self, t: float, y: Tensor, held: SwitchTable | None = None
    ) -> tuple[Tensor, SwitchTable]:
        """Return μ at ``y`` (rows, d), and the values of the sites.

        The call is charged to the budget as two plain calls. The sites in ``held``, which comes
        from an earlier call, stay on the sides that they had then.
        """
        self.probes.budget.spend(2, len(y))
        results, switch_values = self.run(t, y, held)
        return results[0], switch_values

    def run(
        self, t: float, y: Tensor, held: SwitchTable | None = None
    ) -> tuple[list[Tensor], SwitchTable]:
        """Do the same as :meth:`call`, but return all the drift's results and charge no budget."""
        trial = _Trial(self.record.sites, held or {}, self.record.switches.mapped, self.answers)
        y = self.probes.model.inside(y).clone()
        with uncompiled(), trial:
            results = self.drift(t, y)
        return [result.detach() for result in tensors_in(results)], trial.switch_values


def perform(form: Form, sides: Sides, upper: Tensor) -> Any:
    """Return an operation's result with each switch forced to one side, whatever the state.

    A switch is on its upper side where the mask ``upper`` is true, and on its lower side elsewhere.
    """
    outcome = sides.outcome(upper)
    return form.pack(form.values(outcome), outcome) if isinstance(form, Order) else outcome


class _Trial(KeyedMode):
    """Runs one call, reading the sites in ``keys`` and holding the sites in ``held``."""

    def __init__(
        self,
        keys: Container[Key],
        held: SwitchTable,
        may_be_mapped: bool,
        forced: Mapping[Key, bool],
    ) -> None:
        super().__init__(forced)
        self._keys = keys
        self._held = held
        self._may_be_mapped = may_be_mapped
        self.switch_values: dict[Key, SwitchValues] = {}

    def perform(
        self, name: str, writes: bool, func: Function, args: Arguments, kwargs: Keywords
    ) -> Any:
        if name not in SWITCHES or (key := self.key(name)) not in self._keys:
            return func(*args, **kwargs)
        operands = (args[0].clone(), *args[1:]) if writes else args
        if (form := form_of(name, func, operands, kwargs)) is None:
            return func(*args, **kwargs)

        shapes = [tensor.shape for tensor in tensors_in(args)]
        held = self._held.get(key)
        if held is not None and (held.shapes != shapes or held.mapped):
            held = None  # A site cannot be held if its shape has changed, or inside vmap.
        sides = form.sides(held.anchor if held else None)
        s = self._unwrapped(sides.s.detach()).clone()
        if held is None:
            result = func(*args, **kwargs)
        else:
            # An in-place operation runs on a copy, and its target then receives the held result.
            free_args = (args[0].clone(), *args[1:]) if writes else args
            free_result = func(*free_args, **kwargs)
            is_discrete = sides.is_mask or isinstance(form, Order)
            held_sides = sides if is_discrete else sides.pinned(free_result.clone())
            held_result = perform(form, held_sides, held.upper)
            result = args[0].copy_(held_result) if writes else held_result
        upper = self._unwrapped(result).clone() if sides.is_mask else s >= 0
        shared = form.axis if isinstance(form, Order) else None
        mapped = s.ndim - sides.s.ndim
        self.switch_values[key] = SwitchValues(s, upper, sides.anchor, shapes, mapped, shared)
        return result

    def _unwrapped(self, tensor: Tensor) -> Tensor:
        """Return the plain tensor behind one that ``torch.func`` may have wrapped."""
        if not self._may_be_mapped:
            return tensor
        received: list[Tensor] = []
        _Unwrap.apply(tensor, received.append)
        return received[0]


class _Unwrap(torch.autograd.Function):
    """Passes ``receive`` the plain tensor behind a ``torch.func`` wrapper, with vmap's axes
    first."""

    @staticmethod
    def forward(tensor: Tensor, receive: Callable[[Tensor], None]) -> Tensor:
        receive(tensor)
        return tensor.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: object, axes: Any, tensor: Tensor, receive: Any) -> tuple[Tensor, int]:
        return _Unwrap.apply(tensor.movedim(axes[0], 0), receive), 0
