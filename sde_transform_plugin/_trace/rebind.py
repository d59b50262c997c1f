"""Making a copy of a user's function that can run on symbols instead of numbers.

A model is traced by calling it on symbols (``Node``), which record the operations applied to them.
Most NumPy functions have a hook for such objects, but ``math.sin``, ``float``, ``max`` and
``np.zeros``, for example, do not. So the function is copied, and in the copy those names are
*rebound* to stand-ins that accept symbols. The original function and its module are not changed.
"""

from __future__ import annotations

import dis
import functools
import math
import types
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._arrays import is_tensor
from .._copying import Copier, Namespace
from .._types import Array
from . import branches
from .arrays import Traced, as_kind, bare, first_node, is_symbolic, promoted, traced
from .graph import Node, Scalar, UntraceableError, unknown
from .kinds import as_python, cast, held, is_python, is_whole, kind_of, operator
from .library import astype, full_like
from .primitives import MATH_NAMES
from .scalars import FUNCTIONS, larger, smaller


class _Table(np.ndarray):
    """A user's numeric array, extended so that a symbol can index it."""

    def __getitem__(self, key: Any) -> Any:
        symbolic = is_symbolic(*key) if isinstance(key, tuple) else is_symbolic(key)
        return traced(self.view(np.ndarray))[key] if symbolic else super().__getitem__(key)

    def dot(self, other: Any) -> Any:  # type: ignore[override]
        # The function np.dot has a hook for symbols, but the method ndarray.dot does not.
        return np.dot(self.view(np.ndarray), other)


class _List(list[Any]):
    """A user's list of numbers, extended so that a symbol can index it."""

    def copy(self) -> _List:
        return _List(self)

    def __getitem__(self, key: Any) -> Any:
        if not is_symbolic(key):
            return super().__getitem__(key)
        entry = traced(list(self))[as_python(key, True)]
        return as_python(entry, all(map(is_whole, self)))


def _or_symbolic(
    original: Callable[..., object], function: Callable[..., object]
) -> Callable[..., object]:
    """Return a stand-in that calls ``function`` on symbolic scalars, and else the ``original``."""

    def stand_in(*args: object, **kwargs: object) -> object:
        # While a torch model is traced, item() returns the symbol that a tensor stands for.
        if original not in (max, min):
            args = tuple(x.item() if is_tensor(x) else x for x in args)
        if kwargs or not is_symbolic(*args) or any(map(is_tensor, args)):
            return original(*args, **kwargs)
        return function(*(bare(x).item() if isinstance(x, np.ndarray) else x for x in args))

    return stand_in


def _math_stand_in(name: str) -> Callable[..., object]:
    """Return the stand-in for the function ``name`` of the ``math`` module."""
    numpy_name = _NUMPY_NAMES.get(name, name)

    def function(*args: Scalar) -> Scalar:
        if numpy_name not in FUNCTIONS:
            return as_python(unknown(name, *args))
        if name == "log" and len(args) == 2:
            return operator("divide")(*(as_python(FUNCTIONS["log"](x)) for x in args))
        if len(args) != getattr(getattr(np, numpy_name, None), "nin", 1):
            raise UntraceableError(
                f"it calls math.{name} with {len(args)} arguments. Nest the calls"
            )
        returns_int = name in ("floor", "ceil", "trunc")
        return held(FUNCTIONS[numpy_name](*args), whole=returns_int, python=True)

    return _or_symbolic(getattr(math, name), function)


def _extreme(
    original: Callable[..., object], pick: Callable[[Scalar, Scalar], Scalar]
) -> Callable[..., object]:
    """Return the stand-in for the built-in ``max`` or ``min``, where ``pick`` compares two values.

    These built-ins return one of their arguments, so the result keeps the arguments' type.
    """

    def function(*args: Scalar) -> Scalar:
        python_flags = {is_python(x) for x in args}
        python = python_flags.pop() if len(python_flags) == 1 else None
        return held(functools.reduce(pick, args), all(map(is_whole, args)), python)

    pick_among = _or_symbolic(original, function)

    def stand_in(*args: Any, **kwargs: object) -> object:
        is_one_iterable = len(args) == 1
        items = list(args[0]) if is_one_iterable else args
        if len(items) >= 2 and not kwargs:
            return pick_among(*items)
        return original(items, **kwargs) if is_one_iterable else original(*args, **kwargs)

    return stand_in


def _cast(original: type, function: Callable[[Any], Any]) -> Any:
    """Return a stand-in for a type such as ``float`` or ``int``, which converts symbols with
    ``function``. The stand-in still works as a dtype and in ``isinstance``."""
    convert = _or_symbolic(original, function)

    class Cast(type):
        dtype = np.dtype(original)

        def __call__(cls, *args: object) -> object:
            return convert(*args)

        def __instancecheck__(cls, value: object) -> bool:
            if isinstance(value, Node):
                return is_whole(value) == (original is int)
            return isinstance(value, original)

    return Cast(original.__name__, (), {})


def _writable(factory: Callable[..., np.ndarray]) -> Callable[..., object]:
    """Return a stand-in for a factory such as ``np.zeros``, whose float arrays can
    store symbols."""

    def stand_in(*args: object, **kwargs: object) -> object:
        array = factory(*args, **kwargs)
        return traced(array.astype(float)) if array.dtype.kind in "fO" else array

    return stand_in


def _array(
    values: object, dtype: DTypeLike | None = None, copy: bool = True, ndmin: int = 0
) -> np.ndarray:
    """Stand in for ``np.array``."""
    array: np.ndarray = traced(values).copy()
    array = array.reshape((1,) * (ndmin - array.ndim) + array.shape)
    if first_node(array) is None:
        numeric = np.array(bare(array).tolist(), dtype)
        # Integer and boolean arrays stay numeric, because the model may use them as indices.
        return traced(numeric) if numeric.dtype.kind == "f" else numeric.view(_Table)
    return traced(promoted(array) if dtype is None else astype(array, dtype))


def _as_array(values: object, dtype: DTypeLike | None = None) -> np.ndarray:
    """Stand in for ``np.asarray``."""
    if isinstance(values, Traced) and (
        dtype is None or kind_of(values.flat) == np.dtype(dtype).kind
    ):
        return values
    return _array(values, dtype)


def _full(shape: tuple[int, ...], fill_value: ArrayLike, dtype: DTypeLike | None = None) -> Array:
    return full_like(traced(fill_value), fill_value, dtype, shape)


_NUMPY_NAMES = {math_name: numpy_name for numpy_name, math_name in MATH_NAMES.items()}
_ABSTRACT_ONLY = ("gamma", "lgamma", "acosh", "atanh")
"""Continuous functions that cannot be compiled, but are accepted in the search for jumps."""
# The stand-ins by name. math.remainder is left out, since it is not the same as np.remainder.
_MATH = {
    name: _math_stand_in(name)
    for name in vars(math)
    if _NUMPY_NAMES.get(name, name) in (*FUNCTIONS, *_ABSTRACT_ONLY) and name != "remainder"
}
_NUMPY = {name: _writable(getattr(np, name)) for name in ("zeros", "ones", "eye", "identity")}
_NUMPY |= {"empty": _NUMPY["zeros"], "array": _array, "asarray": _as_array, "full": _full}
_NUMPY |= {"float64": _cast(np.float64, lambda x: as_kind(x, "f"))}
_NUMPY |= {"diag": lambda v, k=0: np.diag(traced(_as_array(v)), k)}
_BUILTINS = {"float": _cast(float, as_python)}
_BUILTINS |= {"int": _cast(int, lambda x: as_python(cast(x, "i"), True))}
_BUILTINS |= {"max": _extreme(max, larger), "min": _extreme(min, smaller)}
# The same stand-ins, keyed by the id of the object that each replaces, as a Copier needs them.
_MATH_STAND_INS = {id(math): Namespace(math, lambda name, value: _MATH.get(name, value))}
_MATH_STAND_INS |= {id(getattr(math, name)): stand_in for name, stand_in in _MATH.items()}  # type: ignore[misc]
_NUMPY_STAND_INS = {id(getattr(np, name)): stand_in for name, stand_in in _NUMPY.items()}


@functools.lru_cache(maxsize=1024)
def _handles_errors(code: types.CodeType) -> bool:
    """Return whether a function catches exceptions.

    Such a function cannot be traced safely. A symbol raises errors that a number would not, and
    does not raise those that a number would, so the handler would run in the wrong cases.
    """
    counts = Counter(instruction.opname for instruction in dis.get_instructions(code))
    # Python 3.10 marks a `try` by SETUP_FINALLY. Later versions start each handler with
    # PUSH_EXC_INFO, but that includes the handlers of `with` blocks, which do not count.
    handles = counts["SETUP_FINALLY"] or counts["PUSH_EXC_INFO"] > counts["WITH_EXCEPT_START"]
    inner = (constant for constant in code.co_consts if isinstance(constant, types.CodeType))
    return bool(handles) or "suppress" in code.co_names or any(map(_handles_errors, inner))


def _refusing_symbols(function: Callable[..., object]) -> Callable[..., object]:
    """Wrap a function that catches exceptions, so that calling it on symbols is an error."""

    def guarded(*args: object, **kwargs: object) -> object:
        if is_symbolic(*args, *kwargs.values()):
            raise UntraceableError("it catches errors. Test for the case with `if`, not `try`")
        return function(*args, **kwargs)

    return guarded


class Rebinder(Copier):
    """Makes copies in which ``math``, the built-in functions and lists accept symbols."""

    def __init__(self, stand_ins: Mapping[int, object]) -> None:
        super().__init__({**_MATH_STAND_INS, **stand_ins})

    def globals_for(self, shared: dict[str, object]) -> dict[str, object]:
        return _BUILTINS | branches.HELPERS | super().globals_for(shared)

    def _function(self, function: types.FunctionType) -> Any:
        duplicate: Any = super()._function(function)
        if _handles_errors(function.__code__):
            duplicate = self._done[id(function)] = _refusing_symbols(duplicate)
        return duplicate

    def _copy(self, value: Any) -> Any:
        if type(value) is list and value and all(type(item) in (int, float) for item in value):
            duplicate = _List(value)
            self._watch(duplicate.__iter__)  # Notice if the model changes the list.
            return duplicate
        return super()._copy(value)


class NumPyRebinder(Rebinder):
    """Makes copies in which NumPy's arrays and array factories accept symbols too.

    It also applies ``branches`` to each function, so that fewer branches have to be traced.
    """

    def __init__(self) -> None:
        super().__init__(_NUMPY_STAND_INS)
        self._codes: list[types.CodeType] = []

    def code_for(self, function: types.FunctionType) -> types.CodeType:
        return branches.converted(function.__code__)

    def _function(self, function: types.FunctionType) -> Any:
        duplicate = super()._function(function)
        code = function.__code__
        self._codes.append(code)
        if branches.is_pure_choice(code):
            # Purity is decided at the first call, when the functions it calls have been copied too.
            is_pure = functools.cache(
                lambda: code.co_name not in branches.with_effects(self._codes)
            )
            duplicate = self._done[id(function)] = branches.Merging(duplicate, is_pure)
        return duplicate

    def _copy(self, value: Any) -> Any:
        if type(value) is np.ndarray and value.dtype.kind in "fiu":
            return super()._copy(value).view(_Table)
        # Numba's compiled code cannot take symbols, so use the Python function behind it.
        if type(value).__module__.startswith("numba.") and hasattr(value, "py_func"):
            return self(value.py_func)
        return super()._copy(value)
