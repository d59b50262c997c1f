"""Making a torch program fit for tracing: its tensors become symbols, and its functions take them.

What a model works out from its parameters alone need not be traced. Where that is large, or has no
compiled form, torch does it once a call, and the result is an input of the kernel too.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from sde_transform_plugin._interface import PACKAGES, PATH, Model, Namespace, Reader, to_numpy
from sde_transform_plugin._trace import (
    LONGEST_SELECTED,
    Address,
    Graph,
    Node,
    Rebinder,
    TabulatingCopier,
    UntraceableError,
    bare,
    cut_off,
    first_node,
    is_active,
    is_symbolic,
    kind_of,
    merged,
    multiply,
    no_form,
    traced,
)

from .._model.graph import Arguments, Function, Keywords, swapped, tensors_in
from .._model.state import ModelCopier, called_through
from .._switches.operations import ESCAPES, is_query, operation
from .inputs import Call, Slot, TableMaker, TorchFingerprint, plain_entries
from .symbols import Symbols, address

_MOST_TRACED = 64
"""Work on parameters alone is left to torch if it has more entries than this that are not 0."""


_SIZED = {
    "full",
    "new_full",
    "view",
    "reshape",
    "expand",
    "repeat",
    "zeros",
    "ones",
    "new_zeros",
    "new_ones",
}


def _filled(function: Function) -> Function:
    """A stand-in for ``full`` or ``full_like``, whose value may be a symbol."""

    def stand_in(pattern: object, fill_value: object, **options: object) -> object:
        is_symbol = isinstance(fill_value, Node)
        return function(
            pattern, torch.as_tensor(fill_value) if is_symbol else fill_value, **options
        )

    return stand_in


_BY_NAME = {
    "from_numpy": torch.as_tensor,
    "full": _filled(torch.full),
    "full_like": _filled(torch.full_like),
}
_STAND_INS = {id(getattr(torch, name)): each for name, each in _BY_NAME.items()}
_STAND_INS |= {id(torch): Namespace(torch, _BY_NAME.get)}  # type: ignore[dict-item]
"""For torch's functions that refuse a symbol before any mode gets to see the call."""
_FROM_DATA = (torch.tensor, torch.as_tensor, Tensor.new_tensor)


def _holds_symbols(value: object) -> bool:
    """Whether it is a symbol, or an array or a list with some; as opposed to a tensor."""
    if isinstance(value, list):
        return any(map(_holds_symbols, value))
    return isinstance(value, Node) or (isinstance(value, np.ndarray) and is_symbolic(value))


def _with_one_row(sizes: Any, rows: int) -> Any:
    """A model may have its batch size written into it."""
    if type(sizes) in (tuple, list):
        return type(sizes)(_with_one_row(each, rows) for each in sizes)
    return 1 if type(sizes) is int and sizes == rows else sizes


class _Rebinder(Rebinder, ModelCopier):
    """For models that hand the time to ``int``, ``float`` or ``math``."""


class _TabulatingRebinder(TabulatingCopier, _Rebinder):
    """For models that hand the time to code that cannot be traced, such as SciPy's."""


class _Shared(NamedTuple):
    """A tensor that is made of the roots alone, for as long as nothing writes into it."""

    tensor: Tensor
    slot: int
    version: int


class Tracer(Reader):
    def __init__(
        self,
        graph: Graph,
        found: TorchFingerprint,
        start: Tensor,
        differentiates: bool,
        rebinds: bool,
    ) -> None:
        self.graph, self.found, self.start = graph, found, start.detach()
        self.differentiates, self.rebinds = differentiates, rebinds
        self.symbols, self.recipe = Symbols(differentiates), TableMaker(len(found.roots))
        self.shared: dict[int, _Shared] = {}
        self._slots = {id(root): n for n, root in enumerate(found.roots)}
        self._stand_ins: dict[int, Tensor] = {}
        self._made: dict[object, int] = {}
        self._symbols_of: dict[int, np.ndarray] = {}
        self._sizes = [0, 0]

    def tables(self) -> TableMaker:
        return self.recipe

    def __call__(self, part: Any) -> Any:
        if isinstance(part, Tensor):
            if id(part) not in self._slots:
                return to_numpy(part)
            values = self.symbols.read(self.stand_in(part))
            return (
                values if first_node(values) is not None else np.array(bare(values).tolist(), float)
            )
        if isinstance(part, Model):
            names = ("coefficients", "drift", "diffusion")
            return replace(part, **{name: self._lifted(getattr(part, name)) for name in names})  # type: ignore[arg-type]
        return self._lifted(part) if callable(part) else part

    def stand_in(self, tensor: Tensor) -> Tensor:
        """For a root, a tensor with symbols, and with one row if it has many."""
        if (slot := self._slots.get(id(tensor))) is None:
            return tensor
        if slot not in self._stand_ins:
            axis = self.found.row_axis(tensor)
            with self.symbols.paused(), torch._C.DisableTorchFunction():
                own = (tensor if axis is None else tensor.narrow(axis, 0, 1)).detach().clone()
                self._stand_ins[slot] = own.requires_grad_(tensor.requires_grad)
                self._as_input(own, slot, axis)
                if axis is None:
                    self.shared[id(own)] = _Shared(own, slot, own._version)
        return self._stand_ins[slot]

    def _as_input(self, tensor: Tensor, slot: int, axis: int | None = None) -> None:
        """Give it a place in a table, and symbols that read from there."""
        which = int(not (self.differentiates and tensor.requires_grad))
        table, first = (self.graph.trained, self.graph.given)[which], self._sizes[which]
        size, values = tensor.numel(), to_numpy(tensor).ravel()
        self.recipe.tables[which].append((slot, axis))
        self._sizes[which] += size * (1 if axis is None else self.found.rows)
        row = self.graph.input(1 + PATH)
        offset = None if axis is None else cast(Node, multiply(row, size))
        symbols = bare([self.graph.read(Address(table, offset, first + n)) for n in range(size)])
        if (
            slot < self.recipe.roots
            and axis is None
            and (tensor.ndim > 1 or size <= LONGEST_SELECTED)
        ):
            for node in symbols:
                node.finite = True
            symbols = np.where(plain_entries(values, tensor.requires_grad), values, symbols)
        hold = self.symbols.hold if tensor.is_floating_point() else self.symbols.write
        hold(tensor, symbols.reshape(tensor.shape))

    def is_shared(self, tensor: Tensor) -> bool:
        known = self.shared.get(id(tensor))
        return known is not None and known.version == tensor._version

    def of_shared(self, func: Function, args: Arguments, kwargs: Keywords) -> Any:
        """The result of a call on shared tensors and constants, which is shared in turn."""
        given = list(tensors_in((args, kwargs)))
        slots = {id(x): Slot(self.shared[id(x)].slot) for x in given if self.is_shared(x)}
        with self.symbols.paused():
            constants = {id(x): x.clone() for x in given if id(x) not in slots}
            result = func(*args, **kwargs)
            made = list(tensors_in(result))
            large = any(x.count_nonzero() > _MOST_TRACED for x in (*given, *made))
        fresh = [x for x in made if x.numel() and address(x) not in set(map(address, given))]
        if fresh and not large:
            with contextlib.suppress(NotImplementedError, UntraceableError):
                result, fresh = func(*args, **kwargs), []
        arguments = swapped((tuple(args), dict(kwargs)), slots | constants)
        for output, tensor in enumerate(tensors_in(result)):
            call = Call(func, arguments, torch.is_grad_enabled(), output)
            slot = self._slot_of(call)
            self.shared[id(tensor)] = _Shared(tensor, slot, tensor._version)
            if any(tensor is each for each in fresh):
                self._read_once(tensor, slot)
        return result

    def _slot_of(self, call: Call) -> int:
        """A model is traced several times, but each of its calls is to be made once."""
        constants = [to_numpy(x).tobytes() for x in tensors_in(call.arguments)]
        key = call.function, repr(call.arguments), *constants, call.records, call.output
        if key not in self._made:
            self._made[key] = self.recipe.roots + len(self.recipe.calls)
            self.recipe.calls.append(call)
        return self._made[key]

    def _read_once(self, tensor: Tensor, slot: int) -> None:
        if slot in self._symbols_of:
            self.symbols.hold(tensor, self._symbols_of[slot])
        else:
            self._as_input(tensor, slot)
            self._symbols_of[slot] = bare(self.symbols.read(tensor))

    def tensor_of(self, values: Any, like: Tensor | None = None) -> Tensor:
        """A tensor with these symbols. Its numbers are those of ``like``, or else 0."""
        values = traced(values)
        dtype = {"b": torch.bool, "i": torch.int64}.get(kind_of(values.flat), self.start.dtype)
        with self.symbols.paused():
            tensor = self.start.new_zeros((), dtype=dtype) if like is None else like.detach()
            tensor = tensor.expand(values.shape).clone()
        self.symbols.write(tensor, values)
        return tensor.requires_grad_(is_active(values))

    def _template_for(self, argument: Any) -> Tensor:
        """The numbers and the dtype for a function's argument. The time comes in float64, as in a
        solve, and the equation casts it."""
        if np.shape(argument)[1:] == self.start.shape[1:]:
            return self.start[0]
        return self.start.new_zeros(
            (), dtype=self.start.dtype if np.ndim(argument) else torch.float64
        )

    def _lifted(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def once(args: tuple[Any, ...]) -> Any:
            calls = _Calls(self)
            inputs = [self.tensor_of(x, self._template_for(x)) for x in args]
            kept = {id(root): root for root in self.found.roots}
            rebinder = _TabulatingRebinder if self.graph.tabulated_steps else _Rebinder
            copier = rebinder(kept | _STAND_INS) if self.rebinds else ModelCopier(kept)
            with called_through(copier), torch.set_grad_enabled(self.differentiates):
                with self.symbols, calls:
                    result = function(*inputs)
                parts = [self.stand_in(x) for x in tensors_in(result)]
                calls.check_gradients(parts)
            if calls.refusal is not None:
                raise calls.refusal
            values = tuple(map(self.symbols.read, parts))
            return values if isinstance(result, (tuple, list)) else values[0]

        def call(*args: Any) -> Any:
            return self.graph.explore(lambda: once(args), merged)

        return call


class _Calls(TorchFunctionMode):
    """Sees what a dispatch mode cannot: the user's own tensors and names, and values that leave.

    Attributes:
        refusal: Why the call cannot be traced, even if the model has caught that error.
    """

    def __init__(self, tracer: Tracer) -> None:
        super().__init__()
        self._tracer, self._symbols = tracer, tracer.symbols
        self.refusal: UntraceableError | None = None

    def __torch_function__(
        self, func: Function, types: object, args: Arguments = (), kwargs: Keywords | None = None
    ) -> Any:
        if func in _FROM_DATA and _holds_symbols(args[-1]):
            made = self._tracer.tensor_of(args[-1])
            return made.to((kwargs or {}).get("dtype") or made.dtype)
        args, kwargs = self._converted((tuple(args), dict(kwargs or {})))
        name, writes = operation(func, args, kwargs)
        if (rows := self._tracer.found.rows) > 1 and name in _SIZED:
            args = _with_one_row(args, rows)
        try:
            return self._perform(name, writes, func, args, kwargs)
        except NotImplementedError as error:
            self.refusal = no_form(f"torch's {name}")
            raise self.refusal from error
        except UntraceableError as error:
            self.refusal = error
            raise

    def _converted(self, value: Any) -> Any:
        if type(value) in (tuple, list):
            return type(value)(map(self._converted, value))
        if type(value) is dict:
            return {name: self._converted(each) for name, each in value.items()}
        if _holds_symbols(value):
            return self._tracer.tensor_of(value)
        return self._tracer.stand_in(value) if isinstance(value, Tensor) else value

    def _perform(self, name: str, writes: bool, func: Function, args: Any, kwargs: Keywords) -> Any:
        tracer, symbols = self._tracer, self._symbols
        symbolic = [x for x in tensors_in((args, kwargs)) if symbols.has(x)]
        if name in ("full", "full_like", "new_full") and isinstance(args[-1], Tensor):
            zero = 0.0 if args[-1].is_floating_point() else 0
            value = self._perform("detach", False, Tensor.detach, args[-1:], {})
            return func(*args[:-1], zero, **kwargs).copy_(value)
        if symbolic and func in (Tensor.__format__, Tensor.__repr__):  # for an error's message
            return "a traced tensor"
        if (
            not symbolic
            or (is_query(name) and not name.startswith("is"))
            or name in ("grad", "backward")
        ):
            return func(*args, **kwargs)
        self.check_gradients(symbolic)
        shared, own = all(map(tracer.is_shared, symbolic)), getattr(func, "__name__", "")
        if name in ESCAPES:
            if shared:
                tracer.reusable = False
                with symbols.paused():
                    return func(*args, **kwargs)
            if own == "item":
                return traced(cut_off(symbols.read(args[0]))).item()
            if own in ("numpy", "__array__") and tracer.graph.tabulated_steps:
                values = traced(cut_off(symbols.read(args[0])))
                if not any(getattr(entry, "varies", False) for entry in values.flat):
                    return values
            if name != "item":  # as bool() is too
                raise UntraceableError(f"it leaves torch, by {name}(). Use torch's own functions")
        if name in ("detach", "data") and tracer.differentiates:
            return tracer.tensor_of(cut_off(symbols.read(args[0])), args[0])
        if shared and not writes:
            return tracer.of_shared(func, args, kwargs)
        if name == "one_hot" and (classes := kwargs.get("num_classes", args[-1])) is not args[0]:
            return (args[0][..., None] == torch.arange(classes, device=args[0].device)).long()
        if name in ("getitem", "setitem"):
            return self._indexed(func, *args)
        return func(*args, **kwargs)

    def _indexed(self, func: Function, tensor: Tensor, key: Any, *value: object) -> Any:
        """Torch would read a single whole number in a key as Python's."""
        parts = list(key if type(key) is tuple else (key,))
        for n, part in enumerate(parts):
            if isinstance(part, Tensor) and not part.ndim and self._symbols.has(part):
                if value or part.dtype == torch.bool:
                    raise UntraceableError(
                        "it writes at an index, or picks by a test. Use torch.where"
                    )
                late = any(each is ... for each in parts[:n])
                others = sum(x is not None for x in (parts[n + 1 :] if late else parts[:n]))
                axis = tensor.ndim - 1 - others if late else others
                tensor, parts[n] = tensor[(slice(None),) * axis + (part[None],)], 0
        return func(tensor, tuple(parts) if type(key) is not list else key, *value)

    def check_gradients(self, tensors: list[Tensor]) -> None:
        """Refuse a backward pass of the model's own making."""
        for tensor in tensors if self._tracer.differentiates else ():
            made_by = getattr(tensor.grad_fn, "_forward_cls", None)
            if tensor._backward_hooks or (
                made_by and made_by.__module__.split(".")[0] not in PACKAGES
            ):
                raise UntraceableError(
                    "it has a hook or an autograd.Function of its own. Use torch's own operations"
                )
