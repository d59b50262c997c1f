"""A small builder for LLVM IR (LLVM's textual assembly language).

A :class:`Value` stands for a value in the generated code. Applying a Python operator or a NumPy
function to it appends an instruction to its :class:`Function`. So a formula that is written once
can either compute on NumPy arrays or generate code.

A value's *kind* is its LLVM element type. A *wide* value is a SIMD vector, whose elements are
called *lanes*. Each lane usually belongs to one simulated path.
"""

from __future__ import annotations

import contextlib
import itertools
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._trace.primitives import MATH_NAMES, PRIMITIVES

WIDTH = 8
"""The number of lanes in a vector. LLVM splits a vector if the registers are narrower."""
FLOAT, INTEGER, TRUTH, POINTER = "double", "i64", "i1", "ptr"
SINGLE = "float"
"""The kind of a float32, which is only loaded, stored and converted."""

# The LLVM instruction for each operation on integers. Those for floats are in PRIMITIVES.
_ON_INTEGERS = {"add": "add", "subtract": "sub", "multiply": "mul", "remainder": "srem"}
_ON_INTEGERS |= {"less": "icmp slt", "less_equal": "icmp sle", "equal": "icmp eq"}
_ON_INTEGERS |= {"and": "and", "or": "or", "xor": "xor", "lshift": "shl", "rshift": "ashr"}
_ON_INTEGERS |= {"floor_divide": "sdiv"}  # Correct only for non-negative numbers.
# The operation for each of Python's binary operators, such as "sub" for __sub__.
_OPERATORS = {"add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide"}
_OPERATORS |= {"mod": "remainder", "floordiv": "floor_divide"}
_OPERATORS |= {x: x for x in ("and", "or", "xor", "lshift", "rshift")}


class Module:
    """An LLVM module: functions, and declarations of the external functions that they call."""

    def __init__(self) -> None:
        self.functions: list[Function] = []
        self.declarations: dict[str, str] = {}

    def function(self, name: str, *kinds: str, width: int = WIDTH) -> Function:
        """Add and return an empty function whose scalar arguments have these ``kinds``."""
        self.functions.append(Function(self, name, kinds, width))
        return self.functions[-1]

    def __str__(self) -> str:
        return "\n".join([*self.declarations.values(), *map(str, self.functions)])


class Function:
    """An LLVM function without a return value, which is built one instruction at a time."""

    def __init__(self, module: Module, name: str, kinds: Sequence[str], width: int) -> None:
        self.module = module
        self.name = name
        self.width = width
        self.lines = ["start:"]
        self.arguments = [Value(self, kind, False, f"%a{n}") for n, kind in enumerate(kinds)]
        self._block = "start"
        self._numbers = itertools.count()

    def __str__(self) -> str:
        arguments = ", ".join(map(str, self.arguments))
        head = f'define void @{self.name}({arguments}) nounwind "min-legal-vector-width"="512" {{'
        return "\n".join([head, *self.lines, "ret void", "}"])

    def emit(self, kind: str, wide: bool, text: str) -> Value:
        """Append the instruction ``text``, and return its result."""
        value = Value(self, kind, wide, f"%v{next(self._numbers)}")
        self.lines.append(f"{value.name} = {text}")
        return value

    def value(self, x: object, kind: str, wide: bool = False) -> Value:
        """Convert a number or a value to this ``kind``, and broadcast it to all lanes
        if ``wide``."""
        if not isinstance(x, Value):
            number: Any = x
            bits = f"0x{struct.pack('>d', number).hex()}" if kind == FLOAT else str(int(number))
            return Value(self, kind, wide, f"splat ({kind} {bits})" if wide else bits)
        x = x.astype(kind)
        if x.wide or not wide:
            return x
        vector = self.typed(kind, True)
        first = self.emit(kind, True, f"insertelement {vector} poison, {x}, i32 0")
        mask = f"<{self.width} x i32> zeroinitializer"
        return self.emit(kind, True, f"shufflevector {first}, {vector} poison, {mask}")

    def lane_numbers(self) -> Value:
        """Return the constant vector 0, 1, 2, …"""
        numbers = ", ".join(f"{INTEGER} {n}" for n in range(self.width))
        return Value(self, INTEGER, True, f"<{numbers}>")

    def call(self, callee: Function | Value, *args: Value | int) -> None:
        """Emit a call of a function of this module, or a call through a function pointer."""
        name = callee.name if isinstance(callee, Value) else f"@{callee.name}"
        values = (x if isinstance(x, Value) else self.value(x, INTEGER) for x in args)
        self.lines.append(f"call void {name}({', '.join(map(str, values))})")

    def foreign(self, name: str, args: Sequence[Value]) -> Value:
        """Emit a call of an LLVM intrinsic or of a C library function, on floats.

        A C function takes only scalars, so for vectors it is called once for each lane.
        """
        first = args[0]
        if first.wide and not name.startswith("llvm."):
            return self.each_lane(lambda *lane: self.foreign(name, lane), args)
        if name.startswith("llvm."):
            name += f".v{self.width}f64" if first.wide else ".f64"
        types = ", ".join(x.type for x in args)
        self.module.declarations[name] = f"declare {first.type} @{name}({types})"
        return self.emit(
            FLOAT, first.wide, f"call {first.type} @{name}({', '.join(map(str, args))})"
        )

    def each_lane(self, function: Callable[..., Value], args: Sequence[Value]) -> Value:
        """Apply a scalar ``function`` to each lane of the ``args``, and return a float vector."""
        result = Value(self, FLOAT, True, "poison")
        for n in range(self.width):
            lane = function(*(x.lane(n) for x in args))
            result = self.emit(FLOAT, True, f"insertelement {result}, {lane}, i32 {n}")
        return result

    def variable(self, first: Value) -> Value:
        """Return a pointer to a new stack variable, whose initial value is ``first``."""
        pointer = Value(self, POINTER, False, f"%v{next(self._numbers)}")
        self.lines.insert(1, f"{pointer.name} = alloca {first.type}")
        pointer.store(first)
        return pointer

    @contextlib.contextmanager
    def when(self, test: Value, is_rare: bool = False) -> Iterator[None]:
        """Emit an ``if``: the code emitted inside the ``with`` block runs only if
        ``test`` holds."""
        n = next(self._numbers)
        weights = ', !prof !{!"branch_weights", i32 1, i32 100000}' if is_rare else ""
        self._end_block(f"br {test}, label %then{n}, label %after{n}{weights}", f"then{n}")
        yield
        self._end_block(f"br label %after{n}", f"after{n}")

    def loop(
        self,
        start: Value | int,
        stop: Value | int,
        step: int = 1,
        carried: list[Value] | None = None,
        only_while: Callable[[Value], Value] | None = None,
    ) -> Iterator[Value]:
        """Emit a loop over ``range(start, stop, step)``, used as ``for i in f.loop(...)``.

        The Python loop body runs once, to emit the body of the generated loop.

        Args:
            stop: The bound. If it is a :meth:`variable`, the body may store a new bound in it.
            carried: A list of values that are passed from one iteration to the next. The body
                replaces its entries, and after the loop the list holds the final values.
            only_while: A test of the index. The loop ends early as soon as the test is false.
        """
        n = next(self._numbers)
        entry_block = self._block
        values = [] if carried is None else carried
        initial_values = [self.value(start, INTEGER), *values]
        self._end_block(f"br label %head{n}", f"head{n}")
        # The phi instructions need values from the end of the body, so they are completed later.
        first_phi_line = len(self.lines)
        phis = [self.emit(x.kind, x.wide, "") for x in initial_values]
        stop = stop.load(INTEGER) if isinstance(stop, Value) and stop.kind == POINTER else stop
        self._end_block(f"br {phis[0] < stop}, label %body{n}, label %after{n}", f"body{n}")
        if only_while is not None:
            self._end_block(
                f"br {only_while(phis[0])}, label %taken{n}, label %after{n}", f"taken{n}"
            )
        values[:] = phis[1:]
        yield phis[0]
        next_values = [phis[0] + step, *values]
        for phi, initial, following in zip(phis, initial_values, next_values, strict=True):
            sources = f"[{initial.name}, %{entry_block}], [{following.name}, %{self._block}]"
            line = self.lines.index(f"{phi.name} = ", first_phi_line)
            self.lines[line] += f"phi {initial.type} {sources}"
        self._end_block(f"br label %head{n}", f"after{n}")
        values[:] = phis[1:]

    def _end_block(self, branch: str, block: str) -> None:
        """End the current basic block with the instruction ``branch``, and start ``block``."""
        self.lines += [branch, f"{block}:"]
        self._block = block

    def typed(self, kind: str, wide: bool) -> str:
        """Return the LLVM type of a scalar or a vector of this kind."""
        return f"<{self.width} x {kind}>" if wide else kind


class Value:
    """A scalar, a vector (if ``wide``) or a pointer in the generated code.

    Adding n to a pointer advances it by n words of 8 bytes.
    """

    __slots__ = ("function", "kind", "name", "wide")

    def __init__(self, function: Function, kind: str, wide: bool, name: str) -> None:
        self.function = function
        self.kind = kind
        self.wide = wide
        self.name = name

    @property
    def type(self) -> str:
        return self.function.typed(self.kind, self.wide)

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def astype(self, kind: object) -> Value:
        """Convert the value to another kind, which may also be given as a NumPy dtype."""
        if not isinstance(kind, str):
            kind = FLOAT if np.dtype(kind).kind == "f" else INTEGER  # type: ignore[call-overload]
        if kind == self.kind:
            return self
        if SINGLE in (kind, self.kind):
            return self._cast("fptrunc" if kind == SINGLE else "fpext", kind)
        signed = "sitofp" if kind == FLOAT else "fptosi"
        unsigned = "uitofp" if kind == FLOAT else "zext"
        return self._cast(unsigned if self.kind == TRUTH else signed, kind)

    def view(self, dtype: object) -> Value:
        """Reinterpret the bits as float64 or int64, as NumPy's ``view`` does."""
        return self._cast("bitcast", FLOAT if dtype is np.float64 else INTEGER)

    def _cast(self, instruction: str, kind: str) -> Value:
        target = self.function.typed(kind, self.wide)
        return self.function.emit(kind, self.wide, f"{instruction} {self} to {target}")

    def as_bits(self) -> Value:
        """Pack a vector of booleans into one integer, which is nonzero if any lane is true."""
        bits = self.function.emit(
            f"i{self.function.width}", False, f"bitcast {self} to i{self.function.width}"
        )
        return self.function.emit(INTEGER, False, f"zext {bits} to {INTEGER}")

    def lane(self, n: int) -> Value:
        return self.function.emit(self.kind, False, f"extractelement {self}, i32 {n}")

    def plus_bytes(self, count: Value) -> Value:
        return self.function.emit(POINTER, False, f"getelementptr i8, {self}, {count}")

    def load(self, kind: str = FLOAT, wide: bool = False) -> Value:
        return self.function.emit(
            kind, wide, f"load {self.function.typed(kind, wide)}, {self}, align 1"
        )

    def store(self, value: Value) -> None:
        self.function.lines.append(f"store {value}, {self}, align 1")

    def copy_from(self, source: Value, words: Value) -> None:
        name = "llvm.memcpy.p0.p0.i64"
        self.function.module.declarations[name] = f"declare void @{name}(ptr, ptr, i64, i1)"
        self.function.lines.append(f"call void @{name}({self}, {source}, {words * 8}, i1 0)")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: object) -> Value:
        return operate(ufunc.__name__, *args)

    def __array_function__(self, function: object, types: object, args: Any, _: object) -> Value:
        return operate("where", *args) if function is np.where else NotImplemented

    def __neg__(self) -> Value:
        return operate("negative", self)

    def __abs__(self) -> Value:
        return operate("absolute", self)

    def __invert__(self) -> Value:
        return operate("xor", self, -1)

    def __lt__(self, other: object) -> Value:
        return operate("less", self, other)

    def __le__(self, other: object) -> Value:
        return operate("less_equal", self, other)

    def __gt__(self, other: object) -> Value:
        return operate("less", other, self)

    def __ge__(self, other: object) -> Value:
        return operate("less_equal", other, self)

    def __eq__(self, other: object) -> Value:  # type: ignore[override]
        return operate("equal", self, other)

    def __ne__(self, other: object) -> Value:  # type: ignore[override]
        return ~operate("equal", self, other)

    if TYPE_CHECKING:  # These operators are attached by the loop after the class.

        def __add__(self, other: object) -> Value: ...

        __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __mod__ = __add__
        __floordiv__ = __and__ = __or__ = __xor__ = __lshift__ = __rshift__ = __add__


for _name, _op in _OPERATORS.items():
    setattr(Value, f"__{_name}__", lambda self, other, op=_op: operate(op, self, other))
    setattr(Value, f"__r{_name}__", lambda self, other, op=_op: operate(op, other, self))


def operate(op: str, *args: Any) -> Value:
    """Emit the operation ``op`` on values and Python numbers, with NumPy's type promotion."""
    values = [x for x in args if isinstance(x, Value)]
    function = values[0].function
    wide = any(x.wide for x in values)
    if values[0].kind == POINTER:  # The only operation on a pointer is adding an offset.
        words = function.value(args[1], INTEGER)
        return function.emit(POINTER, False, f"getelementptr double, {args[0]}, {words}")
    if op == "logical_not":
        return ~values[0]
    if op == "where":
        test = function.value(args[0], TRUTH, wide)
        kind = _common_kind(args[1:])
        yes, no = (function.value(x, kind, wide) for x in args[1:])
        return function.emit(kind, wide, f"select {test}, {yes}, {no}")
    kind = _common_kind(args)
    first, *others = (function.value(x, kind, wide) for x in args)
    code = PRIMITIVES[op].llvm if kind == FLOAT or op not in _ON_INTEGERS else _ON_INTEGERS[op]
    if not code or code.startswith("llvm."):
        return function.foreign(code or MATH_NAMES.get(op, op), [first, *others])
    operands = ", ".join([str(first), *(x.name for x in others)])
    return function.emit(TRUTH if "cmp" in code else kind, wide, f"{code} {operands}")


def _common_kind(operands: Sequence[object]) -> str:
    """Return the kind to which the operands are promoted. Python integers adapt to the others."""
    kinds = {x.kind for x in operands if isinstance(x, Value)}
    if FLOAT in kinds or any(isinstance(x, float) for x in operands):
        return FLOAT
    return TRUTH if kinds == {TRUTH} else INTEGER


def select(test: Value, yes: object, no: object) -> Value:
    return operate("where", test, yes, no)
