"""Giving symbolic scalars and arrays the operators and methods of NumPy's."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import is_tensor
from . import library
from .arrays import Traced, array_function, array_ufunc, bare, traced
from .graph import Node, Scalar
from .kinds import as_python, held, is_whole, operator
from .scalars import FUNCTIONS

_BINARY: dict[str, np.ufunc] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "truediv": np.divide,
    "floordiv": np.floor_divide,
    "mod": np.remainder,
    "pow": np.power,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
}
_COMPARISONS: dict[str, np.ufunc] = {
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
}
_UNARY = {"neg": "negative", "pos": "positive", "abs": "absolute", "invert": "invert"}


def _binary(ufunc: np.ufunc, reflected: bool) -> Callable[[Node, Any], object]:
    scalar = operator(ufunc.__name__)

    def method(self: Node, other: Any) -> object:
        if is_tensor(other):
            return NotImplemented
        function = ufunc if isinstance(other, (np.ndarray, list, tuple)) else scalar
        return function(other, self) if reflected else function(self, other)

    return method


def _item(x: Scalar) -> Scalar:
    return held(x, is_whole(x), True)


def _round(self: Any, digits: int | None = None) -> Any:
    if digits is None:
        return as_python(FUNCTIONS["rint"](self), True)
    return held(bare(library.rounded(self, digits)).item(), self.whole, self.python)


def _sort(self: Traced, axis: int = -1) -> None:
    self[...] = library.sort(self, axis)


def equip(node: Any = Node, array: Any = Traced) -> None:
    for name, ufunc in (_BINARY | _COMPARISONS).items():
        setattr(node, f"__{name}__", _binary(ufunc, False))
    for name, ufunc in _BINARY.items():
        setattr(node, f"__r{name}__", _binary(ufunc, True))
    for name, function in _UNARY.items():
        setattr(node, f"__{name}__", lambda self, f=operator(function): f(self))  # noqa: B008
    for name in ("floor", "ceil", "trunc"):
        setattr(node, f"__{name}__", lambda self, f=FUNCTIONS[name]: as_python(f(self), True))
    node.__array_ufunc__, node.__array_function__ = array_ufunc, array_function
    node.item, node.__round__, node.__iter__ = _item, _round, None
    node.__torch_function__ = classmethod(
        lambda *_: NotImplemented
    )  # so that torch's tracer sees it
    node.copy = node.conjugate = lambda self: self
    node.shape, node.ndim, node.size, node.dtype = (), 0, 1, np.dtype(float)
    node.__getitem__ = lambda self, key: traced(self)[key]
    node.reshape = lambda self, *shape: traced(self).reshape(*shape)
    for name in ("sum", "any", "all"):
        setattr(node, name, lambda self, name=name: getattr(traced([self]), name)())

    for cls in (node, array):
        cls.astype, cls.clip, cls.round = library.astype, library.clip, library.rounded
        cls.look_up, cls.cut_off, cls.is_active = (
            library.look_up,
            library.cut_off,
            library.is_active,
        )
    for name in ("dot", "argmax", "argmin", "argsort", "mean", "var", "std", "trace", "cumprod"):
        setattr(array, name, lambda *args, f=getattr(np, name), **named: f(*args, **named))  # noqa: B008
    array.item = lambda self, *index: _item(bare(self).item(*index))
    array.tolist = lambda self: bare(np.frompyfunc(_item, 1, 1)(bare(self))).tolist()
    array.sort = _sort
    array.fill = lambda self, value: self.__setitem__(..., value)
