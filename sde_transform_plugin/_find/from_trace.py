"""Finding the places where a NumPy function may jump, by reading its code.

The drift, or the noise, is called once with symbols in place of numbers. That records a *trace*: a
graph with a node for each scalar operation. A *switch* is an operation at which the function may
jump, such as a comparison or ``floor``. This module finds the switches in the trace, and works out
where each one lies: at a threshold of one coordinate, on a plane, or on a curved surface.
The module ``by_trace`` then measures whether, and by how much, the model jumps at those places.

The trace only has to show the switches, and is never evaluated as a whole. So a continuous
operation that is large, or that the tracer does not know, is recorded as a single ``UNKNOWN`` node.
The cost of tracing therefore hardly grows with the size of the model's arrays.

Input 0 of a trace is the time, and input i + 1 is coordinate i of the state. A node ``varies`` if
it depends on the state.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeGuard, cast

import numpy as np

from .. import _tolerances as tolerances
from .._copying import Behaviour
from .._declarations import Plane, Threshold
from .._model import Field
from .._trace import graph, scalars
from .._trace.arrays import abstractly, traced
from .._trace.graph import UNKNOWN, Graph, Node, Scalar, ancestors
from .._trace.tape import Tape
from .._types import Array, Time
from .algebra import ROUNDINGS, Affine, AffinePieces, has_constant_jumps, is_kink
from .by_value.recognise import shortest_decimal
from .declared import BatchedSurface, Declaration, Thresholds
from .probes import Probes
from .roots import roots_along

_MOST_RUNS = 32
"""The largest number of times that a function is run in order to follow its Python branches."""


class _Curve(NamedTuple):
    """A switch that lies where the nonlinear function ``s`` of the coordinates ``axes`` is 0."""

    s: Node
    axes: frozenset[int]


@dataclass
class TracedSwitches:
    """The places where a traced function may jump, and what else its trace has shown.

    Attributes:
        d: The number of coordinates of the state.
        planes: The switches that are affine in the state, including thresholds. Each is scaled so
            that its largest coefficient is 1. The keys are rounded, so that a plane which the code
            computes in two ways is stored once.
        curves: The switches that are not affine in the state.
        incomplete: Whether the function may also jump at places that are not listed here.
        has_unknown_switches: Whether a nonlinear switch depends on an ``UNKNOWN`` node, so that its
            position cannot be computed. This is one cause of ``incomplete``.
        uses_time: Whether the function reads the time, or was traced only at particular times.
        for_all_times: Whether the time was a symbol, so that the trace holds at every time.
        constant_jumps: Whether each jump has the same size at all states and times.
        operations: The number of operations that were traced.
        skipped_values: The number of entries in the arrays that were too large to trace.
        behaviour: Whether any branch of the function keeps state or draws random numbers.
    """

    d: int
    planes: dict[object, Affine] = field(default_factory=dict)
    curves: list[_Curve] = field(default_factory=list)
    incomplete: bool = False
    has_unknown_switches: bool = False
    uses_time: bool = False
    for_all_times: bool = True
    constant_jumps: bool = False
    operations: int = 0
    skipped_values: int = 0
    behaviour: Behaviour = field(default_factory=Behaviour)

    @property
    def is_continuous(self) -> bool:
        return not (self.planes or self.curves or self.incomplete)

    @property
    def switches_in_large_arrays(self) -> bool:
        """Whether the function seems to have switches in arrays that were too large to trace."""
        return self.has_unknown_switches and self.skipped_values > 0

    @property
    def plane_count(self) -> int:
        """The number of affine switches other than fixed thresholds."""
        return sum(not _is_fixed_threshold(plane) for plane in self.planes.values())

    @property
    def curved_count(self) -> int:
        """The number of curved surfaces.

        A nonlinear switch of one coordinate does not count, because it amounts to thresholds.
        """
        return sum(len(curve.axes) > 1 for curve in self.curves)

    @property
    def curved(self) -> bool:
        return self.curved_count > 0

    def joined(self, other: TracedSwitches, with_curved: bool) -> TracedSwitches:
        """Return these switches together with the switches of another function.

        The other function's curved surfaces are included only if ``with_curved`` is true.
        """
        curves = [curve for curve in other.curves if with_curved or len(curve.axes) == 1]
        return replace(self, planes=other.planes | self.planes, curves=self.curves + curves)

    def declarations(self, probes: Probes, with_curved: bool) -> list[Declaration]:
        """Return the switches in the form in which a user would declare them, for measuring.

        The fixed thresholds come last, in one table. Curved surfaces are included only if
        ``with_curved`` is true.
        """
        flat = [self._declare_plane(plane) for plane in self.planes.values()]
        flat.sort(key=_phase)  # This orders the periodic thresholds by their position.
        curved: list[Declaration] = []
        for curve in self.curves:
            function = _TracedFunction(Tape.of([curve.s]))
            if len(curve.axes) == 1:
                flat += _thresholds_at_roots(function, min(curve.axes), probes)
            elif with_curved:
                curved.append(BatchedSurface(function.of_states))
        fixed = [place for place in flat if _declares_fixed_threshold(place)]
        others = [place for place in flat if not _declares_fixed_threshold(place)]
        table = [Thresholds.of(fixed, probes)] if fixed else []
        return [*others, *curved, *table]

    def _declare_plane(self, plane: Affine) -> Threshold | Plane:
        """Return the declaration of the place where the affine function ``plane`` is 0."""
        place = scalars.subtract(0.0, plane.offset)
        at = _TracedFunction(Tape.of([place])).of_time if isinstance(place, Node) else _tidy(place)
        if len(plane.normal) == 1:
            axis, _ = plane.normal[0]
            return Threshold(at, axis, _tidy(plane.period) if plane.period else plane.period)
        normal = np.zeros(self.d)
        for axis, slope in plane.normal:
            normal[axis] = slope
        return Plane(normal, at)

    def add(self, s: Scalar, pieces: AffinePieces, periodic: bool = False) -> None:
        """Record a switch where ``s`` is 0 or, if ``periodic``, where ``s`` is any integer.

        If ``s`` is piecewise affine, each of its pieces is recorded as a plane.
        """
        if not (isinstance(s, Node) and s.varies):
            return
        planes = pieces.of(s)
        # A declared threshold can have a period, but a plane in several coordinates cannot.
        if planes is None or any(
            len(plane.normal) > 1 and (periodic or plane.period) for plane in planes
        ):
            self._add_curve(s, periodic)
            return
        for plane in planes:
            if plane.normal:
                self._add_plane(plane._replace(period=1.0) if periodic else plane)

    def _add_curve(self, s: Node, periodic: bool) -> None:
        if periodic:  # sin(πs) is 0 exactly where s is an integer.
            s = cast(Node, scalars.FUNCTIONS["sin"](scalars.multiply(math.pi, s)))
        nodes = ancestors([s])
        if any(node.op == UNKNOWN for node in nodes):
            self.incomplete = self.has_unknown_switches = True
        elif all(s is not curve.s for curve in self.curves):
            axes = frozenset(node.args[0] - 1 for node in nodes if node.op == "input")
            self.curves.append(_Curve(s, axes))

    def _add_plane(self, plane: Affine) -> None:
        """Bring a plane into a standard form, and store it unless it is already known."""
        plane = plane.times(1 / max((slope for _, slope in plane.normal), key=abs))
        offset = plane.offset
        offset_key: int | str
        if isinstance(offset, Node):  # The plane moves in time.
            if any(node.op == UNKNOWN for node in ancestors([offset])):
                self.incomplete = True
                return
            offset_key = id(offset)
        elif abs(offset) < tolerances.UNREACHABLE:
            if plane.period:  # Use the repetition that lies between 0 and the period.
                offset = -(-offset % plane.period)
                plane = plane._replace(offset=offset)
            offset_key = f"{offset + 0.0:.14g}"  # Adding 0.0 turns −0.0 into 0.0.
        else:
            return
        normal_key = tuple(f"{axis} {slope:.14g}" for axis, slope in plane.normal)
        self.planes.setdefault((normal_key, offset_key, plane.period), plane)


def trace_switches(
    function: Field, d: int, times: Sequence[float], most_operations: int
) -> TracedSwitches | None:
    """Return the switches of ``function(t, x)``, or None if the function cannot be traced.

    The function is first traced with a symbol for the time. If that fails, it is traced at each of
    the given ``times`` instead.
    """
    try:
        switches = TracedSwitches(d)
        _trace_into(switches, function, None, most_operations)
        return switches
    except graph.TooLargeError:
        return None
    except Exception:  # The user's code may raise any error when it is given a symbol.
        pass
    switches = TracedSwitches(d, uses_time=True, for_all_times=False)
    counts = []  # the total number of places found, after each of the times
    try:
        for t in times:
            _trace_into(switches, function, t, most_operations // 3)
            counts.append(len(switches.planes) + len(switches.curves))
    except Exception:
        return None
    if len(set(counts)) > 2:
        # New places kept appearing as the time changed. That suggests a switch that moves, which a
        # list of fixed places cannot describe.
        return replace(switches, planes={}, curves=[], incomplete=True)
    return switches


def _trace_into(
    switches: TracedSwitches, function: Field, t: float | None, most_operations: int
) -> None:
    """Trace the function once, and add what the trace shows to ``switches``.

    If ``t`` is None, the time is a symbol.
    """
    trace = Graph(most_operations, _MOST_RUNS)
    clock = trace.input(0, varies=False)
    state = traced([[trace.input(1 + axis) for axis in range(switches.d)]])
    with abstractly(trace, switches.d) as skipped, np.errstate(all="ignore"):
        outputs = traced(function(clock if t is None else t, state))
        results = [output for output in outputs.flat if isinstance(output, Node)]
    nodes = ancestors(results)
    switches.uses_time |= any(node is clock for node in nodes)
    switches.skipped_values = skipped.values
    switches.behaviour = switches.behaviour.joined(trace.behaviour)
    switches.operations = trace.operations
    trace.most_operations = math.inf  # The analysis below adds nodes, which must not count.
    _collect_switches(nodes, results, switches)


def _collect_switches(nodes: list[Node], results: list[Node], switches: TracedSwitches) -> None:
    """Walk the trace from the results back to the inputs, and record each switch on the way.

    abs, min and max are continuous and have only a kink. But they can cause a jump when they are
    used in a divisor or an equality, as in x / abs(x) or x == max(x, y). A node that is used in
    such a way is called *sensitive* here, and its kink counts as a switch.
    """
    pieces = AffinePieces()
    reached = {result.index for result in results}
    sensitive: set[int] = set()
    has_sensitive_kinks = False
    for node in reversed(nodes):
        if node.index not in reached or not node.varies:
            continue
        is_sensitive = node.index in sensitive
        if is_sensitive and node.op in ("absolute", "maximum", "minimum", "where"):
            has_sensitive_kinks = True
        _record_switch(node, is_sensitive, switches, pieces)
        arguments = node.args
        if node.op == "where" and not is_sensitive and is_kink(node):
            arguments = arguments[1:]  # This is a max or a min, so its comparison is no switch.
        reached.update(argument.index for argument in arguments if isinstance(argument, Node))
        sensitive.update(argument.index for argument in _sensitive_arguments(node, is_sensitive))

    has_known_switches = not (switches.incomplete or switches.is_continuous)
    if has_known_switches and switches.for_all_times and not has_sensitive_kinks:
        switches.constant_jumps = has_constant_jumps(nodes, results, pieces)


def _record_switch(
    node: Node, is_sensitive: bool, switches: TracedSwitches, pieces: AffinePieces
) -> None:
    """Add to ``switches`` the place where the node's operation may cause a jump, if any."""
    op, args = node.op, node.args
    if op in ("less", "less_equal"):
        switches.add(scalars.subtract(*args), pieces)
    elif op in ROUNDINGS:
        switches.add(scalars.subtract(args[0], ROUNDINGS[op]), pieces, periodic=True)
    elif op == "fmod":
        switches.add(scalars.divide(*args), pieces, periodic=True)
    elif op == "arctan2":  # arctan2 can jump where its first argument changes sign.
        switches.add(args[0], pieces)
    elif op == "copysign" or (op == "absolute" and is_sensitive):
        switches.add(args[-1], pieces)
    elif op in ("maximum", "minimum") and is_sensitive:
        switches.add(scalars.subtract(*args), pieces)
    elif op in ("sqrt", "power", "hypot", UNKNOWN) and is_sensitive:
        # These can hide a kink, as in x / sqrt(x * x), and the trace does not show where.
        switches.incomplete = True


def _sensitive_arguments(node: Node, is_sensitive: bool) -> list[Node]:
    """Return the arguments of ``node`` in which a kink could cause a jump."""
    op, args = node.op, node.args
    arguments = [argument for argument in args if isinstance(argument, Node)]
    if is_sensitive and op in ("multiply", "negative", "absolute", "where", "maximum", "minimum"):
        return arguments
    if op == "equal" and args[0] is not args[1]:
        return arguments
    if op == "divide":
        return [divisor for divisor in args[1:] if isinstance(divisor, Node)]
    if op == "multiply" and any(factor.varies and factor.op == "divide" for factor in arguments):
        # A product with a quotient can jump at a kink of either factor, as abs(x) * (1 / x) does.
        return [factor for factor in arguments if factor.op != UNKNOWN]
    return []


@dataclass(frozen=True, eq=False)
class _TracedFunction:
    """One node of a trace as a function. ``tape`` lists the operations that compute the node."""

    tape: Tape

    def of_time(self, t: Time) -> Array:
        """Return the value of a node that depends on the time alone."""
        return self.tape.evaluate([t], 1)[0, 0]

    def of_states(self, t: Time, x: Array) -> Array:
        """Return the node's values, (n,), at the states ``x``, (n, d)."""
        return self.tape.evaluate([t, *x.T], len(x))[0]


def _thresholds_at_roots(function: _TracedFunction, axis: int, probes: Probes) -> list[Threshold]:
    """Return a threshold at each root of a function that depends only on coordinate ``axis``.

    If the roots repeat, the result has a periodic threshold for each root of one period.
    """

    def along_axis(x: np.ndarray) -> np.ndarray:
        probes.budget.spend(1, 0)
        # The function reads only input axis + 1, so the inputs before it can hold anything.
        inputs = [x.ravel()] * (axis + 2)
        return function.tape.evaluate(inputs, x.size)[0].reshape(x.shape)

    roots, _, cycle = roots_along(along_axis, axis, probes)
    if cycle is None:
        return [Threshold(_tidy(root), axis) for root in roots]
    indices, roots_per_period = cycle
    period = _tidy(roots[indices[0] + roots_per_period] - roots[indices[0]])
    return [Threshold(_tidy(roots[index]), axis, period) for index in indices]


def _tidy(value: float) -> float:
    """Remove a rounding error from a number: 0.30000000000000004 becomes 0.3."""
    return shortest_decimal(value, 2**-51 * abs(value))


def _is_fixed_threshold(plane: Affine) -> bool:
    return len(plane.normal) == 1 and not plane.period and not isinstance(plane.offset, Node)


def _phase(place: Threshold | Plane) -> float:
    """Return the position of a periodic threshold that does not move, and otherwise 0."""
    if isinstance(place, Threshold) and place.period and isinstance(place.at, float):
        return place.at
    return 0.0


def _declares_fixed_threshold(place: object) -> TypeGuard[Threshold]:
    return isinstance(place, Threshold) and not place.period and not callable(place.at)
