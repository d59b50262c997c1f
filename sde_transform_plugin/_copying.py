"""Makes copies of a user's model, so that the package can call the model without side effects.

To find jumps, the package calls the model at trial states, which the user did not ask for. These
calls go to a copy that has its own attributes, containers, closures, globals and random generators.
So they change nothing that the user or another thread can see. Libraries such as NumPy, and most of
their objects, are shared rather than copied.

A :class:`Copier` also remembers the initial contents of its copies. It can therefore tell
afterwards whether the model keeps state between calls, or draws random numbers.
"""

from __future__ import annotations

import builtins
import collections
import contextlib
import copy
import functools
import operator
import pickle
import random
import sys
import types
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, NoReturn, TypeVar

import numpy as np

from ._arrays import is_tensor

T = TypeVar("T")

MOST_COPIED_VALUES = 2**20
"""An array with more entries than this is assumed to be read-only data, and is not copied."""
MOST_VISITED_ITEMS = 2**12
"""The items of a container are not copied if there are more of them than this."""

ATOMS = (
    type(None),
    bool,
    int,
    float,
    complex,
    str,
    bytes,
    range,
    slice,
    type,
    np.generic,
    np.ufunc,
)
"""The types whose values are treated as immutable, and are never copied."""
_IMMUTABLE_TYPE_FLAG = 1 << 8
"""The bit of a class's ``__flags__`` that marks it as immutable, as classes written in C are."""
PACKAGES = frozenset(("sde_transform_plugin", "torchsde_transform", "sdeint_transform"))
"""The names of this project's own packages."""
_LIBRARIES = sys.stdlib_module_names | {
    *("numpy", "scipy", "numba", "torch", "torchsde", "sdeint", "jax", "pandas", "matplotlib"),
    *("sympy", "tqdm", "_pytest", *PACKAGES),
}
"""The top-level modules whose code does not count as part of the user's model."""
_MODULES_WITH_SIDE_EFFECTS = (
    "numpy",
    "numpy.random",
    "scipy",
    "scipy.stats",
    "random",
    "warnings",
    "sys",
)
"""The library modules through which a model can draw random numbers, warn or exit."""


class Behaviour(NamedTuple):
    """Says whether a model depends on anything other than the time and the state.

    Attributes:
        remembers: Whether its values depend on its earlier calls, as with a latch or hysteresis.
        draws: Whether it draws random numbers of its own, as dropout does.
    """

    remembers: bool = False
    draws: bool = False

    @property
    def is_pure(self) -> bool:
        return not (self.remembers or self.draws)

    def joined(self, other: Behaviour) -> Behaviour:
        """Return the behaviour of a model that consists of this part and ``other``."""
        return Behaviour(self.remembers or other.remembers, self.draws or other.draws)

    def __str__(self) -> str:
        if self.remembers and self.draws:
            return "keeps state or draws random numbers"
        return "keeps state between calls" if self.remembers else "draws random numbers"


def is_library(module: str | None) -> bool:
    """Return whether the named module belongs to a library rather than to the user's code."""
    top = (module or "").partition(".")[0]
    return top in _LIBRARIES and (top not in sys.stdlib_module_names or _is_standard_module(top))


@functools.cache
def _is_standard_module(name: str) -> bool:
    """Return whether the module with this name really comes from Python's standard library.

    A user's script can have the name of a standard module, such as test.py or code.py.
    """
    file = getattr(sys.modules.get(name), "__file__", None)
    return file is None or file.startswith(sys.base_prefix)


@functools.lru_cache(maxsize=1024)
def names_in(code: types.CodeType) -> frozenset[str]:
    """Return the names of the globals and attributes that the code or its nested functions use."""
    inner = (names_in(const) for const in code.co_consts if isinstance(const, types.CodeType))
    return frozenset(code.co_names).union(*inner)


def own_methods(cls: type) -> dict[str, object]:
    """Return the members, by name, of ``cls`` and of its bases, leaving out library classes."""
    bases = (base for base in reversed(cls.__mro__) if not is_library(base.__module__))
    return {name: value for base in bases for name, value in vars(base).items()}


class Namespace:
    """A stand-in for a module, whose attributes are converted when they are first read.

    The conversion is ``convert(name, value)``. An assignment changes only the stand-in. The last
    assigned value is also stored under the name ``__assigned``, so that a :class:`Copier` can
    notice the assignment.
    """

    def __init__(self, module: object, convert: Callable[[str, Any], object]) -> None:
        vars(self)["__module"] = module, convert

    def __getattr__(self, name: str) -> object:
        module, convert = vars(self)["__module"]
        value = vars(self)[name] = convert(name, getattr(module, name))
        return value

    def __setattr__(self, name: str, value: object) -> None:
        vars(self)[name] = vars(self)["__assigned"] = value


class Copier:
    """Makes deep copies of functions and objects, and detects later changes to those copies.

    Call it with a value to get the copy. Each object is copied only once, so objects that were
    shared in the original are shared in the copy too. A subclass can copy further types by
    overriding :meth:`special`.

    Args:
        stand_ins: Maps the ``id`` of an object to the value that should be used as its copy.
    """

    def __init__(self, stand_ins: Mapping[int, object] | None = None) -> None:
        # The copy of each object, by the id of the original.
        self._done: dict[int, Any] = dict(stand_ins or {})
        # The originals, which are kept alive so that Python does not reuse their ids.
        self._kept: list[object] = []
        # For each mutable copy, a function that reads its contents, and its initial contents.
        self._snapshots: list[tuple[Callable[[], Iterable[object]], list[object]]] = []
        # Pairs of an original array and its copy.
        self._arrays: list[tuple[np.ndarray, np.ndarray]] = []
        # Pairs of a copied random generator and its initial state.
        self._generators: list[tuple[Any, object]] = []
        self._seed: tuple[int, ...] | None = None
        # The number of unseeded generators that the copies have created.
        self._fresh_generators = 0
        self._done.setdefault(id(np.random.default_rng), self._default_rng)
        self._done.setdefault(id(warnings.warn), _ignore_warning)
        self._done.setdefault(id(sys.exit), _raise_instead_of_exiting)

    def __call__(self, value: T) -> T:
        if id(value) not in self._done:
            if isinstance(value, ATOMS):
                return value
            self._kept.append(value)
            self._done[id(value)] = self._copy(value)
        return self._done[id(value)]

    def watching(self) -> contextlib.AbstractContextManager[object]:
        """Return a context in which to call the copies, so that :meth:`has_drawn` sees all draws.

        This class needs no such context, but a subclass may.
        """
        return contextlib.nullcontext()

    def changes(self) -> list[object]:
        """Return what has changed in the copies since they were made, or an empty list.

        The list holds each array that was written to, each newly assigned value, and the new
        length of each container whose length has changed.
        """
        changes: list[object] = [
            copied for array, copied in self._arrays if array.tobytes() != copied.tobytes()
        ]
        for read, before in self._snapshots:
            now = list(read())
            if len(now) != len(before):
                changes.append(len(now))
            pairs = zip(before, now, strict=False)
            changes += [new for old, new in pairs if not _is_unchanged(old, new)]
        return changes

    def has_drawn(self) -> bool:
        """Return whether the copies have drawn random numbers since they were made or reseeded."""
        return self._fresh_generators > 0 or any(
            self.state_of(generator) != state for generator, state in self._generators
        )

    def reseed(self, *seed: int) -> None:
        """Reseed all random generators of the copies, each with its own independent stream."""
        self._seed = seed
        self._fresh_generators = 0
        generators, self._generators = self._generators, []
        for generator, _ in generators:
            self.adopt(generator)

    def adopt(self, generator: T) -> T:
        """Seed a copied generator if this copier has a seed, record its state, and return it."""
        if self._seed is not None:
            sequence = np.random.SeedSequence([*self._seed, 0, len(self._generators)])
            self.seed_with(generator, int(sequence.generate_state(1, np.uint64)[0]))
        self._generators.append((generator, self.state_of(generator)))
        return generator

    def state_of(self, generator: Any) -> object:
        """Return a value that changes whenever the generator draws a number."""
        return pickle.dumps(generator)

    def seed_with(self, generator: Any, seed: int) -> None:
        """Seed a generator of NumPy or of the module ``random`` in place, with a 64-bit seed."""
        if isinstance(generator, np.random.Generator):
            generator.bit_generator.state = type(generator.bit_generator)(seed).state
        elif isinstance(generator, random.Random):
            generator.seed(seed)
        else:  # NumPy's RandomState takes 32-bit words
            generator.seed(divmod(seed, 2**32))

    def special(self, value: Any) -> Any:
        """Copy a value that is not a function, a container or an instance of a user's class.

        Arrays, random generators, SciPy's distributions and simple iterators are copied. Any other
        value is returned as it is, and so is shared with the original model.
        """
        if hasattr(type(value), "copied_by"):  # this package's wrappers copy themselves
            return value.copied_by(self)
        if type(value) is np.ndarray and value.size <= MOST_COPIED_VALUES:
            self._arrays.append((value, value.copy(order="K")))
            return self._arrays[-1][1]
        if isinstance(value, (np.random.Generator, np.random.RandomState, random.Random)):
            if isinstance(value, random.SystemRandom):  # it has no state to copy
                return value
            return self.adopt(copy.deepcopy(value))
        if hasattr(type(value), "random_state") and type(value).__module__.startswith("scipy"):
            return copy.deepcopy(value, {id(value.random_state): self(value.random_state)})
        if type(value).__module__ == "builtins" and type(value).__name__.endswith("iterator"):
            with contextlib.suppress(TypeError):  # an iterator that cannot be copied is shared
                copied = copy.copy(value)
                self._watch(lambda: [operator.length_hint(copied)])
                return copied
        return value

    def _watch(self, read: Callable[[], Iterable[object]]) -> None:
        """Record what ``read`` returns now, so that :meth:`changes` can compare it later."""
        self._snapshots.append((read, list(read())))

    def _default_rng(self, seed: Any = None) -> np.random.Generator:
        """Stand in for ``np.random.default_rng`` in the copies.

        A model may create an unseeded generator in each call. That counts as drawing random
        numbers, and the generator is seeded if this copier has a seed.
        """
        if seed is None:
            self._fresh_generators += 1
            seed = [*self._seed, self._fresh_generators] if self._seed else self._seed
        return np.random.default_rng(seed)

    def _import(self, *args: Any, **kwargs: Any) -> object:
        """Stand in for ``__import__``, so that modules imported inside a function are copied
        too."""
        return self(builtins.__import__(*args, **kwargs))

    def is_copied(self, cls: type) -> bool:
        """Return whether the instances of this plain Python class should be copied."""
        return not is_library(cls.__module__)

    def _copy(self, value: Any) -> Any:
        """Copy a value that has not been copied yet, in the way that suits its type."""
        kind = type(value)
        if kind is types.FunctionType:
            return value if is_library(value.__globals__.get("__name__")) else self._function(value)
        if kind is types.MethodType and isinstance(value.__self__, Copier):
            # The model is itself a copy, and holds a method of the copier that made it.
            return getattr(self, value.__name__)
        if kind is types.MethodType:
            return types.MethodType(self(value.__func__), self(value.__self__))
        if kind is types.BuiltinMethodType and not isinstance(value.__self__, types.ModuleType):
            # A built-in method of an object: `some_list.append`, or `randn` of NumPy's generator.
            owner = self(value.__self__)
            return value if owner is value.__self__ else getattr(owner, value.__name__)
        if kind is functools.partial:
            return kind(self(value.func), *self(value.args), **self(value.keywords))
        if isinstance(value, (types.ModuleType, Namespace)):
            name = str(value.__name__)
            if is_library(name) and name not in _MODULES_WITH_SIDE_EFFECTS:
                return value
            stand_in = Namespace(value, lambda _, attribute: self(attribute))
            self._watch(lambda: [vars(stand_in).get("__assigned")])
            return stand_in
        if isinstance(value, tuple) and (kind is tuple or hasattr(kind, "_make")):
            if len(value) > MOST_VISITED_ITEMS:
                return value
            make_tuple = getattr(kind, "_make", kind)  # a named tuple is built by _make
            return make_tuple(map(self, value))
        if kind in (list, set, collections.deque) or (
            isinstance(value, (dict, list)) and is_library(kind.__module__)
        ):
            return self._copy_container(value)
        if kind is types.SimpleNamespace or (_is_plain_class(kind) and self.is_copied(kind)):
            return self._copy_object(value)
        return self.special(value)

    def _copy_container(self, value: Any) -> Any:
        copied = self._done[id(value)] = value.copy()
        if 0 < len(value) <= MOST_VISITED_ITEMS and not isinstance(value, set):
            for key, item in list(
                copied.items() if isinstance(copied, dict) else enumerate(copied)
            ):
                copied[key] = self(item)
        self._watch(copied.values if isinstance(copied, dict) else copied.__iter__)
        return copied

    def _function(self, function: types.FunctionType) -> types.FunctionType:
        """Copy a Python function, with its closure, its defaults and the globals that it uses."""
        # All copied functions of one module share one copy of the module's globals. A global is
        # itself copied only when a function names it, which copied_names keeps track of.
        original_globals = function.__globals__
        if id(original_globals) not in self._done:
            self._done[id(original_globals)] = self.globals_for(original_globals), set()
        new_globals, copied_names = self._done[id(original_globals)]

        # The copy is registered before its closure is filled, as the closure may refer back to it.
        original_cells = function.__closure__ or ()
        uncopied_cells = [cell for cell in original_cells if id(cell) not in self._done]
        self._done.update({id(cell): types.CellType() for cell in uncopied_cells})
        cells = tuple(self._done[id(cell)] for cell in original_cells)
        copied = self._done[id(function)] = types.FunctionType(
            self.code_for(function), new_globals, function.__name__, None, cells
        )

        copied.__defaults__ = self(function.__defaults__)
        copied.__kwdefaults__ = self(function.__kwdefaults__)
        if vars(function):
            vars(copied).update(self(vars(function)))
        names = names_in(function.__code__)
        for name in (names & original_globals.keys()) - copied_names:
            copied_names.add(name)
            new_globals[name] = self(original_globals[name])
        for cell in uncopied_cells:
            if cell != _EMPTY_CELL:
                self._done[id(cell)].cell_contents = self(cell.cell_contents)

        filled = [cell for cell in cells if cell != _EMPTY_CELL]
        self._watch(
            lambda: [*map(new_globals.get, names), *(cell.cell_contents for cell in filled)]
        )
        self._watch(vars(copied).values)
        return copied

    def code_for(self, function: types.FunctionType) -> types.CodeType:
        """Return the code that the copy of ``function`` runs. A subclass may rewrite the code."""
        return function.__code__

    def globals_for(self, shared: dict[str, object]) -> dict[str, object]:
        """Return a shallow copy of a module's globals, with safe built-ins for exit and import."""
        replacements = {
            "exit": _raise_instead_of_exiting,
            "quit": _raise_instead_of_exiting,
            "SystemExit": ValueError,
            "__import__": self._import,
        }
        return shared | {"__builtins__": vars(builtins) | replacements}

    def _copy_object(self, value: object) -> object:
        """Copy an instance of a plain Python class.

        The copy has the same class. But methods can use globals, and class attributes can be
        mutable, so both are copied too, and are stored on the new instance, where they hide the
        originals.
        """
        kind = type(value)
        copied = self._done[id(value)] = kind.__new__(kind)
        attributes = getattr(copied, "__dict__", {})
        for name, member in own_methods(kind).items():
            if isinstance(member, types.MemberDescriptorType) and hasattr(value, name):  # a slot
                member.__set__(copied, self(getattr(value, name)))
                self._watch(functools.partial(_read_slot, member, copied))
            elif name.startswith("__"):
                continue
            elif isinstance(member, types.FunctionType):
                attributes[name] = types.MethodType(self(member), copied)
            elif isinstance(member, staticmethod):
                attributes[name] = self(member.__func__)
            elif isinstance(member, (list, dict, np.ndarray)) or is_tensor(member):
                attributes[name] = self(member)
        attributes.update(
            {name: self(item) for name, item in list(getattr(value, "__dict__", {}).items())}
        )
        self._watch(attributes.values)
        return copied

    def function(self, function: Callable[..., T]) -> Callable[..., T]:
        """Return the copy of a function, or of the ``__call__`` method of a callable object."""
        call = own_methods(type(function)).get("__call__")
        return self(
            types.MethodType(call, function) if isinstance(call, types.FunctionType) else function
        )


def _is_plain_class(cls: type[Any]) -> bool:
    """Return whether an instance can safely be copied by copying its attributes.

    That excludes classes that are written in C or Cython, or that define __new__ or __del__.
    """
    new: object = cls.__new__
    return (
        new is object.__new__
        and not hasattr(cls, "__del__")
        and "cython" not in cls.__module__
        and not cls.__flags__ & _IMMUTABLE_TYPE_FLAG
    )


def _read_slot(member: types.MemberDescriptorType, owner: object) -> list[object]:
    return [member.__get__(owner)]


def _is_unchanged(old: object, new: object) -> bool:
    """Return whether the two are the same object, or equal immutable values of the same type."""
    return old is new or (isinstance(old, ATOMS) and type(old) is type(new) and bool(old == new))


_EMPTY_CELL = types.CellType()


def _raise_instead_of_exiting(message: object = None) -> NoReturn:
    """Stand in for ``sys.exit`` in the copies.

    Some scripts exit when the state leaves their domain. A trial state must not end the process.
    """
    raise ValueError(message)


def _ignore_warning(*args: object, **kwargs: object) -> None:
    """Stand in for ``warnings.warn`` in the copies. Warnings at trial states do not matter."""
