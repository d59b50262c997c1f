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


class Key(NamedTuple):
    """Names one switch across calls: an operation, the line that ran it, and which time it was."""

    operation: str
    code: Any
    instruction: int
    repeat: int


def _difference(input: Any, other: Any = 0, *_: Any, **__: Any) -> Tensor:
    return input - other


def _itself(input: Tensor, *_: Any, **__: Any) -> Tensor:
    return input + 0


def _quotient(input: Any, other: Any, **_: Any) -> Tensor:
    return input / other


def _band(input: Tensor, lambd: float = 0.5) -> Tensor:
    return torch.stack([input - lambd, input + lambd], -1)


def _buckets(input: Tensor, boundaries: Tensor, **_: Any) -> Tensor:
    return input[..., None] - boundaries


def _clamped(input: Tensor, min: Any = None, max: Any = None, **_: Any) -> Tensor:
    return torch.stack([input - bound for bound in (min, max) if bound is not None], -1)


def _table(*rows: tuple[str, Callable[..., Tensor]]) -> dict[str, Callable[..., Tensor]]:
    return {name: switch for names, switch in rows for name in names.split()}


# Each operation's switching function: the result can jump only where that is 0 ...
_JUMPS = _table(
    ("gt ge lt le greater greater_equal less less_equal", _difference),
    ("sign sgn signbit heaviside", _itself),
    ("copysign", lambda input, other: other + 0),
    ("threshold", lambda input, threshold, *_, **__: input - threshold),
    ("hardshrink", _band),
    ("bucketize", _buckets),
    ("searchsorted", lambda sorted_sequence, input, **_: _buckets(input, sorted_sequence)),
)
# ... or where it is a whole number.
_PERIODIC = _table(
    ("floor ceil trunc fix frac long int short", _itself),
    ("round", lambda input, decimals=0: input * 10.0**decimals - 0.5),
    ("remainder fmod mod imod floor_divide floordiv ifloordiv", _quotient),
    ("rmod rfloordiv", lambda input, other: other / input),
)
# A kink becomes a jump when the model differentiates it or divides by it.
_KINKS = _table(
    ("abs absolute relu leaky_relu prelu norm linalg_norm linalg_vector_norm", _itself),
    ("maximum minimum l1_loss clamp_min clamp_max", _difference),
    ("clamp clip", _clamped),
)
_SWITCHES = _JUMPS | _PERIODIC | _KINKS
_ROOTS = {"sqrt", "rsqrt", "hypot", "pow"}
_DIVISIONS = {"div", "divide", "true_divide", "truediv", "itruediv", "idiv"}
_INVERSES = {"rdiv", "rtruediv", "reciprocal", "rsqrt", "normalize"}
_DERIVATIVES = {"grad", "backward"}
_OPAQUE = {
    *("argmax", "argmin", "argsort", "atan2", "arctan2", "angle", "isclose", "histc"),
    *("item", "tolist", "numpy", "array", "dlpack"),
}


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
            raise _Found(_SWITCHES[name](*args, **kwargs))
        return func(*args, **kwargs)


class Recording(_Watcher):
    """What one call of the drift did with its state and time.

    Attributes:
        switches: The value of each switching function that depends on the state.
        kinks: The same for kinks.
        outside: The tensors that the call used and did not make, by id.
        opaque: Whether the state went where switches cannot be followed.
    """

    def __init__(self, t: Tensor, y: Tensor) -> None:
        super().__init__()
        self.switches: dict[Key, Tensor] = {}
        self.kinks: dict[Key, Tensor] = {}
        self.outside: dict[int, Tensor] = {}
        self.opaque = self.uses_time = self.divides = self.roots = self.differentiates = False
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
        key = self._key(name) if name in _SWITCHES else None
        inputs = list(tensors_in((args, kwargs)))
        for tensor in inputs:
            self.uses_time |= tensor is self._t and not _is_cast(name)
            if id(tensor) not in self._made:
                self.outside[id(tensor)] = tensor
        of_state = any(id(tensor) in self._of_state for tensor in inputs)
        if of_state:
            self._note(name, args)
        if of_state and key and any(tensor.is_floating_point() for tensor in inputs):
            try:
                value = _SWITCHES[name](*args, **kwargs)
                (self.kinks if name in _KINKS else self.switches)[key] = value
            except (TypeError, RuntimeError):  # a form of the operation that has no such function
                self.opaque |= name not in _KINKS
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
        self.opaque |= name in _OPAQUE
        self.roots |= name in _ROOTS and (name != "pow" or not isinstance(last, int))
        self.differentiates |= name in _DERIVATIVES
        self.divides |= name in _INVERSES or (name in _DIVISIONS and id(last) in self._of_state)
        self.divides |= name == "pow" and isinstance(last, (int, float)) and last < 0


def _operation(func: Callable[..., Any], args: Any, kwargs: Any) -> str:
    """The name under which the tables know a call."""
    name = getattr(func, "__name__", "")
    if name in ("__float__", "__int__", "__bool__", "__index__"):
        return "item"
    name = name.strip("_")
    if name in _DIVISIONS and kwargs.get("rounding_mode"):
        return "floor_divide"
    if name in ("to", "type") and any(map(_is_integer_type, (*args[1:], *kwargs.values()))):
        return "long"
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
    return key.operation in _PERIODIC


def _is_integer_type(value: Any) -> bool:
    if isinstance(value, torch.dtype):
        return not value.is_floating_point and value != torch.bool
    return (
        value is int or value in (torch.LongTensor, torch.IntTensor)
        if isinstance(value, type)
        else False
    )
