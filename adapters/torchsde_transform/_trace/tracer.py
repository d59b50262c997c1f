"""Tracing a torch model: running it with symbols, to record its operations for compilation.

:class:`Tracer` wraps the model's functions so that they take and return arrays of symbols. Inside,
the model runs on ordinary tensors for one path, while ``symbols`` tracks a symbol for each entry.

The model's *roots* are the tensors whose values may change between runs, such as trained parameters
(see ``inputs``). Their symbols read from two flat *tables* that are filled before each run: the
*trained* table, which has a gradient, and the *given* table. A tensor is *shared* if it is computed
from roots alone and is the same for all paths. If computing a shared tensor is expensive or cannot
be compiled, it is not traced. Torch then computes it before each run, and it is put in a table too.
A *slot* is the number that identifies a root or a shared tensor.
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
    traced,
    unsupported_call,
)

from .._model.graph import Arguments, Function, Keywords, swapped, tensors_in
from .._model.state import ModelCopier, called_through
from .._switches.operations import ESCAPES, is_query, operation
from .inputs import Call, Slot, TableMaker, TorchFingerprint, plain_entries
from .symbols import Symbols, address

_MOST_TRACED = 64
"""A call on shared tensors is left to torch if an input or result has more nonzero entries than
this."""


_TAKES_SIZES = {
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
"""Operations whose arguments are sizes, which may include the batch size."""


def _fill_stand_in(function: Function) -> Function:
    """Return a stand-in for ``full`` or ``full_like`` that accepts a symbol as the fill value."""

    def stand_in(size_or_tensor: object, fill_value: object, **options: object) -> object:
        is_symbol = isinstance(fill_value, Node)
        return function(
            size_or_tensor, torch.as_tensor(fill_value) if is_symbol else fill_value, **options
        )

    return stand_in


_BY_NAME = {
    "from_numpy": torch.as_tensor,
    "full": _fill_stand_in(torch.full),
    "full_like": _fill_stand_in(torch.full_like),
}
_STAND_INS = {id(getattr(torch, name)): stand_in for name, stand_in in _BY_NAME.items()}
"""Replacements, keyed by the original's id, for the torch functions that would reject a symbol
before a ``TorchFunctionMode`` sees the call."""
# The module itself is replaced too, for a model that writes `torch.full(...)`.
_STAND_INS |= {id(torch): Namespace(torch, _BY_NAME.get)}  # type: ignore[dict-item]
_FROM_DATA = (torch.tensor, torch.as_tensor, Tensor.new_tensor)


def _holds_symbols(value: object) -> bool:
    """Return whether ``value`` is a symbol, or an array or list of symbols. A tensor is neither."""
    if isinstance(value, list):
        return any(map(_holds_symbols, value))
    return isinstance(value, Node) or (isinstance(value, np.ndarray) and is_symbolic(value))


def _with_one_row(sizes: Any, rows: int) -> Any:
    """Replace each size that equals the batch size ``rows`` by 1.

    A model may have its batch size hard-coded, but it is traced for a single path.
    """
    if type(sizes) in (tuple, list):
        return type(sizes)(_with_one_row(size, rows) for size in sizes)
    return 1 if type(sizes) is int and sizes == rows else sizes


class _Rebinder(Rebinder, ModelCopier):
    """Copies a model so that it can pass the symbolic time to ``int``, ``float`` or ``math``."""


class _TabulatingRebinder(TabulatingCopier, _Rebinder):
    """Also replaces untraceable functions of time, such as SciPy's, by tables of their values."""


class _Shared(NamedTuple):
    """A shared tensor and its slot. It counts as shared only while its version counter equals
    ``version``, that is, until it is modified in place."""

    tensor: Tensor
    slot: int
    version: int


class Tracer(Reader):
    """Converts the tensors and functions of a torch model to their symbolic counterparts.

    Attributes:
        fingerprint: Identifies the model in the cache of traces, and lists its roots.
        start: The initial state (batch, d), which supplies numeric values and a dtype to run on.
        differentiates: Whether the trace will be differentiated.
        rebinds: Whether ``math``, ``float`` and the like are replaced by versions that take
            symbols.
        recipe: How to fill the two tables, which is recorded during the trace.
        shared: The shared tensors, by their ids.
    """

    def __init__(
        self,
        graph: Graph,
        fingerprint: TorchFingerprint,
        start: Tensor,
        differentiates: bool,
        rebinds: bool,
    ) -> None:
        self.graph = graph
        self.fingerprint = fingerprint
        self.start = start.detach()
        self.differentiates = differentiates
        self.rebinds = rebinds
        self.symbols = Symbols(differentiates)
        self.recipe = TableMaker(len(fingerprint.roots))
        self.shared: dict[int, _Shared] = {}
        self._slots = {id(root): n for n, root in enumerate(fingerprint.roots)}
        self._stand_ins: dict[int, Tensor] = {}
        self._call_slots: dict[object, int] = {}
        self._symbols_of: dict[int, np.ndarray] = {}
        self._table_sizes = [0, 0]

    def tables(self) -> TableMaker:
        return self.recipe

    def __call__(self, part: Any) -> Any:
        """Return a tensor as an array, and a function or ``Model`` as one that takes symbols."""
        if isinstance(part, Tensor):
            if id(part) not in self._slots:
                return to_numpy(part)
            values = self.symbols.read(self.stand_in(part))
            return (
                values if first_node(values) is not None else np.array(bare(values).tolist(), float)
            )
        if isinstance(part, Model):
            names = ("coefficients", "drift", "diffusion")
            return replace(part, **{name: self._on_symbols(getattr(part, name)) for name in names})  # type: ignore[arg-type]
        return self._on_symbols(part) if callable(part) else part

    def stand_in(self, tensor: Tensor) -> Tensor:
        """Return the copy of a root that has symbols attached, or any other tensor unchanged.

        If the root has a batch axis, the copy keeps only one row of it.
        """
        if (slot := self._slots.get(id(tensor))) is None:
            return tensor
        if slot not in self._stand_ins:
            axis = self.fingerprint.row_axis(tensor)
            with self.symbols.paused(), torch._C.DisableTorchFunction():
                copy = (tensor if axis is None else tensor.narrow(axis, 0, 1)).detach().clone()
                self._stand_ins[slot] = copy.requires_grad_(tensor.requires_grad)
                self._add_to_table(copy, slot, axis)
                if axis is None:
                    self.shared[id(copy)] = _Shared(copy, slot, copy._version)
        return self._stand_ins[slot]

    def _add_to_table(self, tensor: Tensor, slot: int, axis: int | None = None) -> None:
        """Reserve space for a tensor in a table, and attach symbols that read from that space.

        If the tensor has the batch axis ``axis``, each path reads its own row.
        """
        is_trained = self.differentiates and tensor.requires_grad
        table = self.graph.trained if is_trained else self.graph.given
        table_number = 0 if is_trained else 1
        first = self._table_sizes[table_number]
        size = tensor.numel()
        values = to_numpy(tensor).ravel()
        self.recipe.tables[table_number].append((slot, axis))
        self._table_sizes[table_number] += size * (1 if axis is None else self.fingerprint.rows)
        row = self.graph.input(1 + PATH)  # The symbol for the path's index in the batch.
        offset = None if axis is None else cast(Node, multiply(row, size))
        symbols = bare([self.graph.read(Address(table, offset, first + n)) for n in range(size)])
        is_shared_root = slot < self.recipe.roots and axis is None
        # A long vector keeps all its symbols, so that a symbolic index can read it from the table.
        if is_shared_root and (tensor.ndim > 1 or size <= LONGEST_SELECTED):
            # Changing an untrained 0 or ±1, or an entry that is not finite, changes the
            # fingerprint. So those entries can be constants, and the others are known to be finite.
            for node in symbols:
                node.finite = True
            symbols = np.where(plain_entries(values, tensor.requires_grad), values, symbols)
        hold = self.symbols.hold if tensor.is_floating_point() else self.symbols.write
        hold(tensor, symbols.reshape(tensor.shape))

    def is_shared(self, tensor: Tensor) -> bool:
        entry = self.shared.get(id(tensor))
        return entry is not None and entry.version == tensor._version

    def call_on_shared(self, func: Function, args: Arguments, kwargs: Keywords) -> Any:
        """Return the result of a call on shared tensors and constants, and mark it as shared.

        A small call is traced if possible. Otherwise its results are added to a table.
        """
        inputs = list(tensors_in((args, kwargs)))
        slots = {id(x): Slot(self.shared[id(x)].slot) for x in inputs if self.is_shared(x)}
        with self.symbols.paused():
            constants = {id(x): x.clone() for x in inputs if id(x) not in slots}
            result = func(*args, **kwargs)
            outputs = list(tensors_in(result))
            is_large = any(x.count_nonzero() > _MOST_TRACED for x in (*inputs, *outputs))
        # A result that is a view of an input already has that input's symbols.
        untraced = [x for x in outputs if x.numel() and address(x) not in set(map(address, inputs))]
        if untraced and not is_large:
            with contextlib.suppress(NotImplementedError, UntraceableError):
                result = func(*args, **kwargs)
                untraced = []
        arguments = swapped((tuple(args), dict(kwargs)), slots | constants)
        for output, tensor in enumerate(tensors_in(result)):
            call = Call(func, arguments, torch.is_grad_enabled(), output)
            slot = self._slot_of(call)
            self.shared[id(tensor)] = _Shared(tensor, slot, tensor._version)
            if any(tensor is x for x in untraced):
                self._attach_table_symbols(tensor, slot)
        return result

    def _slot_of(self, call: Call) -> int:
        """Return the slot for a call's result, and add the call to the recipe if it is new.

        The model is traced several times, but torch should make each distinct call only once when
        it fills the tables.
        """
        constants = [to_numpy(x).tobytes() for x in tensors_in(call.arguments)]
        key = call.function, repr(call.arguments), *constants, call.records, call.output
        if key not in self._call_slots:
            self._call_slots[key] = self.recipe.roots + len(self.recipe.calls)
            self.recipe.calls.append(call)
        return self._call_slots[key]

    def _attach_table_symbols(self, tensor: Tensor, slot: int) -> None:
        """Attach the symbols of a slot to a tensor, adding the slot to a table on its first use."""
        if slot in self._symbols_of:
            self.symbols.hold(tensor, self._symbols_of[slot])
        else:
            self._add_to_table(tensor, slot)
            self._symbols_of[slot] = bare(self.symbols.read(tensor))

    def tensor_of(self, values: Any, like: Tensor | None = None) -> Tensor:
        """Return a tensor with the symbols ``values`` and the numbers of ``like``, or zeros."""
        values = traced(values)
        dtype = {"b": torch.bool, "i": torch.int64}.get(kind_of(values.flat), self.start.dtype)
        with self.symbols.paused():
            tensor = self.start.new_zeros((), dtype=dtype) if like is None else like.detach()
            tensor = tensor.expand(values.shape).clone()
        self.symbols.write(tensor, values)
        return tensor.requires_grad_(is_active(values))

    def _template_for(self, argument: Any) -> Tensor:
        """Return a tensor that supplies the numbers and the dtype for a function's argument.

        A state gets the initial state. The time is float64, as in a solve, and is cast later.
        """
        if np.shape(argument)[1:] == self.start.shape[1:]:
            return self.start[0]
        return self.start.new_zeros(
            (), dtype=self.start.dtype if np.ndim(argument) else torch.float64
        )

    def _on_symbols(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Return a version of a torch function that takes and returns arrays of symbols.

        It runs ``function`` once for each Python branch, on a fresh copy of the model each time.
        """

        def run_one_branch(args: tuple[Any, ...]) -> Any:
            mode = _TracingMode(self)
            inputs = [self.tensor_of(x, self._template_for(x)) for x in args]
            uncopied = {id(root): root for root in self.fingerprint.roots}
            rebinder = _TabulatingRebinder if self.graph.tabulated_steps else _Rebinder
            copier = rebinder(uncopied | _STAND_INS) if self.rebinds else ModelCopier(uncopied)
            with called_through(copier), torch.set_grad_enabled(self.differentiates):
                with self.symbols, mode:
                    result = function(*inputs)
                parts = [self.stand_in(x) for x in tensors_in(result)]
                mode.check_gradients(parts)
            if mode.refusal is not None:
                raise mode.refusal
            values = tuple(map(self.symbols.read, parts))
            return values if isinstance(result, (tuple, list)) else values[0]

        def call(*args: Any) -> Any:
            return self.graph.explore(lambda: run_one_branch(args), merged)

        return call


class _TracingMode(TorchFunctionMode):
    """Intercepts torch's Python-level calls, to handle what the dispatch mode ``Symbols`` cannot.

    At this level, the user's own tensor objects and function names are still visible, and so are
    calls such as ``numpy()`` that take values out of torch.

    Attributes:
        refusal: The error that prevents tracing. It is kept in case the model catches it.
    """

    def __init__(self, tracer: Tracer) -> None:
        super().__init__()
        self._tracer = tracer
        self._symbols = tracer.symbols
        self.refusal: UntraceableError | None = None

    def __torch_function__(
        self, func: Function, types: object, args: Arguments = (), kwargs: Keywords | None = None
    ) -> Any:
        if func in _FROM_DATA and _holds_symbols(args[-1]):
            tensor = self._tracer.tensor_of(args[-1])
            return tensor.to((kwargs or {}).get("dtype") or tensor.dtype)
        args, kwargs = self._converted((tuple(args), dict(kwargs or {})))
        name, writes = operation(func, args, kwargs)
        if (rows := self._tracer.fingerprint.rows) > 1 and name in _TAKES_SIZES:
            args = _with_one_row(args, rows)
        try:
            return self._perform(name, writes, func, args, kwargs)
        except NotImplementedError as error:
            self.refusal = unsupported_call(f"torch's {name}")
            raise self.refusal from error
        except UntraceableError as error:
            self.refusal = error
            raise

    def _converted(self, value: Any) -> Any:
        """Replace the symbols and roots in nested arguments by tensors with symbols attached."""
        if type(value) in (tuple, list):
            return type(value)(map(self._converted, value))
        if type(value) is dict:
            return {name: self._converted(item) for name, item in value.items()}
        if _holds_symbols(value):
            return self._tracer.tensor_of(value)
        return self._tracer.stand_in(value) if isinstance(value, Tensor) else value

    def _perform(self, name: str, writes: bool, func: Function, args: Any, kwargs: Keywords) -> Any:
        """Call ``func``, the operation ``name``, which works in place if ``writes`` is true."""
        tracer = self._tracer
        symbols = self._symbols
        symbolic = [x for x in tensors_in((args, kwargs)) if symbols.has(x)]
        if name in ("full", "full_like", "new_full") and isinstance(args[-1], Tensor):
            zero = 0.0 if args[-1].is_floating_point() else 0
            value = self._perform("detach", False, Tensor.detach, args[-1:], {})
            return func(*args[:-1], zero, **kwargs).copy_(value)
        # The model may format a tensor for an error message.
        if symbolic and func in (Tensor.__format__, Tensor.__repr__):
            return "a traced tensor"
        if (
            not symbolic
            or (is_query(name) and not name.startswith("is"))
            or name in ("grad", "backward")
        ):
            return func(*args, **kwargs)
        self.check_gradients(symbolic)
        shared = all(map(tracer.is_shared, symbolic))
        if name in ESCAPES:  # The call hands a tensor's values to Python or NumPy.
            method = getattr(func, "__name__", "")
            if shared:
                # The parameters' current values become constants, so the trace cannot be cached.
                tracer.reusable = False
                with symbols.paused():
                    return func(*args, **kwargs)
            if method == "item":
                return traced(cut_off(symbols.read(args[0]))).item()
            if method in ("numpy", "__array__") and tracer.graph.tabulated_steps:
                values = traced(cut_off(symbols.read(args[0])))
                if not any(getattr(entry, "varies", False) for entry in values.flat):
                    return values
            # bool(tensor) also has the name "item". It is allowed, and makes the trace branch.
            if name != "item":
                raise UntraceableError(f"it leaves torch, by {name}(). Use torch's own functions")
        if name in ("detach", "data") and tracer.differentiates:
            return tracer.tensor_of(cut_off(symbols.read(args[0])), args[0])
        if shared and not writes:
            return tracer.call_on_shared(func, args, kwargs)
        if name == "one_hot" and (classes := kwargs.get("num_classes", args[-1])) is not args[0]:
            return (args[0][..., None] == torch.arange(classes, device=args[0].device)).long()
        if name in ("getitem", "setitem"):
            return self._indexed(func, *args)
        return func(*args, **kwargs)

    def _indexed(self, func: Function, tensor: Tensor, key: Any, *value: object) -> Any:
        """Index a tensor, where the key may contain zero-dimensional tensors with symbols.

        Torch would convert such an index to a Python int and lose its symbol. So the index is
        applied first, as a tensor of length 1, and replaced by 0 in the key.
        """
        parts = list(key if type(key) is tuple else (key,))
        for n, part in enumerate(parts):
            if isinstance(part, Tensor) and not part.ndim and self._symbols.has(part):
                if value or part.dtype == torch.bool:
                    raise UntraceableError(
                        "it writes at an index, or picks by a test. Use torch.where"
                    )
                if any(x is ... for x in parts[:n]):  # After an ellipsis, count from the last axis.
                    axis = tensor.ndim - 1 - sum(x is not None for x in parts[n + 1 :])
                else:
                    axis = sum(x is not None for x in parts[:n])
                tensor = tensor[(slice(None),) * axis + (part[None],)]
                parts[n] = 0
        return func(tensor, tuple(parts) if type(key) is not list else key, *value)

    def check_gradients(self, tensors: list[Tensor]) -> None:
        """Raise an error for a custom backward pass, which the trace would ignore."""
        if not self._tracer.differentiates:
            return
        for tensor in tensors:
            function_class = getattr(tensor.grad_fn, "_forward_cls", None)
            is_custom = (
                function_class is not None
                and function_class.__module__.split(".")[0] not in PACKAGES
            )
            if tensor._backward_hooks or is_custom:
                raise UntraceableError(
                    "it has a hook or an autograd.Function of its own. Use torch's own operations"
                )
