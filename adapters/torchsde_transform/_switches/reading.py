"""Analyse the graph of a recorded call, and add the conclusions to a ``DriftRecord``.

The main question is which *switches* (comparisons, signs and similar operations) depend on the
state and can make the result jump. Those become the record's *sites*. An operation with only a
kink, such as ``abs``, becomes a site only if it is differentiated, divided by or compared.

The analysis also notes how the model uses the time, whether the noise may jump, and whether any
value *escapes*: is converted to a Python or NumPy value, after which its use cannot be recorded.

Each ``Node`` of the graph is one value. ``node.key`` is set only for a switch, ``node.state`` says
that the value depends on the state, and ``node.varies`` that it is not piecewise constant in the
state. The first node of a call is the time.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Literal

from . import operations as ops
from .forms import KINKS
from .nodes import Node, ancestors, has_constant_jumps
from .operations import Key
from .record import DriftRecord, Site
from .recording import RecordedCall

_BOUNDED = ("atan", "arctan", "tanh", "sigmoid", "erf", "softsign", "exp")
"""These functions have a finite limit at +∞ or −∞, so they can jump at a pole of their argument, as
``atan(1 / y)`` does at y = 0."""
_ELEMENTWISE_OR_BOUNDED = ops.ELEMENTWISE | {"arctan", "softsign"}


def add_call(
    record: DriftRecord, call: RecordedCall, branches: Collection[Key] | None = None
) -> None:
    """Add the conclusions from one recorded call to ``record``.

    Args:
        branches: The keys of the Python branches whose conditions should become sites. None means
            that the branches on the state were not explored, so that they may hide jumps.
    """
    reading = _Reading(call, branches)
    record.outside |= call.outside
    record.size.operations = max(record.size.operations, call.operations)
    record.size.values = max(record.size.values, call.values / call.rows)
    reading.add_time(record)
    reading.add_hidden_parts(record)
    reading.add_noise(record)
    reading.add_switches(record)


def jumping_switches(call: RecordedCall) -> list[Node]:
    """Return the discontinuous switches that affect the call's result or a value that escapes."""
    escapes = [node for node in call.nodes if node.name in ops.ESCAPES]
    return [
        node for node in ancestors(call.drift + escapes) if node.key and _is_discontinuous(node)
    ]


class _Reading:
    """The analysis of one call. Each ``add_`` method fills in one part of the record.

    Attributes:
        explored: Whether both sides of the call's Python branches on the state were recorded.
        decisions: The conditions of the branches that should become sites.
        in_drift, in_noise: The nodes on which μ and σ depend.
        used: The nodes on which μ or one of the ``decisions`` depends.
        differentiated: The nodes through which the model itself takes a derivative.
    """

    def __init__(self, call: RecordedCall, branches: Collection[Key] | None) -> None:
        self.call = call
        self.explored = branches is not None
        self.decisions = [call.decisions[key] for key in branches or () if key in call.decisions]
        derivatives = [node for node in call.nodes if node.name in ops.DERIVATIVES]
        self.in_drift = ancestors(call.drift + derivatives)
        self.in_noise = ancestors(call.noise)
        self.used = self.in_drift | ancestors(self.decisions)
        self.differentiated = ancestors(derivatives)

    @cached_property
    def kink_sensitive(self) -> set[Node]:
        """The nodes in which a kink can cause a jump, as in ``abs(y) / y`` or ``relu(y) == 0``."""
        dividends = [node for node, divisor in self.call.quotients if divisor.varies]
        return ancestors(
            self.call.kink_sensitive + dividends, ops.ELEMENTWISE | ops.MOVES | ops.ROOTS
        )

    def add_time(self, record: DriftRecord) -> None:
        """Note how the call depends on the time."""
        time, nodes = record.time, self.call.nodes
        time_node = nodes[0]
        time.read |= time_node in self.used or any(time_node in node.inputs for node in nodes)
        for node in nodes:
            if node.depends_on_time and not node.state:
                time.branches |= node.name in ops.ESCAPES
                time.switches |= node.name in ops.ESCAPES or bool(node.key)
        self._add_trained_time_switches(record)

    def _add_trained_time_switches(self, record: DriftRecord) -> None:
        """Note the switches in time that move with a tensor that requires a gradient."""
        nodes = self.call.nodes
        escaping = ancestors(node for node in nodes if node.name in ops.ESCAPES)
        # Once the time is a Python number, any switch may depend on it without the graph showing
        # that.
        time_escapes = nodes[0] in escaping
        for node in nodes:
            if not node.key or node.state or not (node.depends_on_time or time_escapes):
                continue
            matters = node in self.used or node in self.in_noise or node in escaping
            if (
                matters
                and _is_discontinuous(node)
                and any(source.trained for source in node.inputs)
            ):
                site = Site(
                    key=node.key,
                    t=self.call.t,
                    place=self.call.places[node.key].description,
                    count=0,
                    guard=False,
                    jumps=True,
                    bends=False,
                    differentiated=False,
                )
                record.time.trained.setdefault(node.key, site)

    def add_hidden_parts(self, record: DriftRecord) -> None:
        """Note the ways in which the drift could jump elsewhere than at a site.

        ``hidden.opaque`` is set for code whose jumps cannot be located, and ``hidden.doubtful`` for
        operations that can hide a jump but seldom do.
        """
        hidden, call = record.hidden, self.call
        hidden.opaque |= any(node in self.used for node in call.hidden)
        poles = {node for node in call.nodes if node.name == "tan"}
        poles |= {divisor for divisor in call.divisors if divisor.varies}
        explored_conditions = set(call.decisions.values()) if self.explored else ()
        for node in call.nodes:
            if node.name in ops.ESCAPES and not node.state:
                hidden.python_saw_trained |= any(source.trained for source in node.inputs)
            elif node.name in ops.ESCAPES:
                hidden.python_saw_state = True
                if node not in explored_conditions:
                    is_reduction = _is_mask_reduction(node.inputs[0])
                    hidden.doubtful |= is_reduction
                    hidden.opaque |= not is_reduction
            elif not (node.state and node in self.used):
                continue
            elif node.name in ops.UNFOLLOWED:
                hidden.opaque = True
            elif node.name in ops.UNFOLLOWED_KINKS:
                hidden.opaque |= not node.floating
                hidden.doubtful |= node in self.differentiated
            elif node.name in ops.ROOTS:
                inverted = node in self.kink_sensitive or node.name in ops.INVERSES
                hidden.doubtful |= inverted or node in self.differentiated
            elif node.name in _BOUNDED:
                hidden.doubtful |= not poles.isdisjoint(ancestors([node], _ELEMENTWISE_OR_BOUNDED))

    def add_noise(self, record: DriftRecord) -> None:
        """Note how σ depends on the state, and whether it may jump."""
        noise = record.noise
        state_dependent = [node for node in self.in_noise if node.state]
        noise.varies |= any(node.state or node.depends_on_time for node in self.in_noise)
        noise.bends |= any(node.key for node in state_dependent)
        noise.switches |= any(node.key and node.name not in KINKS for node in state_dependent)
        noise.may_jump |= any(
            node in self.call.hidden
            or node.name in ops.UNFOLLOWED
            or (node.key is not None and (_is_discontinuous(node) or node in self.kink_sensitive))
            for node in state_dependent
        )
        # A function of the state that has escaped may be used in σ. A reduced mask is exempt,
        # because it usually serves only an assertion or a shortcut.
        for node in self.call.nodes:
            if node.name in ops.ESCAPES and node.state and not _is_mask_reduction(node.inputs[0]):
                noise.may_jump = True

    def add_switches(self, record: DriftRecord) -> None:
        """Add the call's sites, and note whether all their jumps have a constant size."""
        switches, call = record.switches, self.call
        switches.seen |= call.places.keys()
        switches.checkpointed |= call.checkpointed
        switches.mapped |= call.mapped
        for node in call.nodes:
            if node.key and node.state and node in self.used:
                self._add_site(record, node)
        if record.sites and switches.constant:
            only_plain_jumps = all(
                site.jumps and not site.differentiated for site in record.sites.values()
            )
            switches.constant = only_plain_jumps and has_constant_jumps(call.nodes, call.drift)

    def _add_site(self, record: DriftRecord, node: Node) -> None:
        """Add a switch on the state to the record's sites, if it can cause a jump of its own."""
        assert node.key is not None
        jumps = _is_discontinuous(node)
        differentiated = node in self.differentiated
        bends = not jumps and (differentiated or node in self.kink_sensitive)
        if not (jumps or bends):
            return
        if not any(source.varies for source in node.inputs):
            # Its input is piecewise constant, so it can only repeat the jumps of earlier switches.
            if jumps:
                upstream = frozenset().union(*(source.determined_by for source in node.inputs))
                record.switches.repeaters[node.key] = upstream
            return
        conditions = [
            condition for condition in self.decisions if node.key in condition.determined_by
        ]
        if not (conditions or node in self.in_drift):
            return
        branch: Literal["", "direct", "verdict"] = ""
        if conditions:  # "verdict" is for `if mask.any()`, and "direct" for `if y > b`.
            branch = "verdict" if _is_mask_reduction(conditions[0].inputs[0]) else "direct"
        place = self.call.places[node.key]
        site = Site(
            key=node.key,
            t=self.call.t,
            place=place.description,
            count=place.switch_count / self.call.rows,
            guard=place.is_guard,
            jumps=jumps,
            bends=bends,
            differentiated=differentiated,
            in_drift=node in self.in_drift,
            branch=branch,
            answers=place.answers if self.explored else {},
        )
        known = record.sites.get(node.key)
        record.sites[node.key] = site if known is None else self._merged(known, site)

    def _merged(self, known: Site, new: Site) -> Site:
        """Combine two descriptions of the same site, from different calls or different results."""
        if self.explored and known.answers:
            # `answers` holds the outcomes that earlier branches must have for a call to reach the
            # site. A branch is dropped from it if both of its outcomes lead there.
            answers = _without_conflicts(known.answers, new.answers)
        else:
            answers = known.answers or new.answers
        return replace(
            known,
            jumps=known.jumps or new.jumps,
            bends=known.bends or new.bends,
            differentiated=known.differentiated or new.differentiated,
            in_drift=known.in_drift or new.in_drift,
            branch=known.branch or new.branch,
            answers=answers,
        )


def _without_conflicts(first: Mapping[Key, bool], second: Mapping[Key, bool]) -> Mapping[Key, bool]:
    """Return the answers in ``first`` that ``second`` does not contradict."""
    return {key: answer for key, answer in first.items() if second.get(key, answer) == answer}


def _is_discontinuous(switch: Node) -> bool:
    """Return whether this result of a switch jumps.

    For an operation with a kink, such as ``max``, the values are continuous but the indices jump.
    """
    return switch.name not in KINKS or not switch.floating


def _is_mask_reduction(node: Node) -> bool:
    """Return whether the node comes from reducing a mask, as ``mask.any()`` does."""
    if node.floating or node.key is not None:
        return False
    return node.name in ops.VERDICTS or any(map(_is_mask_reduction, node.inputs[:1]))
