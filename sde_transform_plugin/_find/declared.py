"""Validating the places where a model may jump, and converting them to a common form.

The places are the entries of the user's ``jumps=`` argument, or come from this package's own
search. :func:`read_jumps` sorts them into two groups. Fixed thresholds (xᵢ = c) go into one table,
:class:`Thresholds`, so that they can be measured all at once. Every other place becomes a switching
function s(t, x) that is 0 there.

Positions keep the model's array type, so a torch tensor keeps its autograd graph. In shapes, K
counts the thresholds of one coordinate, and d counts the coordinates. The axis "rows" has the batch
size if a position differs between batch rows, and otherwise has length 1.
"""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias, cast

import numpy as np

from .._arrays import like, namespace, to_numpy
from .._declarations import DeclaredJump, Plane, Surface, Threshold, check_count
from .._model import Field, Model
from .._switching import CurvedSwitch, FlatSwitch, SwitchingFunction
from .._types import Array, Time
from .probes import Probes

FAR = 1e18
"""A position that no path reaches. Declared positions must be well below it.

The treatments' tables need equally many jumps for each coordinate, so they are padded with jumps of
size 0 at this position and beyond.
"""


@dataclass(frozen=True)
class Thresholds:
    """A table of fixed thresholds.

    Attributes:
        at: The positions, (K, rows, d), or an array that broadcasts to that shape.
        axes: A mask (K, d). Coordinate i has a threshold at ``at[k, :, i]`` if ``axes[k, i]`` is
            true. The other entries of ``at`` are padding.
    """

    at: Array
    axes: np.ndarray

    @classmethod
    def of(cls, fixed: Sequence[Threshold], probes: Probes) -> Thresholds:
        """Return a table of thresholds whose positions are plain numbers."""
        axes = np.array([threshold.axis for threshold in fixed])
        at = np.array([threshold.at for threshold in fixed])
        table = by_axis(np.arange(len(fixed)), axes, len(probes.length))
        return cls(probes.native(at[table][:, None]), table >= 0)

    def only(self, kept: np.ndarray | bool) -> Thresholds:
        """Return the table with only the thresholds that the mask ``kept`` (K, d) selects."""
        return Thresholds(self.at, self.axes & kept)

    def switch(self, k: int, axis: int) -> FlatSwitch:
        """Return threshold ``k`` of coordinate ``axis`` as the switching function of a plane."""
        unit = like(np.arange(self.axes.shape[1])[None] == axis, self.at)
        return FlatSwitch(unit, self.at[k, :, axis])


class BatchedSurface(Surface):
    """A surface made by this package, whose function already takes a time and a batch of states.

    A user's function follows the conventions of torchsde or sdeint, and has to be wrapped first.
    """


Declaration: TypeAlias = "DeclaredJump | Thresholds | FlatSwitch"
"""A place where the model may jump, as declared by the user or as found by this package."""


@dataclass(frozen=True)
class Declared:
    """Places where the model may jump: the fixed thresholds ``points``, and all other places."""

    points: Thresholds
    switches: list[SwitchingFunction]

    @property
    def per_row(self) -> bool:
        """Whether the position of any jump differs between batch rows."""
        flats = [switch for switch in self.switches if isinstance(switch, FlatSwitch)]
        return self.points.at.shape[1] > 1 or any(len(flat.normal) > 1 for flat in flats)


def read_jumps(jumps: Sequence[Declaration], probes: Probes) -> Declared:
    """Validate the entries of ``jumps``, and sort them into fixed thresholds and other places.

    A bare number is a threshold of every coordinate.
    """
    model = probes.model
    d = model.start.shape[1]
    bare_numbers = [jump for jump in jumps if isinstance(jump, numbers.Real)]
    tables = [
        _threshold_table(
            _as_array("jumps", bare_numbers, model).reshape(-1, 1, 1), np.ones(d, bool)
        )
    ]
    switches: list[SwitchingFunction] = []
    for jump in jumps:
        if isinstance(jump, numbers.Real):
            continue
        if isinstance(jump, Thresholds):
            tables.append(jump)
        elif isinstance(jump, FlatSwitch):
            switches.append(jump)
        elif isinstance(jump, Surface):
            switches.append(_curved_switch(jump, probes))
        elif isinstance(jump, Plane):
            switches.append(
                _flat_switch(_checked_normal(jump.normal, model), jump.offset, None, probes)
            )
        elif isinstance(jump, Threshold):
            if not -d <= jump.axis < d:
                raise ValueError(
                    f"Threshold has axis={jump.axis}, but the state has {d} coordinates. "
                    f"Use an axis from 0 to {d - 1}."
                )
            unit = np.arange(d) == jump.axis % d
            if callable(jump.at) or jump.period is not None or jump.skew is not None:
                flat = _flat_switch(like(unit[None], model.start), jump.at, jump.period, probes)
                switches.append(replace(flat, skew=jump.skew))
            else:
                at = _per_row("Threshold's at", _as_array("Threshold's at", jump.at, model), model)
                tables.append(_threshold_table(at.reshape(1, -1, 1), unit))
        else:
            tables.append(_threshold_table(_bare_thresholds(jump, model), np.ones(d, bool)))

    rows = max(table.at.shape[1] for table in tables)
    xp = namespace(model.start)
    at = xp.concatenate([xp.broadcast_to(table.at, (len(table.at), rows, d)) for table in tables])
    check_count(len(at) + len(switches))
    return Declared(Thresholds(at, np.concatenate([table.axes for table in tables])), switches)


def by_axis(columns: np.ndarray, axes: np.ndarray, d: int) -> np.ndarray:
    """Arrange the integers ``columns`` (n,) in a table (K, d), according to their ``axes`` (n,).

    Column i of the table lists the integers whose axis is i, and is padded with −1.
    """
    order = np.argsort(axes, kind="stable")
    columns, axes = columns[order], axes[order]
    rank = np.arange(len(axes)) - np.searchsorted(axes, axes)
    table = np.full((rank.max() + 1, d), -1)
    table[rank, axes] = columns
    return table


def with_rows(model: Model, declared: Declared) -> Model:
    """Return the model, marked as needing its whole batch if the jumps differ between rows."""
    return replace(model, fixed_rows=True) if declared.per_row else model


def _threshold_table(at: Array, axes: np.ndarray) -> Thresholds:
    """Return a table in which every position applies to all the coordinates in ``axes`` (d,)."""
    return Thresholds(at, np.broadcast_to(axes, (len(at), len(axes))))


def _as_array(name: str, values: object, model: Model) -> Array:
    """Convert positions to the model's array type. ``name`` names the argument in errors."""
    if callable(values):
        raise TypeError(
            f"{name} holds the function {values!r}. Wrap it: Surface(s) for a surface s = 0, or "
            "Threshold(at) for a threshold that is a function of t."
        )
    try:
        if values is None or isinstance(values, (str, bytes)):
            raise TypeError
        array = like(values, model.start)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be made of numbers or tensors, got {values!r}.") from None
    in_range = abs(to_numpy(array)) < FAR / 10
    if not in_range.all():
        raise ValueError(
            f"{name} must be finite and below {FAR / 10:g} in size, got "
            f"{to_numpy(array)[~in_range][0]}. Leave out a jump that cannot be reached."
        )
    return array


def _bare_thresholds(jump: object, model: Model) -> Array:
    """Interpret an array in ``jumps`` as thresholds, in a shape that broadcasts to (K, rows, d).

    A vector of length d has one threshold for each coordinate. A vector with the length of the
    batch has one threshold for each row. Any other vector lists thresholds that apply to all
    coordinates.
    """
    at = _as_array("jumps", jump, model)
    batch, d = model.start.shape
    if at.ndim <= 1:
        count = at.reshape(-1).shape[0]
        if count == d:
            return at.reshape(1, 1, -1)
        # A model that takes a batch of any size cannot have a threshold for each row.
        return at.reshape((1, -1, 1) if count == batch and model.fixed_rows else (-1, 1, 1))
    if at.ndim == 2 and at.shape[0] in (1, batch) and at.shape[1] in (1, d):
        return at[None]
    raise ValueError(
        f"A threshold in jumps has shape {tuple(at.shape)}, which does not broadcast against the "
        f"state's {(batch, d)}. Give one value, one for each coordinate, or one for each row."
    )


def _per_row(name: str, value: Array, model: Model) -> Array:
    """Check that ``value`` is one number or one for each batch row, and return it as (rows,)."""
    batch = len(model.start)
    if tuple(value.shape) not in ((), (1,), (1, 1), (batch,), (batch, 1)):
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, but must be one number, or one for each of "
            f"the {batch} batch rows. Declare several jumps one by one."
        )
    return value.reshape(-1)


def _checked_normal(normal: object, model: Model) -> Array:
    """Validate a plane's normal, and return it as (rows, d)."""
    normal = _as_array("Plane's normal", normal, model)
    batch, d = model.start.shape
    if tuple(normal.shape) not in ((d,), (1, d), (batch, d)) and (normal.ndim, d) != (0, 1):
        raise ValueError(
            f"Plane's normal has shape {tuple(normal.shape)}, but the state has {d} coordinates. "
            f"Give it the shape ({d},)."
        )
    normal = normal.reshape(-1, d)
    if not to_numpy(normal).any(-1).all():
        raise ValueError("Plane's normal is zero. Give the direction across the plane.")
    return normal


def _flat_switch(normal: Array, offset: object, period: object, probes: Probes) -> FlatSwitch:
    """Return the switching function normal · x − offset. The offset may be a function of time."""
    model = probes.model
    name = "A threshold's at, or a plane's offset,"
    if callable(offset):
        offset_at = model.read_clock(offset)

        def moving_offset(t: Time) -> Array:
            return like(offset_at(t), normal).reshape(-1)

        with model.probing():
            initial_offset = _per_row(
                name, _as_array(name, offset_at(probes.times[0]), model), model
            )
        offset = moving_offset
    else:
        initial_offset = offset = _per_row(name, _as_array(name, offset, model), model)
    if period is not None:
        period = _as_array("Threshold's period", period, model).reshape(())
    rows = max(len(normal), len(initial_offset))
    return FlatSwitch(
        namespace(normal).broadcast_to(normal, (rows, normal.shape[1])), offset, period
    )


def _curved_switch(surface: Surface, probes: Probes) -> CurvedSwitch:
    """Return the switching function of a surface, with a step for its central differences."""
    model = probes.model
    is_batched = isinstance(surface, BatchedSurface)
    function = cast(Field, surface.s) if is_batched else model.read_surface(surface.s)

    def value(t: Time, x: Array) -> Array:
        return model.over(function, t, x)

    with model.probing():
        # Later calls turn errors into NaN, so let a faulty function raise its error here.
        value(probes.times[0], model.start + 0)
    size = probes.length + probes.spread + abs(probes.starts).max(0)
    # This step balances rounding and truncation errors. It is rounded to a power of 2, which can
    # usually be added to a state exactly.
    step = (probes.eps * size * probes.length**2) ** (1 / 3)
    return CurvedSwitch(value, probes.native(2 ** np.round(np.log2(step))))
