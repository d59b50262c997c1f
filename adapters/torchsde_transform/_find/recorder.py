"""Recording the switches of one drift call: each operation that can make its result jump."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Callable
from types import FrameType
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._graph import tensors_in
from .operations import (
    DERIVATIVES,
    DIVISIONS,
    EQUALITIES,
    INVERSES,
    KINKS,
    KNOWN,
    PERIODIC,
    ROOTS,
    SWITCHES,
)


class Key(NamedTuple):
    """Names one switch across calls: an operation, the line that ran it, and which time it was."""

    operation: str
    code: Any
    instruction: int
    repeat: int


class _Found(BaseException):
    """Ends a call once the wanted switch has been seen. No handler in the model catches it."""


class _Watcher(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self._repeats: Counter[Any] = Counter()

    def _key(self, name: str) -> Key:
        frame = _caller()
        site = name, frame.f_code, frame.f_lasti
        self._repeats[site] += 1
        return Key(*site, self._repeats[site])


class Replay(_Watcher):
    """Runs the drift only as far as one switch."""

    def __init__(self, wanted: Key) -> None:
        super().__init__()
        self._wanted = wanted

    def run(self, function: Callable[[], Any]) -> Tensor | None:
        """The switching function's value, or None if this call does not come to it."""
        try:
            with self:
                function()
        except _Found as found:
            return found.args[0]
        return None

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        name = _operation(func, args, kwargs)
        if name == self._wanted.operation and self._key(name) == self._wanted:
            raise _Found(SWITCHES[name](*args, **kwargs))
        return func(*args, **kwargs)


class Recording(_Watcher):
    """What one call of the drift did with its state and time.

    Attributes:
        switches: The value of each switching function that depends on the state.
        kinks: The same for kinks.
        outside: The tensors that the call used and did not make, by id.
        opaque: Whether the state went where switches cannot be followed.
        sharpens, divides, roots: Whether it met operations that can turn a kink into a jump.
        operations: The names of all that were done to it.
    """

    def __init__(self, t: Tensor, y: Tensor) -> None:
        super().__init__()
        self.switches: dict[Key, Tensor] = {}
        self.kinks: dict[Key, Tensor] = {}
        self.outside: dict[int, Tensor] = {}
        self.opaque = self.uses_time = self.divides = self.roots = self.sharpens = False
        self.operations: list[str] = []
        self._t = t
        self._of_state = {id(y)}
        self._made = {id(t): t, id(y): y}

    def run(self, function: Callable[[], Any]) -> Recording:
        with self:
            results = list(tensors_in(function()))
        self.outside.update({id(each): each for each in results if id(each) not in self._made})
        return self

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        name = _operation(func, args, kwargs)
        key = self._key(name) if name in SWITCHES else None
        inputs = list(tensors_in((args, kwargs)))
        for tensor in inputs:
            self.uses_time |= tensor is self._t and not _is_cast(name)
            if id(tensor) not in self._made:
                self.outside[id(tensor)] = tensor
        of_state = any(id(tensor) in self._of_state for tensor in inputs)
        if of_state:
            self.operations.append(name)
            self._note(name, args)
        if of_state and key and any(tensor.is_floating_point() for tensor in inputs):
            try:
                value = SWITCHES[name](*args, **kwargs)
                (self.kinks if name in KINKS else self.switches)[key] = value
            except (TypeError, RuntimeError):  # a form of the operation that has no such function
                self.opaque |= name not in KINKS
        result = func(*args, **kwargs)
        for tensor in [args[0]] if name == "setitem" else tensors_in(result):
            if id(tensor) not in self.outside:
                self._made[id(tensor)] = tensor
            if of_state and not name.endswith("_like") and not name.startswith("new_"):
                self._of_state |= {id(tensor), id(tensor if tensor._base is None else tensor._base)}
        self.opaque |= of_state and isinstance(result, tuple) and hasattr(result, "indices")
        return result

    def _note(self, name: str, args: Any) -> None:
        last = args[-1] if args else None
        self.opaque |= not (name in KNOWN or name.endswith("_like") or name.startswith("new_"))
        self.roots |= name in ROOTS and (name != "pow" or not isinstance(last, int))
        self.sharpens |= name in DERIVATIVES or name in EQUALITIES
        self.divides |= name in INVERSES or (name in DIVISIONS and id(last) in self._of_state)
        self.divides |= name == "pow" and isinstance(last, (int, float)) and last < 0


def _operation(func: Callable[..., Any], args: Any, kwargs: Any) -> str:
    """The name under which the tables know a call."""
    name = getattr(func, "__name__", "")
    if name in ("__float__", "__int__", "__bool__", "__index__"):
        return "item"
    name = name.strip("_")
    if name in DIVISIONS and kwargs.get("rounding_mode"):
        return "floor_divide"
    if name in ("to", "type") and any(map(_is_integer_type, (*args[1:], *kwargs.values()))):
        return "long"
    if name in ("to", "type") and any(arg is torch.bool or arg is bool for arg in args):
        return "bool"
    if name in ("max", "min") and len(args) == 2 and torch.is_tensor(args[1]):
        return "maximum"
    return name


_PLUMBING = ("torch.", "torchsde_transform._graph", "torchsde_transform._find")


def _is_cast(name: str) -> bool:
    """Whether this is the adapter's own cast of the time, rather than the model's use of it."""
    return name == "to" and _caller().f_globals["__name__"] == "torchsde_transform._equation"


def _caller() -> FrameType:
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_PLUMBING):
        frame = frame.f_back
    return frame


def is_periodic(key: Key) -> bool:
    return key.operation in PERIODIC


def _is_integer_type(value: Any) -> bool:
    if isinstance(value, torch.dtype):
        return not value.is_floating_point and value != torch.bool
    return (
        value is int or value in (torch.LongTensor, torch.IntTensor)
        if isinstance(value, type)
        else False
    )
