"""A torchsde model, read once: whichever methods it has, under whichever names."""

from __future__ import annotations

import contextlib
import copy
import functools
import numbers
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from types import SimpleNamespace
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from sde_transform_plugin._interface import Interruptions, ModelCopy, Probes, Time, Walls, like

from .state import ModelCopier, as_called, attributes, is_lazy, seeded_draws

Method: TypeAlias = Callable[..., Any]
"""One of the model's own, which returns a tensor or two."""

_METHODS = {
    "drift": "f",
    "diffusion": "g",
    "prior_drift": "h",
    "diffusion_prod": "g_prod",
    "drift_and_diffusion": "f_and_g",
    "drift_and_diffusion_prod": "f_and_g_prod",
}
_LABELS = {
    "noise_type": ("diagonal", "scalar", "additive", "general"),
    "sde_type": ("ito", "stratonovich"),
}


class _Snapshot(dict[str, Method]):
    """The methods of a copy of the model that a solve calls, as opposed to a trial."""


class Equation:
    """The user's model as an SDE that has ``f``, ``g`` and ``f_and_g``.

    It takes any time, and hands the model the tensor that torchsde would have handed it.

    Attributes:
        clock: A tensor with the dtype and the device in which the model gets the time.
        copies_state: Whether the model writes into its argument, and so is handed a copy.
        written: The ids of the model's tensors that its calls change.
        walls: Those of the solve. Whoever calls it for other states has to keep :meth:`inside`.
        interruptions: The solve's events and stops.
        whole_batch: Whether the solve steps the whole batch at once.
        guide: Probes that know where its solution goes, if its own drift does not tell.
        carries_log_ratio: Whether the last coordinate is torchsde's ``logqp`` term.
    """

    noise_type: str
    sde_type: str
    carries_log_ratio = False
    guide: Probes | None = None
    walls: Walls | None = None
    interruptions = Interruptions()
    whole_batch = False
    _source: Equation | None = None
    _first_noise: tuple[str, Any] | None = None

    def __init__(
        self,
        sde: object,
        y0: Tensor,
        ts: ArrayLike | None,
        names: dict[str, str] | None,
        channels: int | None,
    ) -> None:
        for label, allowed in _LABELS.items():
            if getattr(sde, label, None) not in allowed:
                raise ValueError(
                    f"The model's {label} is {getattr(sde, label, None)!r}. Set it to one of "
                    f"{', '.join(allowed)}."
                )
            setattr(self, label, getattr(sde, label))
        self.sde = sde
        self.methods = _find_methods(sde, names or {})
        self.copies_state = False
        self.written: set[int] = set()
        self._learnt = SimpleNamespace(needs_graph=False, changes=False)
        self._trial_methods: dict[int, dict[str, Method]] = {}  # by thread
        self._start = y0 if is_lazy(sde) else None
        timed = ts if isinstance(ts, Tensor) and ts.is_floating_point() else y0.real
        self.clock = timed.new_zeros(()).detach()
        self._casts = ts is not None
        self.channels = 1 if self.noise_type == "scalar" else channels
        if (
            self.channels is None
            and self.noise_type != "diagonal"
            and not self._has("g", "f_and_g")
        ):
            raise ValueError(
                "The model gives its noise only as a product, so the number of channels is "
                "unknown. Pass bm=, or define g."
            )

    def contents(self) -> list[object]:
        """What its calls depend on, for a :class:`Fingerprint`."""
        return [
            self.methods,
            self.noise_type,
            self.sde_type,
            self.clock.dtype,
            self.channels,
            self.walls,
        ]

    def time(self, t: Time) -> Tensor:
        if not torch.is_tensor(t):
            return self.clock.new_full((), float(t))
        clock = self.clock
        if not self._casts or (t.dtype == clock.dtype and t.device == clock.device):
            return t
        # A scalar on the host reaches a device as a kernel's argument, where a copy would wait.
        return clock + t.to(clock.dtype) if t.is_cpu and not clock.is_cpu else t.to(clock)

    def inside(self, y: Tensor) -> Tensor:
        return y if self.walls is None else self.walls.inside(y)

    def f(self, t: Time, y: Tensor) -> Tensor:
        if "f" in self.methods:
            return self._call("f", t, y)
        if "f_and_g" in self.methods:
            return self._call("f_and_g", t, y)[0]
        return self._call("f_and_g_prod", t, y, self._unit_noises(y)[0])[0]

    def g(self, t: Time, y: Tensor) -> Tensor:
        if "g" in self.methods:
            return self._call("g", t, y)
        if "f_and_g" not in self.methods and "g_prod" in self.methods:
            return self._columns([self._call("g_prod", t, y, v) for v in self._unit_noises(y)])
        return self.f_and_g(t, y)[1]

    def f_and_g(self, t: Time, y: Tensor) -> tuple[Tensor, Tensor]:
        if "f_and_g" in self.methods:
            return self._call("f_and_g", t, y)
        t = self.time(t)
        if self._has("g", "g_prod"):
            return self.f(t, y), self.g(t, y)
        pairs = [self._call("f_and_g_prod", t, y, v) for v in self._unit_noises(y)]
        return pairs[0][0], self._columns([product for _, product in pairs])

    def h(self, t: Time, y: Tensor) -> Tensor:
        if "h" not in self.methods:
            raise ValueError(
                "logqp=True needs the prior drift. Define h(t, y) on the model, or name it with "
                'names={"prior_drift": ...}.'
            )
        return self._call("h", t, y)

    @property
    def raw(self) -> Equation:
        """The same, but calling the model on ``y`` itself, even if it writes into it."""
        if not self.copies_state:
            return self
        twin = copy.copy(self)
        twin.copies_state = False
        return twin

    @property
    def on_trial(self) -> bool:
        """Whether this thread's calls go to a copy of the model."""
        if self._source is not None:
            return self._source.on_trial
        active = self._trial_methods
        return bool(active) and type(active.get(threading.get_ident())) is dict

    @property
    def needs_graph(self) -> bool:
        """Whether the model differentiates, and counts on the solve to have gradients enabled."""
        return self._learnt.needs_graph

    @property
    def changes_in_calls(self) -> bool:
        """Whether a trial call has changed a copy of the model, or drawn a random number."""
        return self._learnt.changes

    def drift(self, t: Time, y: Tensor) -> Tensor | tuple[Tensor, Tensor]:
        """μ, by the method that :meth:`f` uses; with σ if that method gives both."""
        both = "f" not in self.methods and "f_and_g" in self.methods
        return self.f_and_g(t, y) if both else self.f(t, y)

    def separately(self, t: Time, y: Tensor) -> tuple[Tensor, Tensor]:
        """μ and σ, with μ from :meth:`drift`."""
        result = self.drift(t, y)
        return result if isinstance(result, (tuple, list)) else (result, self.g(t, y))

    def derived(self, **methods: Method) -> Equation:
        """An equation with other methods, which call this one's."""
        other = copy.copy(self)
        other.methods, other._source, other._trial_methods = methods, self, {}
        return other

    def with_drift(self, drift: Callable[[Tensor, Tensor], Any]) -> Equation:
        """The equation with a stand-in for :meth:`drift`."""
        both = "f" not in self.methods and "f_and_g" in self.methods
        prior = {"h": self.raw.h} if "h" in self.methods else {}
        return self.derived(**{"f_and_g" if both else "f": drift}, g=self.raw.g, **prior)

    def parameters(self) -> list[Tensor]:
        """The model's own tensors that are trained."""
        values = (value for _, _, value in attributes(self.sde))
        return [value for value in values if isinstance(value, Tensor) and value.requires_grad]

    def untransformed(
        self, on_call: Callable[[Tensor, Tensor], None] | None, converts_time: bool
    ) -> SimpleNamespace:
        """The model with just the methods that it has. ``on_call`` is told each time and state."""
        known = dict([self._first_noise] if self._first_noise else [])

        def plain(name: str, method: Method) -> Method:
            def call(t: Tensor, y: Tensor, *noise: Tensor) -> Any:
                if on_call is not None and name.startswith("f"):
                    on_call(t, y)
                if name in known:
                    return known.pop(name)
                return method(self.time(t) if converts_time else t, y, *noise)

            return call

        methods = {name: plain(name, method) for name, method in self.methods.items()}
        return SimpleNamespace(noise_type=self.noise_type, sde_type=self.sde_type, **methods)

    def count_channels(self, t: float, y0: Tensor, for_host: bool) -> int:
        """The noise's channels. If that takes a call, it stands in for torchsde's own first one."""
        if self.noise_type == "diagonal":
            return y0.shape[1]
        if self.channels is None:
            name = "g" if "g" in self.methods else "f_and_g"
            with contextlib.nullcontext() if for_host else self.preserve_state():
                result = self._call(name, t, y0.clone())
            self.channels = (result if name == "g" else result[1]).shape[-1]
            self._first_noise = (name, result) if for_host else None
        return self.channels

    @contextlib.contextmanager
    def preserve_state(self, stand_ins: Mapping[int, Tensor] | None = None) -> Iterator[None]:
        """Meanwhile this thread's calls go to a copy of the model, with any ``stand_ins`` for the
        tensors with those ids."""
        if self._source is not None or (self.on_trial and stand_ins is None):
            with (
                self._source.preserve_state(stand_ins) if self._source else contextlib.nullcontext()
            ):
                yield
            return
        if (start := self._start) is not None:  # a lazy module makes its parameters in earnest
            self._start = None
            self.separately(0.0, start.clone())
        copier = ModelCopier(stand_ins)
        with self._calling(self._for_trials(self.methods, copier)):
            yield
        with contextlib.suppress(RuntimeError):  # vmap hides the values
            self.written |= copier.written()
            self._learnt.changes |= copier.has_drawn() or bool(copier.changes())

    def copy(self, seed: tuple[int, ...] | None = None) -> ModelCopy:
        """A fresh copy: for trials, or with a ``seed`` for a solve. A seed that is not empty fixes
        the model's own random numbers, anew for each time, so a step can be taken again."""
        root = self
        while root._source is not None:
            root = root._source
        active, copier = root._trial_methods.get(threading.get_ident()), ModelCopier()
        methods = active if isinstance(active, _Snapshot) else root.methods
        if seed is None:
            methods = root._for_trials(methods, copier)
        else:
            methods = _Snapshot({name: copier.function(each) for name, each in methods.items()})

        def on_the_copy(function: Method, t: Time, y: Tensor) -> Any:
            with contextlib.ExitStack() as stack:
                stack.enter_context(root._calling(methods))
                if seed:
                    now = *seed, int(np.float64(float(t)).view(np.uint64))
                    copier.reseed(*now)
                    stack.enter_context(seeded_draws(hash(now) % 2**63, y.device))
                return function(t, y)

        both, f, g = (functools.partial(on_the_copy, x) for x in (self.f_and_g, self.f, self.g))
        return ModelCopy(both, f, g, copier)

    def snapshot(self) -> Callable[[], AbstractContextManager[None]]:
        """A context in which calls go to the model as it is now, whatever is assigned later."""
        if self._source is not None:
            return self._source.snapshot()
        copier = ModelCopier()
        methods = _Snapshot({name: copier.function(each) for name, each in self.methods.items()})
        return functools.partial(self._calling, methods)

    @contextlib.contextmanager
    def _calling(self, methods: dict[str, Method]) -> Iterator[None]:
        thread, active = threading.get_ident(), self._trial_methods
        before, active[thread] = active.get(thread), methods
        try:
            yield
        finally:
            del active[thread]
            active.update({thread: before} if before else {})

    def read_function(
        self, function: Method, timed: bool = True
    ) -> Callable[[Any, Tensor], Tensor]:
        """A user's function of (t, y), or of y alone, with one value a path, as a field (n,)."""

        def field(t: Time, y: Tensor) -> Tensor:
            value = like(as_called(function)(*(self.time(t), y)[not timed :]), y)
            if value.ndim == 0 and len(y) > 1:
                return value.expand(len(y))
            if value.numel() != len(y):
                raise ValueError(
                    f"{getattr(function, '__name__', function)} returned shape "
                    f"{tuple(value.shape)} for states of shape {tuple(y.shape)}. Return one value "
                    f"a path, shape ({len(y)},)."
                )
            return value.reshape(-1)

        return field

    def read_reset(self, function: Method, marks: int = 0) -> Callable[..., Tensor]:
        """An event's reset, as a function of a time, states and optionally their marks."""

        def reset(t: Time, y: Tensor, *normals: Tensor) -> Tensor:
            value = as_called(function)(self.time(t), y.clone(), *normals[:marks])
            plain = isinstance(value, numbers.Real) and y.shape[1] == 1
            if not (plain or (torch.is_tensor(value) and value.shape == y.shape)):
                raise ValueError(
                    f"it returned {_described(value)} for states of shape {tuple(y.shape)}. Return "
                    "the new states, in a tensor of the same shape."
                )
            return torch.full_like(y, value) if plain else value.to(y.dtype)

        return reset

    @property
    def acts_within_steps(self) -> bool:
        """Whether the solve has walls, events or stops."""
        return self.walls is not None or bool(self.interruptions)

    def read_clock(self, function: Method) -> Callable[[Any], Any]:
        return lambda t: as_called(function)(self.time(t))

    def check_shapes(self, t: float, y0: Tensor) -> None:
        with torch.no_grad():
            self.checked(self.f_and_g(t, y0.clone()), y0)

    def checked(self, coefficients: tuple[Tensor, Tensor], y0: Tensor) -> tuple[Tensor, Tensor]:
        (mu, sigma), (batch, d) = coefficients, y0.shape
        if not torch.is_tensor(mu) or mu.shape != y0.shape:
            raise ValueError(
                f"The drift returned {_described(mu)} for states of shape {(batch, d)}. It must "
                "return a tensor of the same shape."
            )
        wanted: Any = {"diagonal": (batch, d), "scalar": (batch, d, 1)}.get(self.noise_type)
        if wanted is None:
            wanted = (batch, d, sigma.shape[-1] if getattr(sigma, "ndim", 0) == 3 else "m")
        if not torch.is_tensor(sigma) or sigma.shape != wanted:
            raise ValueError(
                f"The diffusion returned {_described(sigma)}, but {self.noise_type} noise needs a "
                f"tensor of shape ({', '.join(map(str, wanted))}). Change it, or the noise_type."
            )
        self.channels = sigma.shape[-1]
        return mu, sigma

    def _has(self, *names: str) -> bool:
        return any(name in self.methods for name in names)

    def _call(self, name: str, t: Time, y: Tensor, *noise: Tensor) -> Any:
        methods = self.methods
        if self._trial_methods:
            methods = self._trial_methods.get(threading.get_ident(), methods)
        method, t, y = as_called(methods[name]), self.time(t), y.clone() if self.copies_state else y
        return (
            _in_a_graph(method, t, y, *noise) if self._learnt.needs_graph else method(t, y, *noise)
        )

    def _for_trials(self, methods: dict[str, Method], copier: ModelCopier) -> dict[str, Method]:
        """Copies that draw no global random numbers. They find out if the model needs a graph."""
        learnt, draws = self._learnt, copier.draws

        def for_trials(method: Method) -> Method:
            calls = 0

            def call(t: Tensor, y: Tensor, *noise: Tensor) -> Any:
                nonlocal calls
                calls += 1
                watched = calls == 1 or draws.has_drawn or draws.has_branched
                with draws if watched else contextlib.nullcontext():
                    try:
                        return method(t, y, *noise)
                    except RuntimeError:
                        with contextlib.suppress(RuntimeError):
                            if calls <= 4 and not learnt.needs_graph:
                                result = _in_a_graph(method, t, y, *noise)
                                learnt.needs_graph = True
                                return result
                        raise

            return call

        return {name: for_trials(copier.function(each)) for name, each in methods.items()}

    def _unit_noises(self, y: Tensor) -> list[Tensor]:
        if self.noise_type == "diagonal":
            return [torch.ones_like(y)]
        assert self.channels is not None
        return [unit.expand(len(y), -1) for unit in y.new_ones(self.channels).diag()]

    def _columns(self, products: list[Tensor]) -> Tensor:
        return products[0] if self.noise_type == "diagonal" else torch.stack(products, -1)


def _in_a_graph(method: Method, t: Tensor, y: Tensor, *noise: Tensor) -> Any:
    with torch.enable_grad():
        return method(t, y if y.requires_grad else y.detach().requires_grad_(), *noise)


def _find_methods(sde: object, names: dict[str, str]) -> dict[str, Method]:
    for role, name in names.items():
        if role not in _METHODS:
            raise ValueError(f"names has the unknown key {role!r}. Use {', '.join(_METHODS)}.")
        if not hasattr(sde, name):
            raise ValueError(
                f"names gives {name!r} as the {role}, but the model has no such method."
            )
    found = {role: getattr(sde, names.get(role, name), None) for role, name in _METHODS.items()}
    renamed = {role for role, name in names.items() if name != _METHODS[role]}
    # A method that was asked for by name must not lose to another that has its default name.
    chosen = {part for role in renamed for part in _parts(role)}
    methods: dict[str, Method] = {
        _METHODS[role]: method
        for role, method in found.items()
        if method is not None and (role in renamed or not chosen & _parts(role))
    }
    if (both := found["drift_and_diffusion"]) and "f_and_g" not in methods:
        if "drift" not in chosen:
            methods.setdefault("f", functools.partial(_part_of, both, 0))
        if "diffusion" not in chosen:
            methods.setdefault("g", functools.partial(_part_of, both, 1))
    for part, letter in (("drift", "f"), ("diffusion", "g")):
        if not any(letter in name.split("_") for name in methods):
            raise ValueError(f"The model has no {part}. Define {letter}(t, y) or f_and_g(t, y).")
    return methods


def _part_of(both: Method, part: int, t: Tensor, y: Tensor) -> Tensor:
    return both(t, y)[part]


def _parts(role: str) -> set[str]:
    return set() if role == "prior_drift" else {"drift", "diffusion"} & set(role.split("_"))


def _described(value: object) -> str:
    return f"shape {tuple(value.shape)}" if torch.is_tensor(value) else repr(value)
