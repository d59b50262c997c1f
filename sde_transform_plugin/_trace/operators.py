"""Giving symbols (``Node``) and arrays of symbols (``Traced``) NumPy's operators and methods.

With these, a user's model runs on symbols as it would on numbers, and its operations are recorded.
The methods are attached here, and not in the class definitions, because they rely on modules that
themselves import the two classes.
"""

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
    """Return the method for a binary operator, such as ``__add__``, or ``__radd__`` if
    ``reflected``."""
    scalar_operator = operator(ufunc.__name__)

    def method(self: Node, other: Any) -> object:
        if is_tensor(other):
            return NotImplemented
        function = ufunc if isinstance(other, (np.ndarray, list, tuple)) else scalar_operator
        return function(other, self) if reflected else function(self, other)

    return method


def _item(x: Scalar) -> Scalar:
    """Return ``x`` typed as a Python number, as NumPy's ``item()`` does."""
    return held(x, is_whole(x), python=True)


def _round(self: Any, digits: int | None = None) -> Any:
    """Implement ``round``, which gives a Python int without ``digits``, and else keeps the type."""
    if digits is None:
        return as_python(FUNCTIONS["rint"](self), whole=True)
    return held(bare(library.rounded(self, digits)).item(), self.whole, self.python)


def _sort(self: Traced, axis: int = -1) -> None:
    self[...] = library.sort(self, axis)


def install_operators() -> None:
    """Attach the operators and methods to both classes. The package calls this on import."""
    _install_scalar_methods(Node)
    _install_common_methods(Node)
    _install_common_methods(Traced)
    _install_array_methods(Traced)


def _install_scalar_methods(node: Any) -> None:
    for name, ufunc in (_BINARY | _COMPARISONS).items():
        setattr(node, f"__{name}__", _binary(ufunc, False))
    for name, ufunc in _BINARY.items():
        setattr(node, f"__r{name}__", _binary(ufunc, True))
    for name, function in _UNARY.items():
        setattr(node, f"__{name}__", lambda self, f=operator(function): f(self))  # noqa: B008
    for name in ("floor", "ceil", "trunc"):
        setattr(node, f"__{name}__", lambda self, f=FUNCTIONS[name]: as_python(f(self), True))
    node.__array_ufunc__ = array_ufunc
    node.__array_function__ = array_function
    node.item = _item
    node.__round__ = _round
    # Without this, Python would iterate over a symbol by calling its __getitem__.
    node.__iter__ = None
    # This makes torch accept a symbol as an argument, so the call reaches the torch tracer.
    node.__torch_function__ = classmethod(lambda *_: NotImplemented)
    node.copy = node.conjugate = lambda self: self
    node.shape, node.ndim, node.size, node.dtype = (), 0, 1, np.dtype(float)
    node.__getitem__ = lambda self, key: traced(self)[key]
    node.reshape = lambda self, *shape: traced(self).reshape(*shape)
    for name in ("sum", "any", "all"):
        setattr(node, name, lambda self, name=name: getattr(traced([self]), name)())


def _install_common_methods(cls: Any) -> None:
    cls.astype = library.astype
    cls.clip = library.clip
    cls.round = library.rounded
    # These three are not NumPy's. They let this package's array code handle symbols too.
    cls.look_up = library.look_up
    cls.cut_off = library.cut_off
    cls.is_active = library.is_active


def _install_array_methods(array: Any) -> None:
    for name in ("dot", "argmax", "argmin", "argsort", "mean", "var", "std", "trace", "cumprod"):
        setattr(array, name, lambda *args, f=getattr(np, name), **named: f(*args, **named))  # noqa: B008
    array.item = lambda self, *index: _item(bare(self).item(*index))
    array.tolist = lambda self: bare(np.frompyfunc(_item, 1, 1)(bare(self))).tolist()
    array.sort = _sort
    array.fill = lambda self, value: self.__setitem__(..., value)
