"""Record one call of a torch drift as a graph of the operations that it performs.

This is the first step in finding a model's jumps. The graph shows each *switch*, which is a
comparison, sign or similar operation at which the model may jump, and whether the switch depends on
the state, the time or a trained tensor (one that requires a gradient). ``reading`` then works out
from the graph which switches can affect the result.

An operation with only a *kink*, such as ``abs`` or ``relu``, is continuous by itself, but can cause
a jump when its result is divided by or compared, as in ``y / abs(y)`` or ``relu(y) > 0``. The
recording therefore also notes the values that are used in those ways.

Switches and Python branches are identified by a ``Key``, which stays the same from call to call.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._compile import uncompiled
from .._model.graph import Arguments, Function, Keywords, tensors_in
from . import operations as ops
from .forms import FLAT, KINKS, SWITCHES, Form, Order, form_of
from .mode import KeyedMode
from .nodes import Node, ancestors
from .operations import Key

_SIGN_TESTS = ("gt", "ge", "lt", "le", "greater", "less", "sign", "sgn")
"""The operations that test on which side of a bound a value lies."""
_KINKS_WITH_FLAT_PART = KINKS.keys() - {"abs", "absolute", "leaky_relu", "prelu", "sort", "topk"}
"""The kinks whose result can be constant over a whole region, as ``relu(y)`` is for y < 0."""
_LARGEST_GUARD_BOUND = 1e-5
"""A comparison with a constant up to this size may be a guard against a singularity."""
_MULTIPLICATIONS_PER_VALUE = 24
"""In the estimate of a call's cost, this many multiplications within a matrix product count as much
as writing one tensor entry."""


@dataclass(eq=False)
class _TrackedTensor:
    """Links a tensor to the node of its current value, which an in-place write replaces.

    Attributes:
        base: If the tensor is a view, the tracked tensor whose memory it shares.
    """

    tensor: weakref.ref[Tensor]
    node: Node
    base: _TrackedTensor | None = None


class Place(NamedTuple):
    """Describes one switching operation of a recorded call.

    Attributes:
        description: The operation and its source line for messages, such as "sign in model.py:12".
        switch_count: The number of its switches, over the whole batch.
        is_guard: Whether it looks like a guard against a singularity, as ``r > 1e-9`` does.
        answers: The truth value taken by each earlier Python branch on the state.
    """

    description: str
    switch_count: int
    is_guard: bool
    answers: dict[Key, bool]


@dataclass
class RecordedCall:
    """The graph of one call. It keeps none of the call's intermediate tensors alive.

    Attributes:
        t: The time at which the drift was called.
        rows: The batch size of the call.
        nodes: All nodes, in the order of their creation. The first two are the time and the state.
        drift, noise: The nodes of the results μ and σ.
        places: A description of each switching operation.
        decisions: For each Python branch on the state, the node of its condition.
        answers: For each of those branches, the truth value that it took.
        hidden: The nodes of tensors that were computed by code that cannot be recorded, such as
            TorchScript or vmap.
        outside: The tensors that the call used but did not create, such as parameters, by id.
        kink_sensitive: The values in which a kink can cause a jump: divisors, operands of an
            equality test, and results of ``relu`` or the like whose sign is tested.
        divisors: The values by which the call divided.
        quotients: The pair (dividend, divisor) of each division of two tensors.
        operations, values: The numbers of operations run and of tensor entries written, which
            together estimate the cost of the call.
        checkpointed: Whether a switch ran inside ``torch.utils.checkpoint``.
        mapped: Whether the call used a ``torch.func`` transform, such as vmap.
    """

    t: float
    rows: int
    nodes: list[Node]
    drift: list[Node] = field(default_factory=list)
    noise: list[Node] = field(default_factory=list)
    places: dict[Key, Place] = field(default_factory=dict)
    decisions: dict[Key, Node] = field(default_factory=dict)
    answers: dict[Key, bool] = field(default_factory=dict)
    hidden: list[Node] = field(default_factory=list)
    outside: dict[int, Tensor] = field(default_factory=dict)
    kink_sensitive: list[Node] = field(default_factory=list)
    divisors: list[Node] = field(default_factory=list)
    quotients: list[tuple[Node, Node]] = field(default_factory=list)
    operations: int = 0
    values: float = 0.0
    checkpointed: bool = False
    mapped: bool = False


def record_call(
    drift: Callable[[Tensor, Tensor], Any],
    t: Tensor,
    y: Tensor,
    forced: Mapping[Key, bool] | None = None,
) -> RecordedCall:
    """Call ``drift(t, y)`` once, and return the graph of that call.

    Args:
        drift: Returns either μ or the pair (μ, σ).
        y: The states, of shape (batch, d).
        forced: Truth values that these Python branches must take, whatever their conditions give.
    """
    recording = _Recording(t, y, forced)
    with uncompiled(), recording:
        results = list(tensors_in(drift(t, y)))
    call = recording.call
    call.drift, *noise_nodes = (recording.nodes_of(result) for result in results)
    call.noise = [node for nodes in noise_nodes for node in nodes]
    # `finish` tells temporary tensors from lasting ones by whether they have been freed.
    del results
    recording.finish()
    return call


class _Recording(KeyedMode):
    """A torch function mode that adds each operation to ``call`` as the drift performs it."""

    def __init__(self, t: Tensor, y: Tensor, forced: Mapping[Key, bool] | None) -> None:
        super().__init__(forced)
        time_node = Node("time", [], depends_on_time=True)
        state_node = Node("state", [], state=True, varies=True)
        self._nodes = [time_node, state_node]
        self.call = RecordedCall(float(t), len(y), self._nodes)
        self._tracked = {
            id(t): _TrackedTensor(weakref.ref(t), time_node),
            id(y): _TrackedTensor(weakref.ref(y), state_node),
        }
        # Each tensor that no recorded operation created, with its node and the node's position.
        self._unknown_origin: list[tuple[weakref.ref[Tensor], Node, int]] = []
        self._had_hooks_at_start = _has_saved_tensor_hooks()

    def perform(
        self, name: str, writes: bool, func: Function, args: Arguments, kwargs: Keywords
    ) -> Any:
        """Run one operation, add it to the graph, and return its result."""
        operands = _value_operands(name, args, kwargs)
        inputs = [node for tensor in operands for node in self.nodes_of(tensor)]
        name, key, form = self._identify_switch(name, func, args, kwargs, operands)
        self._note_kink_sensitive(name, args)

        result = func(*args, **kwargs)

        outputs = [args[0]] if writes else list(tensors_in(result))
        name = _equivalent_name(name, args, operands, outputs)
        for tensor in outputs:
            node = Node(name, inputs, key, tensor.is_floating_point())
            self._nodes.append(node)
            self._assign(tensor, node, operands[0] if operands else None, writes)
        if inputs and not outputs:
            self._add_python_result(name, inputs, result)
        if key:
            switch_count = form.pairs if isinstance(form, Order) else outputs[0].numel()
            self._add_place(key, switch_count, _is_guard(name, args, inputs[0]))
        self._add_cost(name, operands, outputs)
        return result

    def nodes_of(self, tensor: Tensor) -> list[Node]:
        """Return the tensor's node and, for a view, also the current node of its base tensor."""
        tracked = self._track(tensor)
        return [tracked.node] if tracked.base is None else [tracked.node, tracked.base.node]

    def _track(self, tensor: Tensor) -> _TrackedTensor:
        """Look a tensor up, and give it a node without inputs if it has not appeared before."""
        tracked = self._tracked.get(id(tensor))
        # Python reuses the ids of freed objects, so the id alone does not identify the tensor.
        if tracked is None or tracked.tensor() is not tensor:
            node = Node("outside", [], trained=tensor.requires_grad)
            tracked = self._tracked[id(tensor)] = _TrackedTensor(weakref.ref(tensor), node)
            self.call.mapped |= _is_inside_torch_func(tensor)
            self._unknown_origin.append((tracked.tensor, node, len(self._nodes)))
            self._nodes.append(node)
        return tracked

    def _identify_switch(
        self, name: str, func: Function, args: Arguments, kwargs: Keywords, operands: list[Tensor]
    ) -> tuple[str, Key | None, Form | None]:
        """Return the name under which to record an operation, its key and its form.

        The form (see ``forms``) gives the function whose zeros are the switches. The key and the
        form are None unless the operation is a switch for which that function is known.
        """
        if name not in SWITCHES:
            return name, None, None
        key = self.key(name)
        if not any(tensor.is_floating_point() for tensor in operands):
            # An operation on integers or masks adds no jump. The sign of a complex number can jump,
            # and is recorded as its angle.
            is_complex_sign = name == "sgn" and operands[0].is_complex()
            return "angle" if is_complex_sign else name, None, None
        form = form_of(name, func, args, kwargs)
        if form is None:
            # The switches of this operation cannot be located. Record it under a name for which
            # `reading` already assumes that: "median" for kinks, and "foreign" for jumps.
            return "median" if name in KINKS else "foreign", None, None
        return name, key, form

    def _note_kink_sensitive(self, name: str, args: Arguments) -> None:
        """Note the operands of this operation in which a kink could cause a jump."""
        for operand in _divisors_or_equated(name, args):
            if isinstance(operand, Tensor) and operand.is_floating_point():
                nodes = self.nodes_of(operand)
                self.call.kink_sensitive += nodes
                if name not in ops.EQUALITIES:
                    self.call.divisors += nodes
        if name in ops.DIVISIONS and len(args) > 1 and all(map(torch.is_tensor, args[:2])):
            self.call.quotients.append((self._track(args[0]).node, self._track(args[1]).node))
        if name in _SIGN_TESTS:
            # For example, relu(y) > 0 switches exactly at the kink of the relu.
            tested = (self._track(tensor).node for tensor in tensors_in(args))
            sources = ancestors(tested, through=ops.ELEMENTWISE)
            self.call.kink_sensitive += [
                node for node in sources if node.name in _KINKS_WITH_FLAT_PART
            ]

    def _assign(
        self, tensor: Tensor, node: Node, first_operand: Tensor | None, writes: bool
    ) -> None:
        """Make ``node`` the current value of ``tensor``, which is an output of an operation."""
        tracked = self._tracked.get(id(tensor))
        if tracked is not None and tracked.tensor() is tensor:
            tracked.node = node
            if writes and tracked.base is not None:
                # Writing to a view also changes its base tensor.
                tracked.base.node = Node("setitem", [tracked.base.node, node])
                self._nodes.append(tracked.base.node)
            return
        base = None
        if first_operand is not None and node.name in ops.VIEWS:
            viewed = self._track(first_operand)
            base = viewed.base or viewed
        self._tracked[id(tensor)] = _TrackedTensor(weakref.ref(tensor), node, base)

    def _add_python_result(self, name: str, inputs: list[Node], result: Any) -> None:
        """Add an operation that returns no tensor, such as ``item()`` or the test of an ``if``."""
        node = Node(name, inputs, floating=False)
        self._nodes.append(node)
        if self.branch is not None:
            self.call.decisions[self.branch] = node
            self.call.answers[self.branch] = self.forced.get(self.branch, result)

    def _add_place(self, key: Key, switch_count: int, is_guard: bool) -> None:
        """Describe the switching operation that has just run."""
        # A checkpoint shows itself by installing hooks for the tensors that autograd saves.
        self.call.checkpointed |= not self._had_hooks_at_start and _has_saved_tensor_hooks()
        description = f"{key.operation} in {Path(key.file).name}:{self.line}"
        if key.repeat > 1:
            description += f" (no. {key.repeat})"
        self.call.places[key] = Place(description, switch_count, is_guard, dict(self.call.answers))

    def _add_cost(self, name: str, operands: list[Tensor], outputs: list[Tensor]) -> None:
        """Add an operation to the estimate of the call's cost."""
        call = self.call
        if outputs:
            call.operations += 1
        if name in ops.DERIVATIVES:
            # A backward pass is taken to cost as much as everything before it.
            call.operations *= 2
            call.values *= 2
        elif outputs and name not in ops.VIEWS:
            values = max(tensor.numel() for tensor in (*outputs, *operands[:1]))
            if name in ops.MATRIX_PRODUCTS and len(operands) > 1 and operands[1].ndim:
                inner_size = operands[1][0].numel() if "conv" in name else operands[0].shape[-1]
                values += outputs[0].numel() * inner_size // _MULTIPLICATIONS_PER_VALUE
            call.values += values

    def finish(self) -> None:
        """Complete the graph, once the drift has returned and its results have been freed."""
        self._classify_unknown_tensors()
        self._propagate_dependencies()
        self._keep_only_branches_on_state()

    def _classify_unknown_tensors(self) -> None:
        """Sort the tensors that no recorded operation created into ``outside`` and ``hidden``.

        A tensor that is still alive belongs to the model, as a parameter does. A tensor that has
        been freed was a temporary result of code that cannot be recorded, such as TorchScript or
        vmap. Its inputs are unknown, so it is taken to depend on every earlier node.
        """
        hidden = self.call.hidden
        for reference, node, position in self._unknown_origin:
            if (tensor := reference()) is not None:
                self.call.outside[id(tensor)] = tensor
            else:
                # The previous hidden node already depends on all the nodes before it.
                start = self._nodes.index(hidden[-1]) if hidden else 0
                node.inputs = self._nodes[start:position]
                hidden.append(node)

    def _propagate_dependencies(self) -> None:
        """Work out what each node depends on, from its inputs. See ``Node`` for the fields."""
        for node in self._nodes[2:]:
            node.state = any(source.state for source in node.inputs)
            node.depends_on_time = any(source.depends_on_time for source in node.inputs)
            node.trained |= node.floating and any(source.trained for source in node.inputs)
            can_vary = node.floating and node.name not in FLAT
            node.varies = can_vary and any(source.varies for source in node.inputs)
            if node.state and not node.varies:
                own_key = frozenset({node.key} if node.key else ())
                node.determined_by = own_key.union(
                    *(source.determined_by for source in node.inputs)
                )

    def _keep_only_branches_on_state(self) -> None:
        """Forget the other branches, such as ``if t > 1``, so that later calls never force them."""
        call = self.call
        call.decisions = {key: node for key, node in call.decisions.items() if node.state}
        for answers in (call.answers, *(place.answers for place in call.places.values())):
            for key in answers.keys() - call.decisions.keys():
                del answers[key]


def _value_operands(name: str, args: Arguments, kwargs: Keywords) -> list[Tensor]:
    """Return the tensor arguments whose values affect the operation's result."""
    if ops.is_query(name):
        return []
    tensors = list(tensors_in((args, kwargs)))
    if name in ("view_as", "expand_as", "reshape_as", "type_as", "to"):
        return tensors[:1]  # A second tensor only supplies a shape, dtype or device.
    if name in ("eq", "ne") and len(tensors) > 1 and tensors[0] is tensors[-1]:
        return []  # Comparing a tensor with itself only tests for NaN.
    return tensors


def _divisors_or_equated(name: str, args: Arguments) -> Arguments:
    """Return the arguments that the operation divides by or tests for equality."""
    is_negative_power = name == "pow" and isinstance(args[-1], (int, float)) and args[-1] < 0
    if is_negative_power or name in ops.INVERSES:
        return args[:1]
    if name in ops.EQUALITIES:
        return args[:2]
    if name in ops.DIVISIONS:
        return args[1:2]
    return ()


def _equivalent_name(
    name: str, args: Arguments, operands: list[Tensor], outputs: list[Tensor]
) -> str:
    """Return the name of a simpler operation that has the same effect on continuity, or ``name``.

    A fractional power is recorded as a square root, and a sum or mean over one entry as a copy.
    """
    if name == "pow" and isinstance(args[-1], float) and not args[-1].is_integer():
        return "sqrt" if args[-1] > 0 else "rsqrt"
    if name in ("sum", "mean") and outputs[0].numel() == operands[0].numel():
        return "clone"
    return name


def _has_saved_tensor_hooks() -> bool:
    """Return whether saved-tensor hooks are active. Torch refuses to disable them if they are."""
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks("A switch is being recorded."):
            return False
    except RuntimeError:
        return True


def _is_inside_torch_func(tensor: Tensor) -> bool:
    """Return whether ``torch.func`` has wrapped the tensor, which then has no accessible
    storage."""
    try:
        return tensor.layout == torch.strided and tensor.untyped_storage() is None
    except (NotImplementedError, RuntimeError):
        return True


def _is_guard(name: str, args: Arguments, operand: Node) -> bool:
    """Return whether the operation looks like a guard against a singularity, as in ``r > 1e-9``.

    That is a sign test against zero or a tiny constant. A test of a sum or difference, such as ``y
    - b > 0``, does not count, because it is a usual way to write a threshold.
    """
    bound = args[1] if len(args) > 1 else 0
    is_tiny = isinstance(bound, (int, float)) and abs(bound) <= _LARGEST_GUARD_BOUND
    return name in _SIGN_TESTS and is_tiny and operand.name not in ops.SUMS
