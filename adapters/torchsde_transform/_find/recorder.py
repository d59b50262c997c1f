"""Recording the switches of one drift call: each operation that can make its result jump."""

from __future__ import annotations

import contextlib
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
_ROOTS = {"sqrt", "rsqrt", "hypot", "pow"}
_DIVISIONS = {"div", "divide", "true_divide", "truediv", "itruediv", "idiv"}
_INVERSES = {"rdiv", "rtruediv", "reciprocal", "rsqrt", "normalize"}
_DERIVATIVES = {"grad", "backward"}
_OPAQUE = {
    *("argmax", "argmin", "argsort", "atan2", "arctan2", "angle", "isclose", "histc"),
    *("item", "tolist", "numpy", "array", "dlpack", "float!", "int!", "bool!", "index!"),
}


class _Found(BaseException):
    """Ends a call once the wanted switch has been seen. No handler in the model catches it."""


class Recording(TorchFunctionMode):
    """What one call of the drift did with its state and time.

    Attributes:
        switches: The value of each switching function that depends on the state.
        kinks: The same for kinks.
        outside: The tensors that the call used and did not make, by id.
        opaque: Whether the state went where switches cannot be followed.
    """

    def __init__(self, t: Tensor, y: Tensor, wanted: Key | None = None) -> None:
        super().__init__()
        self.switches: dict[Key, Tensor] = {}
        self.kinks: dict[Key, Tensor] = {}
        self.outside: dict[int, Tensor] = {}
        self.opaque = self.uses_time = self.divides = self.roots = self.differentiates = False
        self._t, self._wanted = t, wanted
        self._of_state = {id(y)}
        self._made = {id(t): t, id(y): y}
        self._repeats: Counter[Any] = Counter()

    def run(self, function: Callable[[], Any]) -> Recording:
        with contextlib.suppress(_Found), self:
            results = list(tensors_in(function()))
            self.outside.update({id(each): each for each in results if id(each) not in self._made})
        return self

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        name = getattr(func, "__name__", "")
        of_state = False
        for tensor in tensors_in((args, kwargs)):
            of_state |= id(tensor) in self._of_state
            self.uses_time |= tensor is self._t and not _is_cast(name)
            if id(tensor) not in self._made:
                self.outside[id(tensor)] = tensor
        if of_state:
            self._watch(name, args, kwargs)
        result = func(*args, **kwargs)
        written = [args[0]] if name == "__setitem__" else list(tensors_in(result))
        for tensor in written:
            if id(tensor) not in self.outside:
                self._made[id(tensor)] = tensor
            if of_state and not name.endswith("_like") and not name.startswith("new_"):
                self._of_state.add(id(tensor))
                if tensor._base is not None:
                    self._of_state.add(id(tensor._base))
        if of_state and isinstance(result, tuple) and hasattr(result, "indices"):
            self.opaque = True
        return result

    def _watch(self, name: str, args: Any, kwargs: Any) -> None:
        converts = name in ("__float__", "__int__", "__bool__", "__index__")
        name = name.strip("_") + "!" * converts
        if name in _DIVISIONS and kwargs.get("rounding_mode"):
            name = "floor_divide"
        elif name in ("to", "type") and any(map(_is_integer_type, (*args[1:], *kwargs.values()))):
            name = "long"
        elif name in ("max", "min") and len(args) == 2 and torch.is_tensor(args[1]):
            name = "maximum"
        self.opaque |= name in _OPAQUE
        self.roots |= name in _ROOTS and (name != "pow" or not isinstance(args[-1], int))
        self.differentiates |= name in _DERIVATIVES
        self.divides |= name in _INVERSES or (name in _DIVISIONS and id(args[-1]) in self._of_state)
        self.divides |= name == "pow" and isinstance(args[-1], (int, float)) and args[-1] < 0

        switch = _JUMPS.get(name) or _PERIODIC.get(name) or _KINKS.get(name)
        if switch is None or not any(each.is_floating_point() for each in tensors_in((args, kwargs))):
            return
        frame = _caller()
        site = name, frame.f_code, frame.f_lasti
        key = Key(*site, self._repeats[site])
        self._repeats[site] += 1
        if self._wanted in (None, key):
            try:
                (self.kinks if name in _KINKS else self.switches)[key] = switch(*args, **kwargs)
            except (TypeError, RuntimeError):  # a form of the operation that has no such function
                self.opaque |= name not in _KINKS
        if key == self._wanted:
            raise _Found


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
    return value is int or value in (torch.LongTensor, torch.IntTensor) if isinstance(value, type) else False
