"""Protecting a torch model's state from trial calls.

To find a model's jumps, the package calls it at trial states before the solve. The user did not ask
for these calls, so they must not change the model or advance torch's global random generator. They
therefore go to a copy of the model (:class:`ModelCopier`), and get their random numbers from
private generators (:class:`PrivateDraws`). Comparing the copy with the original afterwards also
shows whether the model keeps state between calls.
"""

from __future__ import annotations

import contextlib
import copy
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from sde_transform_plugin._interface import Copier

from .graph import Arguments, Keywords, tensors_in

_MOST_CLONED_VALUES = 2**16
"""The largest number of elements in a tensor that is cloned for a copy of the model.

State that a model writes to, such as a counter or a running mean, is small. A larger tensor is
assumed to be read-only data, and is shared.
"""
_RANDOM_FUNCTIONS = frozenset(
    "rand randn randint randperm normal bernoulli multinomial poisson binomial standard_gamma "  # noqa: SIM905
    "sample_dirichlet uniform exponential cauchy geometric log_normal random".split()
)
"""The torch functions that draw random numbers, named without leading or trailing underscores."""
_CONVERSIONS_TO_PYTHON = (
    Tensor.__bool__,
    Tensor.__float__,
    Tensor.__int__,
    Tensor.item,
    Tensor.tolist,
    Tensor.numpy,
)
_RANDOM_LIKE_FUNCTIONS = {"rand_like": torch.rand, "randn_like": torch.randn}
"""For each random ``*_like`` function, the equivalent that takes a shape and a generator."""


def attributes(sde: object) -> Iterator[tuple[object, str, object]]:
    """Yield (owner, name, value) for each attribute, buffer and parameter in the model.

    Those of its submodules are included.
    """
    for holder in _holders(sde):
        yield from ((holder, name, value) for name, value in vars(holder).items())
        if is_module(holder):
            for named_tensors in (holder.named_buffers, holder.named_parameters):  # type: ignore[attr-defined]
                yield from ((holder, name, value) for name, value in named_tensors(recurse=False))


def is_module(value: object) -> bool:
    """Return whether ``value`` is a working ``nn.Module``.

    An instance of a subclass that never called ``super().__init__()`` is not, because most module
    methods fail on it.
    """
    return isinstance(value, nn.Module) and hasattr(value, "training")


def _holders(sde: object) -> list[object]:
    """Return the model and all its submodules. The model itself need not be a module."""
    if is_module(sde):
        return list(sde.modules())  # type: ignore[attr-defined]
    if not hasattr(sde, "__dict__"):
        return []
    return [
        sde,
        *(
            module
            for attribute in vars(sde).values()
            if is_module(attribute)
            for module in attribute.modules()
        ),
    ]


def is_lazy(sde: object) -> bool:
    """Return whether the model has lazy modules, which create parameters in their first call."""
    return any(
        isinstance(module, nn.modules.lazy.LazyModuleMixin) and module.has_uninitialized_params()  # type: ignore[misc]
        for module in _holders(sde)
    )


class ModelCopier(Copier):
    """The core's ``Copier``, extended to torch's modules, tensors and random generators.

    Trained tensors (those that require a gradient) are shared with the original, so gradients reach
    them through the copy. See ``Copier`` for the methods that are overridden here.

    Args:
        stand_ins: Tensors for the copy to use instead of the model's, by the id of the original.
    """

    def __init__(self, stand_ins: Mapping[int, Tensor] | None = None) -> None:
        super().__init__(stand_ins)
        self._stand_ins = stand_ins or {}
        self._clones: list[tuple[Tensor, Tensor]] = []  # (original, clone)
        self.draws = PrivateDraws()

    def changes(self) -> list[object]:
        written = (clone for tensor, clone in self._clones if not _are_equal(tensor, clone))
        return [*super().changes(), *written]

    def watching(self) -> PrivateDraws:
        return self.draws

    def has_drawn(self) -> bool:
        return self.draws.has_drawn or super().has_drawn()

    def state_of(self, generator: Any) -> object:
        if isinstance(generator, torch.Generator):
            return generator.get_state().numpy().tobytes()
        return super().state_of(generator)

    def seed_with(self, generator: Any, seed: int) -> None:
        if isinstance(generator, torch.Generator):
            generator.manual_seed(seed)
        else:
            super().seed_with(generator, seed)

    def is_copied(self, cls: type) -> bool:
        """Return whether instances of ``cls`` are copied attribute by attribute.

        Modules are, except those made by TorchScript or ``torch.compile``.
        """
        if issubclass(cls, torch.jit.ScriptModule) or "dynamo" in cls.__module__:
            return False
        return issubclass(cls, nn.Module) or super().is_copied(cls)

    def special(self, value: Any) -> Any:
        """Return the copy of a tensor, a generator or another object that needs its own rule."""
        if isinstance(value, Tensor):
            small = type(value) is Tensor and value.numel() <= _MOST_CLONED_VALUES
            if value.requires_grad or not small or value.layout != torch.strided:
                return value
            self._clones.append((value, value.clone()))
            return self._clones[-1][1]
        if isinstance(value, torch.Generator):
            return self.adopt(torch.Generator(value.device).manual_seed(0))
        if isinstance(value, torch.jit.ScriptModule) and self._stand_ins:
            # TorchScript cannot be handed other tensors, so write their values into a deep copy.
            module_copy = copy.deepcopy(value)
            with torch.no_grad():
                for copied, original in zip(
                    module_copy.parameters(), value.parameters(), strict=True
                ):
                    copied.copy_(self._stand_ins.get(id(original), original))
            return module_copy
        return super().special(value)

    def written(self) -> set[int]:
        """Return the ids of the model's tensors whose clones have been modified."""
        return {id(tensor) for tensor, clone in self._clones if not _are_equal(tensor, clone)}


def _are_equal(tensor: Tensor, clone: Tensor) -> bool:
    """Return whether the two tensors have the same values, counting NaN as equal to NaN."""
    return torch.equal(tensor, clone) or torch.equal(tensor.nan_to_num(), clone.nan_to_num())


_copiers: dict[int, Copier] = {}
"""The copier that :func:`called_through` has activated, by thread id."""


@contextlib.contextmanager
def called_through(copier: Copier | None) -> Iterator[None]:
    """Inside this context, make :func:`as_called` return copies made by ``copier`` in this thread.

    If ``copier`` is None, functions are called as they are.
    """
    if copier is not None:
        _copiers[threading.get_ident()] = copier
    try:
        yield
    finally:
        _copiers.pop(threading.get_ident(), None)


def as_called(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return the function to call in place of the user's ``function``: its copy inside
    :func:`called_through`, and otherwise the function itself."""
    copier = _copiers.get(threading.get_ident()) if _copiers else None
    return function if copier is None else copier.function(function)


_global_generator_lock = threading.RLock()


@contextlib.contextmanager
def seeded_draws(seed: int, device: torch.device) -> Iterator[None]:
    """Seed torch's global generators inside this context, and restore their states afterwards."""
    devices = [] if device.type == "cpu" else [device]
    with (
        _global_generator_lock,
        torch.random.fork_rng(devices, device_type=device.type if devices else "cuda"),
    ):
        torch.default_generator.manual_seed(seed)
        if devices:
            generator = torch.Generator(device).manual_seed(seed)
            torch.get_device_module(device).set_rng_state(generator.get_state(), device)
        yield


class PrivateDraws(TorchFunctionMode):
    """A torch function mode in which random numbers do not come from the global generator.

    The private generators restart each time the mode is entered, so every trial call gets the same
    numbers. Dropout and ``rrelu`` behave as they do in evaluation mode.

    Attributes:
        has_drawn: Whether the model has asked for random numbers.
        has_branched: Whether the model has converted a tensor to a Python value. It may then branch
            on that value, and draw random numbers in a later call even if it has not so far.
    """

    def __init__(self) -> None:
        super().__init__()
        self.has_drawn = self.has_branched = False
        self._generators: dict[torch.device, torch.Generator] = {}

    def __enter__(self) -> PrivateDraws:
        self._generators = {}
        return super().__enter__()

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: object,
        args: Arguments = (),
        kwargs: Keywords | None = None,
    ) -> Any:
        kwargs = dict(kwargs or {})
        name = getattr(func, "__name__", "").strip("_")
        self.has_branched |= func in _CONVERSIONS_TO_PYTHON
        if "dropout" in name:
            named = dict(zip(("p", "train"), args[1:], strict=False)) | kwargs
            self.has_drawn |= bool(named.get("p") and (named.get("train") or named.get("training")))
            return args[0]
        if name == "rrelu" and kwargs.get("training"):
            self.has_drawn = True
            return func(*args, **kwargs | {"training": False})
        if name in _RANDOM_LIKE_FUNCTIONS:
            like = {"dtype": args[0].dtype, "device": args[0].device}
            func = _RANDOM_LIKE_FUNCTIONS[name]
            args, kwargs = (args[0].shape,), like | kwargs
        elif name not in _RANDOM_FUNCTIONS or kwargs.get("generator") is not None:
            return func(*args, **kwargs)

        self.has_drawn = True
        first_tensor = next(tensors_in(args), None)
        if first_tensor is None:
            # An empty tensor shows which device torch would choose for these arguments.
            device = torch.empty(0, device=kwargs.get("device")).device
        else:
            device = first_tensor.device
        if device not in self._generators:
            self._generators[device] = torch.Generator(device).manual_seed(0)
        return func(*args, **kwargs | {"generator": self._generators[device]})
