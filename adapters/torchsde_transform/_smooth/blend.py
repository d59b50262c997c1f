"""Run one call of a drift with its jumps smoothed, by intercepting its torch operations.

A *site* is a comparison, sign or similar operation in the drift's code. Each entry of its result is
a *switch*, which changes its outcome where its switching function s passes through 0. Near a
switch, the ``Blender`` *blends* the result: it gives the outcome from the opposite side a
probability. That probability depends on the *angle* s/w, where w is the site's smoothing width, and
falls along a sine curve from 1/2 at angle 0 to zero at angle ±π/2 (``QUARTER_TURN``).

The ``Blender`` tracks every tensor that depends on a blended result, and ``rules`` carries the
probabilities through later operations. If an operation has no rule, the site has to be *flipped*
instead: it keeps its true result, and the drift is called again with the switch reversed. ``drift``
makes that second call.
"""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from sde_transform_plugin._interface import (
    QUARTER_TURN,
    blended_sign,
    probability_beyond,
    tolerances,
)

from .._model.graph import Arguments, Function, Keywords, swapped, tensors_in
from .._switches import operations as ops
from .._switches.forms import KINKS, SWITCHES, Form, Order, Sides, form_of
from .._switches.mode import KeyedMode
from .._switches.operations import Key
from .._switches.reattach import Twins
from .._switches.record import DriftRecord, Site
from .._switches.trial import Layout, perform
from . import rules
from .indexing import set_items
from .outcomes import NoRuleError, Outcomes, over_outcomes
from .rules import Blended
from .widths import Width

_OUT_OF_REACH = 2.0
"""An angle above π/2, at which a blend has no effect."""
_MEAN_AT_ZERO = ("sign", "sgn", "abs", "absolute", "relu", "leaky_relu")
"""The operations whose true result at s = 0 already equals the mean of their two sides."""


@dataclass(frozen=True)
class Blend:
    """How one site is smoothed.

    Attributes:
        layout: Which axis of the site runs over the batch rows, or None if that is unknown.
        flipped: Whether the site is smoothed by a second call of the drift, and not within one
            call.
        side: 1 if a flipped site may be reversed only for entries above the switch, −1 if only for
            entries below it, and 0 if for both.
    """

    site: Site
    width: Width
    layout: Layout | None
    flipped: bool = False
    side: int = 0


class NeedsFlipping(BaseException):
    """Raised when the blended results of the sites ``keys`` reach an operation that has no rule.

    It is not an ``Exception``, so that an ``except Exception`` in the model does not catch it.
    """

    def __init__(self, keys: frozenset[Key]) -> None:
        self.keys = keys


class _Tracked(NamedTuple):
    """A tensor of the call that depends on blended sites.

    Attributes:
        keys: The sites on which the tensor depends.
        storage: The id of the tracked tensor of which this tensor is a view, or else its own id.
    """

    blended: Blended
    keys: frozenset[Key]
    storage: int


class Blender(KeyedMode):
    """A torch function mode that smooths the sites in ``blends`` during one call at time ``t``.

    Args:
        flips: For each flipped site, a mask of the entries to reverse. It is empty in the first
            call of the drift, which only finds the ``distances``.

    Attributes:
        distances: After the first call, the angle between each entry of a flipped site and its
            switch.
        unrecorded_switches: The switching operations of this call that no recorded call contained,
            and that are therefore not smoothed.
    """

    def __init__(
        self,
        blends: Mapping[Key, Blend],
        record: DriftRecord,
        t: Tensor,
        flips: Mapping[Key, Tensor],
    ) -> None:
        super().__init__()
        self._blends = blends
        self._record = record
        self._t = t
        self._flips = flips
        self._tracked: dict[int, _Tracked] = {}  # The keys are the ids of the tensors.
        self._twins = Twins()  # Restores gradients that the model cuts before a site.
        self._grad_was_enabled = torch.is_grad_enabled()
        self._needs_safe_sqrt = self._grad_was_enabled and any(
            blend.width.irregular for blend in blends.values()
        )
        self.distances: dict[Key, Tensor] = {}
        self.unrecorded_switches: list[Key] = []
        self._call_ended = threading.Event()

    def finish(self, result: Tensor) -> Tensor:
        """End the call, and return the drift's ``result``, as its float mean if it is blended."""
        self._call_ended.set()
        tracked = self._tracked.get(id(result))
        self._tracked = {}
        self._twins = Twins()
        return result if tracked is None else tracked.blended.mean(torch.get_default_dtype())

    def perform(
        self, name: str, writes: bool, func: Function, args: Arguments, kwargs: Keywords
    ) -> Any:
        if not (self._record.switches.checkpointed and self._grad_was_enabled):
            return self._perform(name, writes, func, args, kwargs)
        # In the backward pass, torch.utils.checkpoint would recompute this operation without
        # smoothing. These hooks make autograd save the tensors instead.
        with saved_tensors_hooks(Tensor.detach, lambda tensor: tensor):
            return self._perform(name, writes, func, args, kwargs)

    def _perform(
        self, name: str, writes: bool, func: Function, args: Arguments, kwargs: Keywords
    ) -> Any:
        """Run one operation, with smoothing if it is a site or has a blended operand."""
        blend, key = None, None
        if name in SWITCHES:
            key = self.key(name)
            blend = self._blends.get(key)
            is_unrecorded = key not in self._record.switches.seen and name not in KINKS
            if is_unrecorded and any(map(torch.is_floating_point, tensors_in(args))):
                self.unrecorded_switches.append(key)
        elif ops.is_query(name):
            return func(*args, **kwargs)

        tracked = self._tracked
        tracked_operands = {}
        if tracked:
            tracked_operands = {
                id(tensor): tracked[id(tensor)]
                for tensor in tensors_in((args, kwargs))
                if id(tensor) in tracked
            }
        if key in self._record.switches.repeaters:
            self._check_repeater(key, tracked_operands)
        if blend is None and not tracked_operands:
            return self._perform_plain(name, writes, func, args, kwargs)
        # ``self.branch`` is set if this operation gives the truth value for a Python branch.
        if self.branch is not None and self.branch in (general := self._record.general_answers()):
            return _shortcut_answer(tracked_operands[id(args[0])].blended, general[self.branch])

        keys = frozenset().union(*(operand.keys for operand in tracked_operands.values()))
        try:
            if self._grad_was_enabled and not torch.is_grad_enabled():
                # Models use no_grad around a switch because it has no gradient, but its blend has
                # one.
                with torch.enable_grad():
                    return self._perform_blended(
                        name, writes, func, args, kwargs, blend, tracked_operands, keys
                    )
            return self._perform_blended(
                name, writes, func, args, kwargs, blend, tracked_operands, keys
            )
        except NoRuleError:
            raise NeedsFlipping(keys) from None

    def _perform_plain(
        self, name: str, writes: bool, func: Function, args: Arguments, kwargs: Keywords
    ) -> Any:
        """Run an operation that needs no blending."""
        if writes:
            self._forget(args[0])
        elif self._needs_safe_sqrt and (name == "sqrt" or (name == "pow" and args[-1:] == (0.5,))):
            # Smoothing sends a gradient of 0 back to entries such as a particle's distance from
            # itself. The infinite slope of the square root at 0 would turn that gradient into NaN.
            positive = args[0] > 0
            return torch.where(
                positive, torch.where(positive, args[0], 1).sqrt(), args[0].detach().sqrt()
            )
        return self._twins.call(name, writes, func, args, kwargs)

    def _check_repeater(self, key: Key, tracked_operands: dict[int, _Tracked]) -> None:
        """Check a switch that is applied to the results of other switches, as in ``sign(y) > 0``.

        If only the mean of those results is left, this switch would make the mean jump again, so
        the earlier sites have to be flipped.
        """
        blended_upstream = frozenset(
            earlier
            for earlier in self._record.switches.repeaters[key]
            if earlier in self._blends and not self._blends[earlier].flipped
        )
        if blended_upstream and not any(
            operand.blended.outcomes for operand in tracked_operands.values()
        ):
            raise NeedsFlipping(blended_upstream)

    def _perform_blended(
        self,
        name: str,
        writes: bool,
        func: Function,
        args: Arguments,
        kwargs: Keywords,
        blend: Blend | None,
        tracked_operands: dict[int, _Tracked],
        keys: frozenset[Key],
    ) -> Any:
        """Run a site, or an operation with blended operands, and track its result.

        ``blend`` is None unless the operation is a site. ``keys`` are the sites behind its
        operands.
        """
        operands = {tensor_id: operand.blended for tensor_id, operand in tracked_operands.items()}
        target = args[0] if args else None
        if writes:
            if (
                blend is None
                and name not in ops.ELEMENTWISE
                and all(operand.is_float for operand in operands.values())
            ):
                # A blended float already holds its mean, so the write can simply use that.
                return self._perform_plain(name, writes, func, args, kwargs)
            func, args, kwargs = self._on_a_copy(name, func, args, kwargs, operands)
        if blend is None:
            result = rules.apply(name, func, args, kwargs, operands)
        else:
            result = self._blend_site(name, func, args, kwargs, blend, operands)
            if not blend.flipped:
                keys |= {blend.site.key}
        if writes:
            return self._write(target, result, keys, name)
        is_view = name in ops.VIEWS and id(target) in tracked_operands
        storage = tracked_operands[id(target)].storage if is_view else None
        return self._track(result, keys, storage)

    def _track(self, result: Any, keys: frozenset[Key], storage: int | None = None) -> Any:
        """Track each ``Blended`` in ``result``, and return the plain tensors for the model."""
        if isinstance(result, tuple):
            return type(result)([self._track(part, keys, storage) for part in result])
        if not isinstance(result, Blended):
            return result
        self._tracked[id(result.tensor)] = _Tracked(result, keys, storage or id(result.tensor))
        return result.tensor

    def _on_a_copy(
        self, name: str, func: Function, args: Arguments, kwargs: Keywords, operands: rules.Operands
    ) -> tuple[Function, Arguments, Keywords]:
        """Rewrite an in-place call as an out-of-place call on a copy of its target.

        Outcomes are computed lazily, so they need a copy that later writes cannot change. If the
        target is blended, the copy replaces it in ``operands``.
        """
        target, copy = args[0], args[0].clone()
        if (blended := operands.pop(id(target), None)) is not None:
            outcomes = blended.outcomes
            if outcomes is not None:
                outcomes = Outcomes(
                    [value.clone() for value in outcomes.values], outcomes.probabilities
                )
            operands[id(copy)] = Blended(copy, lambda: outcomes, blended.probability)
        args = swapped(tuple(args), {id(target): copy})
        if name == "setitem":
            return set_items, args, kwargs
        if name == "fill_diagonal":
            return lambda x, *rest, **named: func(x.clone(), *rest, **named), args, kwargs
        try:
            func, kwargs = ops.out_of_place(func, name, kwargs)
        except StopIteration:
            raise NoRuleError from None
        return func, args, kwargs

    def _write(self, target: Any, result: Any, keys: frozenset[Key], name: str) -> Tensor | None:
        """Complete an in-place operation, by copying its out-of-place ``result`` into
        ``target``."""
        if isinstance(result, Blended) and result.tensor.dtype != target.dtype:
            result = rules.apply(
                "to", Tensor.to, (result.tensor, target.dtype), {}, {id(result.tensor): result}
            )
        outcomes = result.outcomes if isinstance(result, Blended) and not result.is_float else None
        self._forget(target)
        target.copy_(result.tensor if isinstance(result, Blended) else result)
        if isinstance(result, Blended):
            self._track(
                Blended(target, lambda: outcomes or result.outcomes, result.probability), keys
            )
        return None if name == "setitem" else target

    def _forget(self, target: Tensor) -> None:
        """Stop tracking the tensors whose outcomes a write to ``target`` could invalidate.

        The outcomes of floats are computed lazily, from tensors that the write may change. All
        floats are therefore dropped, and keep only their means. A mask or an index has no mean to
        fall back on, so its sites have to be flipped if it shares memory with ``target``.
        """
        written = self._tracked.pop(id(target), None)
        for tensor_id, tracked in list(self._tracked.items()):
            if tracked.blended.is_float:
                del self._tracked[tensor_id]
            elif written is not None and tracked.storage == written.storage:
                raise NeedsFlipping(tracked.keys | written.keys)

    def _blend_site(
        self,
        name: str,
        func: Function,
        args: Arguments,
        kwargs: Keywords,
        blend: Blend,
        operands: rules.Operands,
    ) -> Any:
        """Return the smoothed result of a site."""
        args = self._twins.reattached(args)

        def evaluate(*args: Any, **kwargs: Any) -> _SiteCall:
            if (form := form_of(name, func, args, kwargs)) is None:
                raise NoRuleError
            sides = form.sides()
            return _SiteCall(form, sides, *self._angle(blend, sides), lambda: func(*args, **kwargs))

        def outcomes_of(*args: Any, **kwargs: Any) -> Outcomes:
            return evaluate(*args, **kwargs).outcomes()

        known = {} if blend.flipped or name in KINKS else rules.known_outcomes(operands)
        if known and name in ops.ELEMENTWISE:
            # The site's operands are blended themselves, so evaluate it on each of their outcomes.
            return Blended.of(over_outcomes(outcomes_of, args, kwargs, known))
        site_call = evaluate(*args, **kwargs)
        if blend.flipped:
            return self._perform_flipped(site_call, blend)
        if isinstance(site_call.form, Order):
            return _blend_sort(site_call.form, site_call.outcomes(), blend.site.bends)
        if site_call.sides.is_mask:
            return Blended.mask(
                site_call.upper, _affine(blended_sign(site_call.signed_angle()), 0.5, 0.5)
            )

        below, above, factor = site_call.sides.below, site_call.sides.above, site_call.sides.factor
        usable = site_call.usable
        if (
            isinstance(below, Tensor)
            or isinstance(above, Tensor)
            or (usable is not None and name not in _MEAN_AT_ZERO)
        ):
            return Blended.of(site_call.outcomes())
        # Both sides are plain numbers, as for `sign`, so the mean follows directly from the angle.
        angle = site_call.angle
        if usable is not None:
            angle = angle.where(usable, _OUT_OF_REACH * site_call.sides.s.sign())
        mean = _affine(blended_sign(angle), (above + below) / 2, (above - below) / 2)
        if factor is not None:
            mean = mean * factor
        if name in KINKS and blend.site.differentiated:
            return mean
        return Blended(mean, site_call.outcomes)

    def _angle(self, blend: Blend, sides: Sides) -> tuple[Tensor, Tensor | None]:
        """Return each entry's angle s/w, and a mask of the entries that can be blended.

        An entry cannot be blended if its s never changes or is NaN, or if its switches are too
        close together. The mask is None if no entry needs to be excluded. If an entry has several
        switches, as with ``floor``, w is reduced so that the blend ends within ``room``, the size
        of s at which the next switch becomes the nearest.
        """
        s, room = sides.s, sides.room
        needs_gate = blend.site.differentiated and self._grad_was_enabled
        if blend.site.differentiated and not needs_gate:
            s = s.detach()
        inverse_width = blend.width.inverse(self._t, s)
        usable = None
        if blend.width.irregular:
            usable = inverse_width > 0
            if blend.width.undefined:
                usable = usable & (s == s)  # This excludes NaN.
        if isinstance(room, Tensor):
            reach = QUARTER_TURN / inverse_width
            has_room = room.detach() > tolerances.CROWDED * reach
            usable = has_room if usable is None else usable & has_room
            must_narrow = has_room & (room.detach() < reach)
            angle = QUARTER_TURN * s / torch.where(must_narrow, room, reach)
        else:
            angle = s * (
                inverse_width if room is None else inverse_width.clamp(min=QUARTER_TURN / room)
            )
        return _Gate.apply(angle, self._call_ended) if needs_gate else angle, usable

    def _perform_flipped(self, site_call: _SiteCall, blend: Blend) -> Any:
        """Return the unsmoothed result of a flipped site.

        The first call also stores the site's distances, and the second reverses the chosen entries.
        """
        upper, flips = site_call.upper, self._flips.get(blend.site.key)
        if not self._flips:
            distance = site_call.distance()
            if blend.side:
                distance = distance.where(upper == (blend.side > 0), _OUT_OF_REACH)
            self.distances[blend.site.key] = distance
        elif flips is not None and flips.shape == upper.shape:
            upper = upper ^ flips
        return perform(site_call.form, site_call.regular_sides(), upper)


@dataclass
class _SiteCall:
    """The values of one site in one call. Tensors have an entry for each switch.

    Attributes:
        form, sides: The kind of operation, and its switching function and results on both sides.
        angle: s/w.
        usable: A mask of the entries that can be blended, or None if all can.
        result: Computes the operation's result without smoothing.
    """

    form: Form
    sides: Sides
    angle: Tensor
    usable: Tensor | None
    result: Callable[[], Any]

    @functools.cached_property
    def upper(self) -> Tensor:
        """Whether each entry is above its switch."""
        return self.result() if self.sides.is_mask else self.sides.s >= 0

    def regular_sides(self) -> Sides:
        """Return the sides, with both set to the true result where s is 0 or NaN, if needed."""
        if self.usable is None or self.sides.is_mask or isinstance(self.form, Order):
            return self.sides
        return self.sides.pinned(self.result())

    def signed_angle(self) -> Tensor:
        """Return the angle, with each unusable entry moved out of reach on its own side."""
        if self.usable is None:
            return self.angle
        return self.angle.where(
            self.usable, _affine(self.upper.to(self.angle), -_OUT_OF_REACH, 2 * _OUT_OF_REACH)
        )

    def distance(self) -> Tensor:
        """Return the absolute value of the angle. Unlike ``abs``, this keeps a gradient at 0."""
        distance = (
            self.angle
            if isinstance(self.form, Order)
            else self.angle * _affine(self.upper.to(self.angle), -1, 2)
        )
        return distance if self.usable is None else distance.where(self.usable, _OUT_OF_REACH)

    def outcomes(self) -> Outcomes:
        """Return the true result and the result from the opposite side, with its probability."""
        sides = self.regular_sides()
        probability = probability_beyond(self.distance())
        if isinstance(self.form, Order):
            return Outcomes(
                [cast(Tensor, sides.above), sides.outcome(~(probability > 0))], [probability]
            )
        # Where the probability is 0, repeat the true result. The opposite result might be infinite
        # there, which would make the gradient NaN.
        return Outcomes(
            [sides.outcome(self.upper), sides.outcome(self.upper ^ (probability > 0))],
            [probability],
        )


def _blend_sort(form: Order, indices: Outcomes, blend_values: bool) -> Any:
    """Return the result of a sort or maximum with blended indices, and blended values if asked."""
    values: Any = form.values(indices.values[0])
    if blend_values:
        values = Blended.of(
            Outcomes([values, form.values(indices.values[1])], indices.probabilities)
        )
    return form.pack(values, Blended.of(indices))  # type: ignore[arg-type]


def _shortcut_answer(condition: Blended, general: bool) -> bool:
    """Return the truth value for a Python branch that is a shortcut, as ``if not mask.any()`` is.

    ``general`` is the truth value that avoids the shortcut. The shortcut is taken only if the
    blended ``condition`` calls for it with probability 1, since it would otherwise cut off part of
    a blend.
    """
    probability = condition.mean(torch.get_default_dtype())
    return bool(probability > 0) if general else bool(probability >= 1)


def _affine(x: Tensor, offset: float, slope: float) -> Tensor:
    """Return offset + slope · x."""
    return x if (offset, slope) == (0, 1) else torch.add(x.new_full((), offset), x, alpha=slope)


class _Gate(torch.autograd.Function):
    """Blocks gradients through an angle until the drift's call has ended.

    A drift may take derivatives itself, for example to get a force from an energy. Those
    derivatives must treat a switch as flat, as they do without smoothing. Only the later backward
    pass through the solve should see the slope of the blend.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(angle: Tensor, call_ended: threading.Event) -> Tensor:
        return angle.view_as(angle)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.call_ended = inputs[1]
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> tuple[Tensor | None, None]:
        return gradient if ctx.call_ended.is_set() else None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        return tangent * 0
