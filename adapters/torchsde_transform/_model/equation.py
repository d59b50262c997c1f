"""A uniform interface to the user's torchsde model.

torchsde lets a model define its drift and noise through several combinations of methods, under
names of the user's choice. :class:`Equation` provides ``f``, ``g`` and ``f_and_g`` for all of them.
It also decides which object a call goes to. The calls of a solve go to the user's model. *Trial
calls*, which test the model for jumps before the solve, go to a copy, so that they cannot change
the model's state.

States y and the drift mu have the shape (batch, d). The noise sigma has the shape (batch, d) if it
is diagonal, and otherwise (batch, d, m), where m is the number of noise channels.
"""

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
"""A method of the user's model. It returns one tensor or a pair of tensors."""

_METHODS = {
    "drift": "f",
    "diffusion": "g",
    "prior_drift": "h",
    "diffusion_prod": "g_prod",
    "drift_and_diffusion": "f_and_g",
    "drift_and_diffusion_prod": "f_and_g_prod",
}
"""The default method name for each key of torchsde's ``names`` argument."""
_ALLOWED_TYPES = {
    "noise_type": ("diagonal", "scalar", "additive", "general"),
    "sde_type": ("ito", "stratonovich"),
}


class _Snapshot(dict[str, Method]):
    """The methods of a copy of the model that is used for real steps, such as those that a backward
    pass repeats. The methods of a copy for trial calls are in a plain ``dict`` instead."""


class Equation:
    """The user's model, as an SDE with the methods ``f``, ``g`` and ``f_and_g``.

    These methods accept the time as a number or as any tensor. The model receives it in the dtype
    and on the device that torchsde would have used.

    Attributes:
        sde: The user's model.
        methods: The methods that the model has, under torchsde's default names.
        channels: The number of noise channels, or None if it is not known yet.
        clock: A scalar zero with the dtype and device in which the model receives the time.
        copies_state: Whether the model writes into its argument ``y``, and so must be given a copy.
        written: The ids of the model's tensors that a call of the model modifies.
        walls: The reflecting walls of the solve, if any. The model may be undefined beyond them, so
            callers should pass trial states through :meth:`inside`.
        interruptions: The events and stops of the solve.
        whole_batch: Whether the solver advances all paths together, in one batch.
        guide: The trial states of the real model, or None. It is set if this equation only poses a
            function such as a payoff as its drift, so that the function can be tested for jumps.
        carries_log_ratio: Whether the last coordinate is torchsde's ``logqp`` term.
    """

    noise_type: str
    sde_type: str
    carries_log_ratio = False
    guide: Probes | None = None
    walls: Walls | None = None
    interruptions = Interruptions()
    whole_batch = False
    _source: Equation | None = None  # the equation that this one was derived from
    _first_noise: tuple[str, Any] | None = None  # (method name, result); see `count_channels`

    def __init__(
        self,
        sde: object,
        y0: Tensor,
        ts: ArrayLike | None,
        names: dict[str, str] | None,
        channels: int | None,
    ) -> None:
        for label, allowed in _ALLOWED_TYPES.items():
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
        # What trial calls have shown. Shallow copies of this equation share this object.
        self._observed = SimpleNamespace(needs_graph=False, changes=False)
        # By thread id, the methods of the copy of the model that the thread is currently calling.
        self._active_methods: dict[int, dict[str, Method]] = {}
        self._lazy_start = y0 if is_lazy(sde) else None
        time_template = ts if isinstance(ts, Tensor) and ts.is_floating_point() else y0.real
        self.clock = time_template.new_zeros(()).detach()
        self._converts_time = ts is not None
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
        """Return everything that the results of calls depend on, for use in a cache key."""
        return [
            self.methods,
            self.noise_type,
            self.sde_type,
            self.clock.dtype,
            self.channels,
            self.walls,
        ]

    def time(self, t: Time) -> Tensor:
        """Return ``t`` as the tensor that the model should receive."""
        if not torch.is_tensor(t):
            return self.clock.new_full((), float(t))
        clock = self.clock
        if not self._converts_time or (t.dtype == clock.dtype and t.device == clock.device):
            return t
        # Copying a CPU scalar to a GPU would synchronise the two. Adding it to a GPU tensor passes
        # it as a kernel argument, which does not.
        return clock + t.to(clock.dtype) if t.is_cpu and not clock.is_cpu else t.to(clock)

    def inside(self, y: Tensor) -> Tensor:
        """Return the states ``y``, moved inside the reflecting walls if there are any."""
        return y if self.walls is None else self.walls.inside(y)

    def f(self, t: Time, y: Tensor) -> Tensor:
        if "f" in self.methods:
            return self._call("f", t, y)
        if "f_and_g" in self.methods:
            return self._call("f_and_g", t, y)[0]
        return self._call("f_and_g_prod", t, y, self._unit_increments(y)[0])[0]

    def g(self, t: Time, y: Tensor) -> Tensor:
        if "g" in self.methods:
            return self._call("g", t, y)
        if "f_and_g" not in self.methods and "g_prod" in self.methods:
            return self._noise_from_products(
                [self._call("g_prod", t, y, v) for v in self._unit_increments(y)]
            )
        return self.f_and_g(t, y)[1]

    def f_and_g(self, t: Time, y: Tensor) -> tuple[Tensor, Tensor]:
        if "f_and_g" in self.methods:
            return self._call("f_and_g", t, y)
        t = self.time(t)
        if self._has("g", "g_prod"):
            return self.f(t, y), self.g(t, y)
        pairs = [self._call("f_and_g_prod", t, y, v) for v in self._unit_increments(y)]
        return pairs[0][0], self._noise_from_products([product for _, product in pairs])

    def h(self, t: Time, y: Tensor) -> Tensor:
        """Return the prior drift, which ``logqp=True`` needs."""
        if "h" not in self.methods:
            raise ValueError(
                "logqp=True needs the prior drift. Define h(t, y) on the model, or name it with "
                'names={"prior_drift": ...}.'
            )
        return self._call("h", t, y)

    @property
    def raw(self) -> Equation:
        """This equation with ``copies_state`` turned off, so that the model gets ``y`` itself."""
        if not self.copies_state:
            return self
        other = copy.copy(self)
        other.copies_state = False
        return other

    @property
    def on_trial(self) -> bool:
        """Whether this thread is currently making trial calls, on a copy of the model."""
        if self._source is not None:
            return self._source.on_trial
        active = self._active_methods
        return bool(active) and type(active.get(threading.get_ident())) is dict

    @property
    def needs_graph(self) -> bool:
        """Whether the model uses autograd itself, and fails unless gradients are enabled for it."""
        return self._observed.needs_graph

    @property
    def changes_in_calls(self) -> bool:
        """Whether a trial call has changed a copy of the model, or drawn a random number."""
        return self._observed.changes

    def drift(self, t: Time, y: Tensor) -> Tensor | tuple[Tensor, Tensor]:
        """Return mu, or the pair (mu, sigma) if the model gives mu only through ``f_and_g``."""
        both = "f" not in self.methods and "f_and_g" in self.methods
        return self.f_and_g(t, y) if both else self.f(t, y)

    def separately(self, t: Time, y: Tensor) -> tuple[Tensor, Tensor]:
        """Return (mu, sigma), taking mu from the model's ``f`` even if it also has ``f_and_g``."""
        result = self.drift(t, y)
        return result if isinstance(result, (tuple, list)) else (result, self.g(t, y))

    def derived(self, **methods: Method) -> Equation:
        """Return a copy of this equation with other ``methods``, which must call this equation.

        Trial calls of the derived equation go to this equation's copy of the model.
        """
        other = copy.copy(self)
        other.methods = methods
        other._source = self
        other._active_methods = {}
        return other

    def with_drift(self, drift: Callable[[Tensor, Tensor], Any]) -> Equation:
        """Return a derived equation that calls ``drift`` in place of :meth:`drift`."""
        both = "f" not in self.methods and "f_and_g" in self.methods
        prior = {"h": self.raw.h} if "h" in self.methods else {}
        return self.derived(**{"f_and_g" if both else "f": drift}, g=self.raw.g, **prior)

    def parameters(self) -> list[Tensor]:
        """Return the model's tensors that require a gradient."""
        values = (value for _, _, value in attributes(self.sde))
        return [value for value in values if isinstance(value, Tensor) and value.requires_grad]

    def untransformed(
        self, on_call: Callable[[Tensor, Tensor], None] | None, converts_time: bool
    ) -> SimpleNamespace:
        """Return a proxy of the model for torchsde, with exactly the methods that the model has.

        Args:
            on_call: A callback that gets the time and the states at each call of the drift.
            converts_time: Whether to pass the time through :meth:`time` first.
        """
        # A result that `count_channels` has already computed answers torchsde's first call.
        precomputed = dict([self._first_noise] if self._first_noise else [])

        def proxy_method(name: str, method: Method) -> Method:
            def call(t: Tensor, y: Tensor, *noise: Tensor) -> Any:
                if on_call is not None and name.startswith("f"):
                    on_call(t, y)
                if name in precomputed:
                    return precomputed.pop(name)
                return method(self.time(t) if converts_time else t, y, *noise)

            return call

        methods = {name: proxy_method(name, method) for name, method in self.methods.items()}
        return SimpleNamespace(noise_type=self.noise_type, sde_type=self.sde_type, **methods)

    def count_channels(self, t: float, y0: Tensor, for_solver: bool) -> int:
        """Return the number of noise channels, calling the model if it is not known yet.

        ``for_solver`` says that torchsde will solve the proxy from :meth:`untransformed`. The call
        then goes to the real model, and its result is reused for torchsde's own shape check. So the
        model is called no more often than it would be without this package.
        """
        if self.noise_type == "diagonal":
            return y0.shape[1]
        if self.channels is None:
            name = "g" if "g" in self.methods else "f_and_g"
            with contextlib.nullcontext() if for_solver else self.preserve_state():
                result = self._call(name, t, y0.clone())
            self.channels = (result if name == "g" else result[1]).shape[-1]
            self._first_noise = (name, result) if for_solver else None
        return self.channels

    @contextlib.contextmanager
    def preserve_state(self, stand_ins: Mapping[int, Tensor] | None = None) -> Iterator[None]:
        """Inside this context, send this thread's calls to a copy of the model.

        The copy uses ``stand_ins`` in place of the tensors with those ids. On exit, the equation
        notes whether the calls changed the copy or drew random numbers. Nested contexts without
        ``stand_ins`` keep using the same copy.
        """
        if self._source is not None:
            with self._source.preserve_state(stand_ins):
                yield
            return
        if self.on_trial and stand_ins is None:
            yield
            return
        if (start := self._lazy_start) is not None:
            # A lazy module creates its parameters in its first call. They must be created in the
            # real model, so call that once before copying it.
            self._lazy_start = None
            self.separately(0.0, start.clone())
        copier = ModelCopier(stand_ins)
        with self._calling(self._for_trials(self.methods, copier)):
            yield
        with contextlib.suppress(RuntimeError):  # Under `torch.func.vmap`, values cannot be read.
            self.written |= copier.written()
            self._observed.changes |= copier.has_drawn() or bool(copier.changes())

    def copy(self, seed: tuple[int, ...] | None = None) -> ModelCopy:
        """Return the drift and noise functions of a fresh copy of the model.

        With ``seed=None``, the copy is for trial calls. With a tuple, it is for the steps of a
        solve. Unless that tuple is empty, each call first seeds the model's own random numbers from
        the tuple and the time ``t``, so that a repeated step gets the same numbers.
        """
        root = self
        while root._source is not None:
            root = root._source
        copier = ModelCopier()
        active = root._active_methods.get(threading.get_ident())
        methods = active if isinstance(active, _Snapshot) else root.methods
        if seed is None:
            methods = root._for_trials(methods, copier)
        else:
            methods = _Snapshot({name: copier.function(method) for name, method in methods.items()})

        def on_the_copy(function: Method, t: Time, y: Tensor) -> Any:
            with contextlib.ExitStack() as stack:
                stack.enter_context(root._calling(methods))
                if seed:
                    time_bits = int(np.float64(float(t)).view(np.uint64))
                    step_seed = *seed, time_bits
                    copier.reseed(*step_seed)
                    stack.enter_context(seeded_draws(hash(step_seed) % 2**63, y.device))
                return function(t, y)

        f_and_g, f, g = (
            functools.partial(on_the_copy, function) for function in (self.f_and_g, self.f, self.g)
        )
        return ModelCopy(f_and_g, f, g, copier)

    def snapshot(self) -> Callable[[], AbstractContextManager[None]]:
        """Copy the model now, and return a function that makes contexts for calling that copy.

        Attributes that are assigned to the model later do not affect the copy.
        """
        if self._source is not None:
            return self._source.snapshot()
        copier = ModelCopier()
        methods = _Snapshot(
            {name: copier.function(method) for name, method in self.methods.items()}
        )
        return functools.partial(self._calling, methods)

    @contextlib.contextmanager
    def _calling(self, methods: dict[str, Method]) -> Iterator[None]:
        """Inside this context, make this thread call ``methods`` instead of the model's."""
        thread = threading.get_ident()
        active = self._active_methods
        previous = active.get(thread)
        active[thread] = methods
        try:
            yield
        finally:
            del active[thread]
            if previous:
                active[thread] = previous

    def read_function(
        self, function: Method, timed: bool = True
    ) -> Callable[[Any, Tensor], Tensor]:
        """Wrap a user's function that gives one value for each path, such as an event's rate.

        ``function`` takes (t, y) if ``timed`` is true, and otherwise only y. The wrapper always
        takes (t, y), checks the result, and returns it in the shape (batch,).
        """

        def field(t: Time, y: Tensor) -> Tensor:
            t = self.time(t)
            arguments = (t, y) if timed else (y,)
            value = like(as_called(function)(*arguments), y)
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
        """Wrap an event's reset function, so that its result is checked and has the form of ``y``.

        The wrapper takes the time, the states and optionally the *marks* of a Poisson event, which
        are normal random numbers of shape (batch, marks). They are passed on to ``function`` only
        if ``marks`` is positive.
        """

        def reset(t: Time, y: Tensor, *normals: Tensor) -> Tensor:
            value = as_called(function)(self.time(t), y.clone(), *normals[:marks])
            is_number = isinstance(value, numbers.Real) and y.shape[1] == 1
            if not (is_number or (torch.is_tensor(value) and value.shape == y.shape)):
                raise ValueError(
                    f"it returned {_described(value)} for states of shape {tuple(y.shape)}. Return "
                    "the new states, in a tensor of the same shape."
                )
            return torch.full_like(y, value) if is_number else value.to(y.dtype)

        return reset

    @property
    def acts_within_steps(self) -> bool:
        """Whether the solve has walls, events or stops."""
        return self.walls is not None or bool(self.interruptions)

    def read_clock(self, function: Method) -> Callable[[Any], Any]:
        """Wrap a user's function of the time alone, so that it gets the time as the model does."""
        return lambda t: as_called(function)(self.time(t))

    def check_shapes(self, t: float, y0: Tensor) -> None:
        """Call the model once, and raise an error if its drift or noise has the wrong shape."""
        with torch.no_grad():
            self.checked(self.f_and_g(t, y0.clone()), y0)

    def checked(self, coefficients: tuple[Tensor, Tensor], y0: Tensor) -> tuple[Tensor, Tensor]:
        """Check the shapes of the pair (mu, sigma), note the number of channels, and return it."""
        mu, sigma = coefficients
        batch, d = y0.shape
        if not torch.is_tensor(mu) or mu.shape != y0.shape:
            raise ValueError(
                f"The drift returned {_described(mu)} for states of shape {(batch, d)}. It must "
                "return a tensor of the same shape."
            )
        expected: Any = {"diagonal": (batch, d), "scalar": (batch, d, 1)}.get(self.noise_type)
        if expected is None:
            expected = (batch, d, sigma.shape[-1] if getattr(sigma, "ndim", 0) == 3 else "m")
        if not torch.is_tensor(sigma) or sigma.shape != expected:
            raise ValueError(
                f"The diffusion returned {_described(sigma)}, but {self.noise_type} noise needs a "
                f"tensor of shape ({', '.join(map(str, expected))}). Change it, or the noise_type."
            )
        self.channels = sigma.shape[-1]
        return mu, sigma

    def _has(self, *names: str) -> bool:
        """Return whether the model has at least one of these methods."""
        return any(name in self.methods for name in names)

    def _call(self, name: str, t: Time, y: Tensor, *noise: Tensor) -> Any:
        """Call the named method of the model, or of the copy that this thread is using."""
        methods = self.methods
        if self._active_methods:
            methods = self._active_methods.get(threading.get_ident(), methods)
        method = as_called(methods[name])
        t = self.time(t)
        if self.copies_state:
            y = y.clone()
        if self._observed.needs_graph:
            return _call_with_autograd(method, t, y, *noise)
        return method(t, y, *noise)

    def _for_trials(self, methods: dict[str, Method], copier: ModelCopier) -> dict[str, Method]:
        """Return copies of ``methods`` for trial calls, which leave torch's global generator alone.

        The copies also detect a model that uses autograd itself. If one of the first four calls
        fails, it is repeated with gradients enabled, and a success sets :attr:`needs_graph`.
        """
        observed, draws = self._observed, copier.draws

        def for_trials(method: Method) -> Method:
            calls = 0

            def call(t: Tensor, y: Tensor, *noise: Tensor) -> Any:
                nonlocal calls
                calls += 1
                # Intercepting every torch function is slow. After the first call, do it only for a
                # model that has drawn random numbers or may do so in another branch.
                intercepts = calls == 1 or draws.has_drawn or draws.has_branched
                with draws if intercepts else contextlib.nullcontext():
                    try:
                        return method(t, y, *noise)
                    except RuntimeError:
                        with contextlib.suppress(RuntimeError):
                            if calls <= 4 and not observed.needs_graph:
                                result = _call_with_autograd(method, t, y, *noise)
                                observed.needs_graph = True
                                return result
                        raise

            return call

        return {name: for_trials(copier.function(method)) for name, method in methods.items()}

    def _unit_increments(self, y: Tensor) -> list[Tensor]:
        """Return the increments (batch, m) whose products with sigma are the columns of sigma.

        For diagonal noise, a single increment of ones gives all of sigma.
        """
        if self.noise_type == "diagonal":
            return [torch.ones_like(y)]
        assert self.channels is not None
        return [unit.expand(len(y), -1) for unit in y.new_ones(self.channels).diag()]

    def _noise_from_products(self, products: list[Tensor]) -> Tensor:
        return products[0] if self.noise_type == "diagonal" else torch.stack(products, -1)


def _call_with_autograd(method: Method, t: Tensor, y: Tensor, *noise: Tensor) -> Any:
    """Call ``method`` with gradients enabled, and with a ``y`` that requires a gradient."""
    with torch.enable_grad():
        return method(t, y if y.requires_grad else y.detach().requires_grad_(), *noise)


def _find_methods(sde: object, names: dict[str, str]) -> dict[str, Method]:
    """Return the model's methods under their default names, after applying the user's ``names``.

    A *role* is a key of ``names``, such as "drift" or "drift_and_diffusion".
    """
    for role, name in names.items():
        if role not in _METHODS:
            raise ValueError(f"names has the unknown key {role!r}. Use {', '.join(_METHODS)}.")
        if not hasattr(sde, name):
            raise ValueError(
                f"names gives {name!r} as the {role}, but the model has no such method."
            )
    available = {role: getattr(sde, names.get(role, name), None) for role, name in _METHODS.items()}
    renamed = {role for role, name in names.items() if name != _METHODS[role]}
    # A method that the user has named takes priority. For example, if `names` gives the drift, the
    # model's `f_and_g` is dropped, because it would otherwise supply a different drift.
    named_parts = {part for role in renamed for part in _parts(role)}
    methods: dict[str, Method] = {
        _METHODS[role]: method
        for role, method in available.items()
        if method is not None and (role in renamed or not named_parts & _parts(role))
    }
    # If `f_and_g` was dropped, it can still supply the part that the user has not named.
    if (f_and_g := available["drift_and_diffusion"]) and "f_and_g" not in methods:
        if "drift" not in named_parts:
            methods.setdefault("f", functools.partial(_part_of, f_and_g, 0))
        if "diffusion" not in named_parts:
            methods.setdefault("g", functools.partial(_part_of, f_and_g, 1))
    for part, letter in (("drift", "f"), ("diffusion", "g")):
        if not any(letter in name.split("_") for name in methods):
            raise ValueError(f"The model has no {part}. Define {letter}(t, y) or f_and_g(t, y).")
    return methods


def _part_of(f_and_g: Method, part: int, t: Tensor, y: Tensor) -> Tensor:
    """Return the drift (``part`` 0) or the noise (``part`` 1) from a combined method."""
    return f_and_g(t, y)[part]


def _parts(role: str) -> set[str]:
    """Return which of "drift" and "diffusion" a method with this role provides."""
    return set() if role == "prior_drift" else {"drift", "diffusion"} & set(role.split("_"))


def _described(value: object) -> str:
    """Describe a value for an error message: a tensor by its shape, and anything else by repr."""
    return f"shape {tuple(value.shape)}" if torch.is_tensor(value) else repr(value)
