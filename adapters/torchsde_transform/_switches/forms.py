"""Describe where each of torch's switching operations switches, and what it gives on each side.

A *switch* is a comparison, sign or similar operation at which a model may jump. Its *switching
function* s is zero at the switch: for ``a > b``, s = a − b, and the result is False below the
switch (s < 0) and True above it. Finding jumps needs s, and smoothing them needs both results.

:func:`form_of` describes a call of such an operation by one of four *forms*:

- ``Step`` has one switch per entry, as for ``sign``, a comparison or ``relu``.
- ``Lattice`` has evenly spaced switches, as for ``floor`` or a remainder.
- ``Ladder`` has a switch at each of a list of edges, as for ``bucketize``.
- ``Order`` has a switch wherever two entries are equal, as for ``argmax`` or ``sort``.

Each form has two methods. ``switching_functions()`` returns the functions for all its switches.
``sides()`` describes the switch nearest to each entry or, given the ``anchor`` from an earlier
call, the switch that was nearest in that call.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import torch
import torch.nn.functional as F
from torch import Tensor

from sde_transform_plugin._interface import tolerances

from .._model.graph import Arguments, Function, Keywords

Value: TypeAlias = Tensor | float


class Sides(NamedTuple):
    """One switch for each entry of an operation's result. Tensors broadcast to the result's shape.

    Attributes:
        s: The switching function.
        below, above: The result where s < 0 and where s > 0, before it is multiplied by ``factor``.
        factor: A common factor of both results, if there is one. For ``abs(x)`` it is x.
        room: How large |s| can grow before another switch of the same entry becomes the nearest.
            It is None if there is no other switch.
        anchor: Identifies the chosen switches, so that a later call can ask for the same ones.
    """

    s: Tensor
    below: Value
    above: Value
    factor: Tensor | None = None
    room: Value | None = None
    anchor: tuple[Tensor, ...] | None = None

    @property
    def is_mask(self) -> bool:
        """Whether the operation's result is boolean."""
        return self.above is True

    def outcome(self, upper: Tensor) -> Tensor:
        """Return the result from above the switch where ``upper`` is true, and from below
        elsewhere."""
        if self.is_mask:
            return upper
        above = self.above if isinstance(self.above, Tensor) else self.s.new_full((), self.above)
        value = torch.where(upper, above, self.below)
        return value if self.factor is None else value * self.factor

    def pinned(self, result: Tensor) -> Sides:
        """Return a copy in which both sides equal the true ``result`` wherever s is 0 or NaN.

        Some entries stay there permanently, such as the distance of a particle from itself.
        """
        off_switch = self.s.abs() > 0
        below = torch.where(off_switch, self.outcome(~off_switch), result)
        above = torch.where(off_switch, self.outcome(off_switch), result)
        return self._replace(below=below, above=above, factor=None)


@dataclass(frozen=True)
class Step:
    """An operation with one switch for each entry of its result."""

    switch: Sides

    def switching_functions(self) -> Tensor:
        return self.switch.s

    def sides(self, anchor: tuple[Tensor, ...] | None = None) -> Sides:
        return self.switch


@dataclass(frozen=True)
class Lattice:
    """An operation that switches wherever ``x`` is an integer.

    ``cell(n)`` returns the operation's result for n < x < n + 1.
    """

    x: Tensor
    cell: Callable[[Tensor], Tensor]

    def switching_functions(self) -> Tensor:
        """Return ``x``, whose switches lie at every integer and not only at 0."""
        return self.x

    def sides(self, anchor: tuple[Tensor, ...] | None = None) -> Sides:
        (n,) = anchor or (self.x.detach().round(),)
        return Sides(self.x - n, self.cell(n - 1), self.cell(n), room=0.5, anchor=(n,))


@dataclass(frozen=True)
class Ladder:
    """An operation that counts the sorted ``edges`` below each entry of ``x``.

    Attributes:
        x: The values, of shape (..., n).
        edges: Of shape (edges,) if all values share them, and otherwise (..., edges).
        dtype: The integer type of the result.
    """

    x: Tensor
    edges: Tensor
    dtype: torch.dtype

    def switching_functions(self) -> Tensor:
        """Return each value minus each edge, of shape (..., n, edges)."""
        return self.x[..., None] - (
            self.edges if self.edges.ndim == 1 else self.edges[..., None, :]
        )

    def sides(self, anchor: tuple[Tensor, ...] | None = None) -> Sides:
        x, edges = self.x, self.edges.to(self.x.dtype)
        middles = (edges[..., 1:] + edges[..., :-1]).detach() / 2
        (nearest,) = anchor or (torch.searchsorted(middles, x.detach().contiguous()),)
        gaps = F.pad(edges.detach().diff(), (1, 1), value=math.inf).nan_to_num(math.inf)
        rooms = torch.minimum(gaps[..., 1:], gaps[..., :-1]) / 2
        edge, room = (
            table[nearest] if table.ndim == 1 else table.gather(-1, nearest)
            for table in (edges, rooms)
        )
        return Sides(
            x - edge,
            nearest.to(self.dtype),
            nearest.to(self.dtype) + 1,
            room=room,
            anchor=(nearest,),
        )


@dataclass(frozen=True)
class Order:
    """An operation that sorts ``x`` along its last axis, and keeps the first ``count`` positions.

    Attributes:
        x: The operand, with the sorted axis moved to the end: (..., n).
        axis: The position of that axis in the result, or None if the result drops it.
        pack: Builds the operation's return value from the sorted values and their indices.
    """

    x: Tensor
    count: int
    descending: bool
    axis: int | None
    pack: Callable[[Tensor, Tensor], Any]

    @property
    def pairs(self) -> int:
        """The total number of switches: one for each pair of entries that are compared."""
        return self.x.numel() * (self.x.shape[-1] - 1) // 2

    def switching_functions(self) -> Tensor:
        """Return the difference of each pair of entries, of shape (..., n·(n − 1)/2)."""
        n = self.x.shape[-1]
        first, second = torch.triu_indices(n, n, 1, device=self.x.device)
        return self.x[..., first] - self.x[..., second]

    def values(self, indices: Tensor) -> Tensor:
        """Return the entries of ``x`` at ``indices``, which have the shape of the result."""
        last = indices[..., None] if self.axis is None else indices.movedim(self.axis, -1)
        return self._in_result_layout(self.x.gather(-1, last))

    def sides(self, anchor: tuple[Tensor, ...] | None = None) -> Sides:
        """Return, for each sorted position, the switch at which it swaps with its nearer neighbour.

        s is the gap between the two values. Above the switch the position holds its present index,
        and below the switch it holds the neighbour's index.
        """
        x, count = self.x, self.count
        needed = min(x.shape[-1], count + 2)
        order = anchor[0] if anchor else x.detach().topk(needed, largest=self.descending).indices
        steps = x.gather(-1, order).diff()
        # After the padding, sorted position p lies between gaps[p + 1] and gaps[p + 2].
        gaps = F.pad(-steps if self.descending else steps, (2, 2), value=tolerances.ABSENT)
        finite_gaps = gaps.detach().nan_to_num_(
            tolerances.ABSENT, tolerances.ABSENT, -tolerances.ABSENT
        )
        far_before, before, after, far_after = (finite_gaps[..., k : k + count] for k in range(4))
        swaps_with_next = anchor[1] if anchor else after <= before
        # The gap that closes at the switch: p + 2 for a swap with the next position, else p + 1.
        gap_index = torch.arange(1, count + 1, device=x.device) + swaps_with_next
        # The smaller of the two gaps beside that gap belongs to the next nearest switch.
        previous_is_smaller = torch.where(swaps_with_next, before < far_after, far_before < after)
        room_index = gap_index + 1 - 2 * previous_is_smaller
        s, room = gaps.gather(-1, gap_index), gaps.gather(-1, room_index)
        neighbour = order.gather(-1, gap_index - 2 + swaps_with_next)
        s, below, above, room = map(
            self._in_result_layout, (s, neighbour, order[..., :count], room)
        )
        return Sides(s, below, above, room=room, anchor=(order, swaps_with_next))

    def _in_result_layout(self, values: Tensor) -> Tensor:
        return values[..., 0] if self.axis is None else values.movedim(-1, self.axis)


Form: TypeAlias = Step | Lattice | Ladder | Order


def _step(s: Tensor, below: Value, above: Value, factor: Tensor | None = None) -> Step:
    return Step(Sides(s, below, above, factor))


def _minus(a: Value, b: Value) -> Any:
    """Return a − b, without a tensor operation if b is the number 0."""
    return a if isinstance(b, (int, float)) and b == 0 else a - b


# The functions below build the forms. Each takes the torch function and then that function's own
# arguments, under torch's names, so that a model's keyword arguments can be passed straight on.


def _greater(_: Function, input: Value, other: Value) -> Step:
    return _step(_minus(input, other), False, True)


def _less(_: Function, input: Value, other: Value) -> Step:
    return _step(other - input, False, True)  # type: ignore[arg-type]


def _copysign(_: Function, input: Tensor, other: Tensor) -> Step:
    return _step(other.expand(torch.broadcast_shapes(input.shape, other.shape)), -1, 1, input.abs())


def _atan2(func: Function, input: Tensor, other: Tensor) -> Step:
    """Describe the jump from −π to π on the negative x-axis. s is the signed angle from that
    axis."""
    s = func(input, -other)
    return Step(Sides(s, -math.pi - s, math.pi - s, room=math.pi / 2))


def _hardshrink(_: Function, input: Tensor, lambd: float = 0.5) -> Step:
    return Step(Sides(input.abs() - lambd, 0.0, 1.0, input, room=lambd))


def _rounding(func: Function, input: Tensor, *args: Any, **kwargs: Any) -> Lattice:
    return Lattice(input, lambda n: func(n + 0.5, *args, **kwargs))


def _round(_: Function, input: Tensor, decimals: int = 0) -> Lattice:
    return Lattice(input * 10.0**decimals - 0.5, lambda n: (n + 1) / 10.0**decimals)


def _quotient(_: Function, input: Tensor, other: Value, rounding_mode: str = "floor") -> Lattice:
    return Lattice(input / other, lambda n: n + (n < 0) if rounding_mode == "trunc" else n + 0)


def _remainder(rounding_mode: str) -> Callable[..., Lattice]:
    def form(func: Function, input: Tensor, other: Value = 1.0) -> Lattice:
        quotient = _quotient(func, input, other, rounding_mode)
        return Lattice(quotient.x, lambda n: input - other * quotient.cell(n))

    return form


def _ladder(_: Function, input: Tensor, boundaries: Tensor, **options: Any) -> Ladder | None:
    if options.get("sorter") is not None or boundaries.numel() == 0:
        return None
    return Ladder(input, boundaries, torch.int32 if options.get("out_int32") else torch.int64)


def _order(
    x: Tensor,
    dim: Any,
    count: int | None,
    descending: bool,
    keep: bool,
    pack: Callable[[Tensor, Tensor], object],
) -> Order | None:
    """Return the form of a sort along ``dim``, or None if it is unsupported or has nothing to
    compare.

    ``count`` is the number of positions kept, or None for all. ``keep`` says whether the result
    keeps the sorted axis.
    """
    if isinstance(dim, (tuple, list)):
        dim = dim[0] if len(dim) == 1 else dim or None
    if x.ndim == 0 or not isinstance(dim, (int, type(None))) or (dim is None and keep):
        return None
    x = x.flatten() if dim is None else x.movedim(dim, -1)
    if x.shape[-1] < 2:
        return None
    return Order(x, count or x.shape[-1], descending, dim if keep else None, pack)


def _result_packer(name: str) -> Callable[[Tensor, Tensor], Any]:
    """Return a function that builds the return value of ``name`` from values and indices."""
    if name.startswith("arg"):
        return lambda values, indices: indices
    if name in ("amax", "amin"):
        return lambda values, indices: values
    return lambda values, indices: getattr(torch.return_types, name)((values, indices))


def _extreme(name: str) -> Callable[..., Order | None]:
    def form(
        _: Function, input: Tensor, dim: Any = None, keepdim: bool = False, **named: Any
    ) -> Order | None:
        dim, keepdim = named.get("axis", dim), named.get("keepdims", keepdim)
        # Without a dimension, max and min return only the values, as amax and amin do.
        pack = _result_packer("a" + name if dim is None and name in ("max", "min") else name)
        return _order(input, dim, 1, name.endswith("max"), keepdim, pack)

    return form


def _sorting(name: str) -> Callable[..., Order | None]:
    def form(
        _: Function, input: Tensor, dim: int = -1, descending: bool = False, **named: Any
    ) -> Order | None:
        return _order(input, named.get("axis", dim), None, descending, True, _result_packer(name))

    return form


def _topk(
    _: Function, input: Tensor, k: int, dim: int = -1, largest: bool = True, sorted: bool = True
) -> Order | None:
    return _order(input, dim, k, largest, True, _result_packer("topk"))


def _clamp(_: Function, input: Tensor, min: Any = None, max: Any = None) -> Step:
    if min is None or max is None:
        return _step(max - input, max, input) if min is None else _step(input - min, min, input)
    # With two bounds, s is the distance to the nearer bound, and is positive between the bounds.
    middle, half = (min + max) / 2, (max - min) / 2
    edge = middle + half * (input - middle).detach().sign()
    return Step(Sides(half - (input - middle).abs(), edge, input, room=half))


def _hardtanh(func: Function, input: Tensor, min_val: float = -1, max_val: float = 1) -> Step:
    return _clamp(func, input, min_val, max_val)


def _prelu(_: Function, input: Tensor, weight: Tensor) -> Step:
    return _step(
        input, weight.reshape(-1, *(1,) * (input.ndim - 2)) if input.ndim else weight, 1, input
    )


def _softshrink(_: Function, input: Tensor, lambd: float = 0.5) -> Step:
    return Step(Sides(input.abs() - lambd, 0.0, 1.0, input - lambd * input.sign(), room=lambd))


def _table(*rows: tuple[str, Callable[..., Form | None]]) -> dict[str, Callable[..., Form | None]]:
    """Return a form builder for each operation, from rows of (space-separated names, builder)."""
    return {name: form for names, form in rows for name in names.split()}


FLAT = _table(
    ("gt ge greater greater_equal", _greater),
    ("lt le less less_equal", _less),
    ("signbit", lambda func, input: _less(func, input, 0)),
    ("sign sgn", lambda _, input: _step(input, -1.0, 1.0)),
    ("heaviside", lambda _, input, values: _step(input, 0.0, 1.0)),
    ("floor ceil trunc fix long", _rounding),
    ("round", _round),
    ("floor_divide floordiv", _quotient),
    ("rfloordiv", lambda func, input, other: _quotient(func, other, input)),
    ("bucketize", _ladder),
    (
        "searchsorted",
        lambda func, sorted_sequence, input, **k: _ladder(func, input, sorted_sequence, **k),
    ),
    ("argmax", _extreme("argmax")),
    ("argmin", _extreme("argmin")),
    ("argsort", _sorting("argsort")),
)
"""The operations whose results jump, and are constant between the switches."""
SLOPED = _table(
    ("copysign", _copysign),
    ("threshold", lambda _, input, threshold, value: _step(input - threshold, value, input)),
    ("hardshrink", _hardshrink),
    ("atan2 arctan2", _atan2),
    ("remainder mod", _remainder("floor")),
    ("fmod frac", _remainder("trunc")),
    ("rmod", lambda func, input, other: _remainder("floor")(func, other, input)),
)
"""The operations whose results jump, and also vary between the switches."""
KINKS = _table(
    ("abs absolute", lambda _, input: _step(input, -1.0, 1.0, input)),
    ("relu", lambda _, input: _step(input, 0.0, 1.0, input)),
    ("leaky_relu", lambda _, input, negative_slope=0.01: _step(input, negative_slope, 1.0, input)),
    ("prelu", _prelu),
    ("softshrink", _softshrink),
    ("maximum fmax", lambda _, input, other: _step(input - other, other, input)),
    ("minimum fmin", lambda _, input, other: _step(other - input, other, input)),
    ("clamp clip clamp_min", _clamp),
    ("clamp_max", lambda func, input, max: _clamp(func, input, None, max)),
    ("hardtanh", _hardtanh),
    ("relu6", lambda func, input: _clamp(func, input, 0.0, 6.0)),
    *((name, _extreme(name)) for name in ("amax", "amin", "max", "min")),
    ("sort", _sorting("sort")),
    ("topk", _topk),
)
"""The operations whose values are continuous but have kinks. They can cause a jump when they are
differentiated or divided by. The indices that some of them return jump in any case."""
SWITCHES = FLAT | SLOPED | KINKS
PERIODIC = frozenset(
    {"floor", "ceil", "trunc", "fix", "long", "round", "floor_divide", "floordiv", "rfloordiv"}
    | {"remainder", "mod", "fmod", "frac", "rmod"}
)
"""The operations that switch at every integer value of their switching function."""


def form_of(name: str, func: Function, args: Arguments, kwargs: Keywords) -> Form | None:
    """Return the form of a call of the switch ``name``, or None if its arguments are
    unsupported."""
    try:
        return SWITCHES[name](func, *args, **{k: v for k, v in kwargs.items() if k != "inplace"})
    except (TypeError, AttributeError, RuntimeError):
        return None


def _absolute_norm(reduce: Function) -> Function:
    """Return a norm that applies ``reduce`` to the absolute values of its input."""

    def norm(
        input: Tensor, p: Any = None, dim: Any = None, keepdim: bool = False, **_: object
    ) -> Any:
        if dim is None:
            shape = (1,) * input.ndim if keepdim else ()
            return reduce(input.abs().flatten(), 0).reshape(shape)
        return reduce(input.abs(), dim, keepdim)

    return norm


def _reduced(losses: Tensor, reduction: str = "mean", **_: object) -> Tensor:
    return losses if reduction == "none" else getattr(losses, reduction)()


def _ranking_loss(
    input1: Tensor, input2: Tensor, target: Tensor, margin: float = 0, **named: Any
) -> Tensor:
    return _reduced((margin - target * (input1 - input2)).relu(), **named)


def _embedding_loss(input: Tensor, target: Tensor, margin: float = 1, **named: Any) -> Tensor:
    hinges = (margin - input).relu().where(target != 1, 0)
    return _reduced(hinges + input.where(target != -1, 0), **named)


def _unit_sign(
    input: Tensor, p: float = 2, dim: int = 1, eps: float = 1e-12, **_: object
) -> Tensor:
    """Compute ``F.normalize`` over an axis of length 1, where it acts as a sign."""
    return input / input.abs().clamp_min(eps)


COMPOSITES: dict[str, Function] = {
    "l1_norm": _absolute_norm(torch.sum),
    "max_norm": _absolute_norm(torch.amax),
    "l1_loss": lambda input, target, **named: _reduced((input - target).abs(), **named),
    "margin_ranking_loss": _ranking_loss,
    "hinge_embedding_loss": _embedding_loss,
    "unit_sign": _unit_sign,
    "hardsigmoid": lambda input, inplace=False: (input / 6 + 0.5).clamp(0, 1),
}
"""Operations that contain kinks, rewritten in elementary steps so that each kink can be
recorded."""


def composite(name: str, args: Arguments, kwargs: Keywords) -> Function | None:
    """Return the operation's entry in ``COMPOSITES``, or None if no entry fits these arguments."""
    if name not in COMPOSITES or kwargs.get("inplace") or kwargs.get("weight") is not None:
        return None
    dim = args[2] if len(args) > 2 else kwargs.get("dim")
    # Over two axes, torch.linalg's norms are matrix norms, unlike those of torch.norm.
    may_be_matrix_norm = "ord" in kwargs or len(args) > 1
    if (
        name.endswith("norm")
        and may_be_matrix_norm
        and not isinstance(dim, int)
        and args[0].ndim > 1
    ):
        return None
    return COMPOSITES[name]
