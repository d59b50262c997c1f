"""Recording one call of a drift, to see which of its switches can reach the result."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._compile import uncompiled
from .._model.graph import Arguments, Function, Keywords, tensors_in
from . import operations as ops
from .forms import FLAT, KINKS, SWITCHES, Order, form_of
from .mode import KeyedMode
from .nodes import Node, ancestors, has_constant_jumps
from .operations import Key

_TESTS = ("gt", "ge", "lt", "le", "greater", "less", "sign", "sgn")
_FLATTENING = KINKS.keys() - {"abs", "absolute", "leaky_relu", "prelu", "sort", "topk"}
_BOUNDED = ("atan", "arctan", "tanh", "sigmoid", "erf", "softsign", "exp")
"""Across a pole of their argument they jump."""
_BEFORE_BOUNDS = ops.ELEMENTWISE | {"arctan", "softsign"}
_TINY = 1e-5
_FLOPS_A_VALUE = 24
"""So many multiplications of a matrix product take as long as writing one value."""


@dataclass(eq=False)
class _Entry:
    """A tensor with its latest value, and the entry of the tensor that it is a view of."""

    tensor: weakref.ref[Tensor]
    node: Node
    base: _Entry | None = None


@dataclass(frozen=True)
class Site:
    """An operation of the drift whose switches depend on the state and can reach the result.

    Attributes:
        place: The operation and its line, in words.
        t: A time at which the drift performs it.
        count: The number of its switching functions, for all rows together.
        guard: Whether it has the look of a guard against a singularity, as in ``r > 1e-9``.
        jumps: Whether a result that jumps is used.
        bends: Whether a result that only has a kink is differentiated, divided by or matched.
        differentiated: Whether the drift takes a derivative through it.
        in_noise: Whether the noise uses it, too.
    """

    key: Key
    t: float
    place: str
    count: int
    guard: bool
    jumps: bool
    bends: bool
    differentiated: bool
    in_noise: bool


@dataclass
class DriftRecord:
    """What the recorded calls of a drift did.

    Attributes:
        seen: The keys of all switches, also those that do not matter.
        repeaters: The switches that only see the results of others, with those others.
        outside: The tensors that the calls used and did not make, by id.
        opaque: Whether the state went where its switches cannot be followed.
        doubtful: Whether it met what can hide a jump but seldom does: a division by a root, or a
            branch on a verdict for the whole batch.
        branches, branches_in_time: Whether Python saw the state, or the time.
        switches_in_time: Whether the time does, or passes a switch.
        noise_may_jump: Whether the noise passes a switch, or goes out of sight.
        noise_switches: Whether it passes a comparison or the like.
        checkpoints: Whether a switch is inside ``torch.utils.checkpoint``.
        reads_trained: Whether Python saw the value of a trained tensor.
        trained_times: The places of the switches in time that move with such a tensor.
        maps: Whether the drift uses torch.func, so that a switch may be inside vmap.
        constant_jumps: Whether the switches only add constants to the drift.
        signature: The operations on the state in the first call, and which tensors are trained.
        operations, work: The number of operations in the largest call, and of values written.
    """

    sites: dict[Key, Site] = field(default_factory=dict)
    seen: set[Key] = field(default_factory=set)
    repeaters: dict[Key, frozenset[Key]] = field(default_factory=dict)
    outside: dict[int, Tensor] = field(default_factory=dict)
    opaque: bool = False
    doubtful: bool = False
    branches: bool = False
    branches_in_time: bool = False
    switches_in_time: bool = False
    uses_time: bool = False
    noise_may_jump: bool = False
    noise_switches: bool = False
    checkpoints: bool = False
    reads_trained: bool = False
    trained_times: dict[Key, str] = field(default_factory=dict)
    maps: bool = False
    constant_jumps: bool = True
    signature: list[object] = field(default_factory=list)
    operations: int = 0
    work: float = 0.0

    @property
    def is_continuous(self) -> bool:
        return not (self.sites or self.opaque or self.doubtful or self.noise_may_jump)

    def add_call(self, drift: Callable[[Tensor, Tensor], Any], t: Tensor, y: Tensor) -> None:
        """Add a call of ``drift``, which returns μ, or μ and σ."""
        recording = _Recording(t, y)
        with uncompiled(), recording:
            results = list(tensors_in(drift(t, y)))
        outputs = [recording.nodes_of(each) for each in results]
        del results
        recording.report_to(self, float(t), outputs[0], [n for each in outputs[1:] for n in each])


class _Recording(KeyedMode):
    """Builds the graph of a call. It holds no tensor, so the call needs no more memory."""

    def __init__(self, t: Tensor, y: Tensor) -> None:
        super().__init__()
        self._time = Node("time", [], timed=True)
        self._nodes = [self._time, Node("state", [], state=True, varies=True)]
        self._entries = {id(x): _Entry(weakref.ref(x), n) for x, n in zip((t, y), self._nodes)}  # noqa: B905
        self._outside: list[tuple[weakref.ref[Tensor], Node, int]] = []
        self._places: dict[Key, tuple[str, int, bool]] = {}
        self._sharpened: list[Node] = []
        self._divisors: list[Node] = []
        self._hooked, self._checkpoints = _has_saving_hooks(), False
        self._quotients: list[tuple[Node, Node]] = []
        self._count, self._work, self._maps = 0, 0.0, False

    def nodes_of(self, tensor: Tensor) -> list[Node]:
        entry = self._entry(tensor)
        return [entry.node] if entry.base is None else [entry.node, entry.base.node]

    def _entry(self, tensor: Tensor) -> _Entry:
        entry = self._entries.get(id(tensor))
        if entry is None or entry.tensor() is not tensor:
            entry = self._entries[id(tensor)] = _Entry(weakref.ref(tensor), Node("outside", []))
            self._maps |= _is_wrapped(tensor)
            entry.node.trained = tensor.requires_grad
            self._outside.append((entry.tensor, entry.node, len(self._nodes)))
            self._nodes.append(entry.node)
        return entry

    def perform(
        self, name: str, writes: bool, func: Function, args: Arguments, kwargs: Keywords
    ) -> Any:
        tensors = [] if ops.is_query(name) else list(tensors_in((args, kwargs)))
        if name in ("view_as", "expand_as", "reshape_as", "type_as", "to"):
            tensors = tensors[:1]
        elif name in ("eq", "ne") and tensors[0] is tensors[-1]:  # a test for NaN
            tensors = tensors[:1] * (len(tensors) == 1)
        inputs = [node for tensor in tensors for node in self.nodes_of(tensor)]
        key = self.key(name) if name in SWITCHES else None
        if key and not any(tensor.is_floating_point() for tensor in tensors):
            key, name = None, "angle" if name == "sgn" and tensors[0].is_complex() else name
        elif key and (form := form_of(name, func, args, kwargs)) is None:
            key, name = None, "median" if name in KINKS else "foreign"  # either is unfollowed
        self._note_sharpened(name, args)
        if name == "pow" and isinstance(args[-1], float) and not args[-1].is_integer():
            name = "sqrt" if args[-1] > 0 else "rsqrt"
        result = func(*args, **kwargs)

        made = [args[0]] if writes else list(tensors_in(result))
        if name in ("sum", "mean") and made[0].numel() == tensors[0].numel():
            name = "clone"
        for tensor in made:
            node = Node(name, inputs, key, tensor.is_floating_point())
            self._nodes.append(node)
            self._assign(tensor, node, tensors[0] if tensors else None, name, writes)
        if not made and inputs:
            self._nodes.append(Node(name, inputs))
        if key:
            self._checkpoints |= not self._hooked and _has_saving_hooks()
            place = f"{name} in {Path(key.file).name}:{self.line}"
            place += f" (no. {key.repeat})" * (key.repeat > 1)
            count = form.pairs if isinstance(form, Order) else made[0].numel()
            self._places[key] = place, count, _is_guard(name, args, inputs[0])
        self._add_work(name, tensors, made)
        return result

    def _assign(
        self, tensor: Tensor, node: Node, first: Tensor | None, name: str, writes: bool
    ) -> None:
        entry = self._entries.get(id(tensor))
        if entry is not None and entry.tensor() is tensor:
            entry.node = node
            if writes and entry.base is not None:
                entry.base.node = Node("setitem", [entry.base.node, node])
                self._nodes.append(entry.base.node)
            return
        base = self._entry(first) if first is not None and name in ops.VIEWS else None
        self._entries[id(tensor)] = _Entry(weakref.ref(tensor), node, base and (base.base or base))

    def _note_sharpened(self, name: str, args: Arguments) -> None:
        """Keep the operands in which a kink becomes a jump: divisors, and those of an equality."""
        inverts = name == "pow" and isinstance(args[-1], (int, float)) and args[-1] < 0
        operands = (
            args[:2] if name in ops.EQUALITIES else args[1:2] if name in ops.DIVISIONS else ()
        )
        for operand in args[:1] if inverts or name in ops.INVERSES else operands:
            if isinstance(operand, Tensor) and operand.is_floating_point():
                self._sharpened += self.nodes_of(operand)
                self._divisors += self.nodes_of(operand) * (name not in ops.EQUALITIES)
        if name in ops.DIVISIONS and len(args) > 1 and all(map(torch.is_tensor, args[:2])):
            self._quotients.append((self._entry(args[0]).node, self._entry(args[1]).node))
        if name in _TESTS:  # relu(y) > 0 switches where the relu bends
            nodes = ancestors((self._entry(x).node for x in tensors_in(args)), ops.ELEMENTWISE)
            self._sharpened += [node for node in nodes if node.name in _FLATTENING]

    def _add_work(self, name: str, tensors: list[Tensor], made: list[Tensor]) -> None:
        self._count += bool(made)
        if name in ops.DERIVATIVES:
            self._count, self._work = 2 * self._count, 2 * self._work
        elif made and name not in ops.VIEWS:
            values = max(tensor.numel() for tensor in (*made, *tensors[:1]))
            if name in ops.MATRIX_PRODUCTS and len(tensors) > 1 and tensors[1].ndim:
                inner = tensors[1][0].numel() if "conv" in name else tensors[0].shape[-1]
                values += made[0].numel() * inner // _FLOPS_A_VALUE
            self._work += values

    def report_to(
        self, record: DriftRecord, t: float, drift: list[Node], noise: list[Node]
    ) -> None:
        hidden = self._resolve_outsiders(record)
        self._propagate()
        nodes = self._nodes
        derivatives = [node for node in nodes if node.name in ops.DERIVATIVES]
        used, in_noise = ancestors(drift + derivatives), ancestors(noise)
        differentiated = ancestors(derivatives)
        dividends = [node for node, divisor in self._quotients if divisor.varies]
        sharpened = ancestors(self._sharpened + dividends, ops.ELEMENTWISE | ops.MOVES | ops.ROOTS)
        poles = {node for node in nodes if node.name == "tan"}
        poles |= {divisor for divisor in self._divisors if divisor.varies}
        record.checkpoints |= self._checkpoints
        record.opaque |= any(node in used for node in hidden)
        record.uses_time |= any(self._time in node.inputs for node in nodes) or self._time in used
        record.seen |= self._places.keys()
        record.maps |= self._maps
        record.noise_switches |= any(x.state and x.key and x.name not in KINKS for x in in_noise)
        record.noise_may_jump |= any(
            x.state
            and (x in hidden or x.name in ops.UNFOLLOWED or (x.key and _jumps(x, sharpened)))
            for x in in_noise
        )
        for node in nodes:
            escapes = node.name in ops.ESCAPES
            record.branches_in_time |= escapes and node.timed and not node.state
            record.switches_in_time |= node.timed and not node.state and (escapes or bool(node.key))
            if not node.state:
                trained = any(each.trained for each in node.inputs)
                record.reads_trained |= escapes and trained
                matters = node in used or node in in_noise
                if node.key and node.timed and trained and matters and node.name not in KINKS:
                    record.trained_times[node.key] = self._places[node.key][0]
                continue
            record.branches |= escapes
            if escapes and _is_verdict(node.inputs[0]):
                record.doubtful = True
            elif escapes or (node in used and node.name in ops.UNFOLLOWED):
                record.opaque = True
                record.noise_may_jump |= escapes
            elif node in used and node.name in ops.UNFOLLOWED_KINKS:
                record.opaque |= not node.floating
                record.doubtful |= node in differentiated
            elif node in used and node.name in ops.ROOTS:
                rooted = node in sharpened or node in differentiated or node.name in ops.INVERSES
                record.doubtful |= rooted
            elif node in used and node.name in _BOUNDED:
                record.doubtful |= not poles.isdisjoint(ancestors([node], _BEFORE_BOUNDS))
            if node.key and node in used:
                jumps = node.name not in KINKS or not node.floating
                bends = not jumps and (node in differentiated or node in sharpened)
                if jumps or bends:
                    facts = jumps, bends, node in differentiated, node in in_noise
                    self._add_site(record, node, t, facts)
        if record.sites and record.constant_jumps:
            plain = all(site.jumps and not site.differentiated for site in record.sites.values())
            record.constant_jumps = plain and has_constant_jumps(nodes, drift)
        if not record.signature:
            flags = [each.requires_grad for each in record.outside.values() if each.is_leaf]
            record.signature = [[node.name for node in nodes if node.state], flags]
        record.operations = max(record.operations, self._count)
        record.work = max(record.work, self._work)

    def _add_site(self, record: DriftRecord, node: Node, t: float, facts: tuple[bool, ...]) -> None:
        assert node.key is not None
        if not any(each.varies for each in node.inputs):
            upstream = frozenset().union(*(each.after for each in node.inputs))
            record.repeaters |= {node.key: upstream} if facts[0] else {}
            return
        if known := record.sites.get(node.key):
            earlier = known.jumps, known.bends, known.differentiated, known.in_noise
            t, facts = known.t, tuple(a or b for a, b in zip(facts, earlier, strict=True))
        record.sites[node.key] = Site(node.key, t, *self._places[node.key], *facts)

    def _resolve_outsiders(self, record: DriftRecord) -> list[Node]:
        """A tensor from nowhere that is gone after the call was made out of sight, by TorchScript
        or vmap, say. It may depend on all that came before."""
        hidden: list[Node] = []
        for reference, node, position in self._outside:
            if (tensor := reference()) is not None:
                record.outside[id(tensor)] = tensor
            else:
                since = self._nodes.index(hidden[-1]) if hidden else 0
                node.inputs = self._nodes[since:position]
                hidden.append(node)
        return hidden

    def _propagate(self) -> None:
        for node in self._nodes[2:]:
            node.state = any(each.state for each in node.inputs)
            node.timed = any(each.timed for each in node.inputs)
            node.trained |= node.floating and any(each.trained for each in node.inputs)
            smooth = node.floating and node.name not in FLAT
            node.varies = smooth and any(each.varies for each in node.inputs)
            if node.state and not node.varies:
                own = {node.key} if node.key else set()
                node.after = frozenset(own).union(*(each.after for each in node.inputs))


def _jumps(switch: Node, sharpened: set[Node]) -> bool:
    return switch.name not in KINKS or not switch.floating or switch in sharpened


def _has_saving_hooks() -> bool:
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks("A switch is being recorded."):
            return False
    except RuntimeError:
        return True


def _is_wrapped(tensor: Tensor) -> bool:
    try:
        return tensor.layout == torch.strided and tensor.untyped_storage() is None
    except (NotImplementedError, RuntimeError):
        return True


def _is_guard(name: str, args: Arguments, operand: Node) -> bool:
    bound = args[1] if len(args) > 1 else 0
    tiny = isinstance(bound, (int, float)) and abs(bound) <= _TINY
    return name in _TESTS and tiny and operand.name not in ops.SUMS


def _is_verdict(node: Node) -> bool:
    if node.name in ops.VERDICTS or node.name == "is_all_true":
        return True
    return not node.floating and node.key is None and any(map(_is_verdict, node.inputs[:1]))
