"""A torchsde model, read once: whichever methods it has, under whichever names."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from sde_transform_plugin._arrays import like

from ._state import traceless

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


class Equation:
    """The user's model as an SDE that has ``f``, ``g`` and ``f_and_g``.

    It takes any time, and hands the model the tensor that torchsde would have handed it.
    """

    noise_type: str
    sde_type: str

    def __init__(
        self, sde: Any, y0: Tensor, ts: Any, names: dict[str, str] | None, channels: int | None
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
        self._device = y0.device
        floating = torch.is_tensor(ts) and ts.is_floating_point()
        self._clock = (ts if floating else y0).new_zeros(()).detach()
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

    def time(self, t: Any) -> Tensor:
        if not torch.is_tensor(t):
            return self._clock.new_full((), float(t))
        return t.to(self._clock) if self._casts else t

    def f(self, t: Any, y: Tensor) -> Tensor:
        if "f" in self.methods:
            return self._call("f", t, y)
        if "f_and_g" in self.methods:
            return self._call("f_and_g", t, y)[0]
        return self._call("f_and_g_prod", t, y, self._unit_noises(y)[0])[0]

    def g(self, t: Any, y: Tensor) -> Tensor:
        if "g" in self.methods:
            return self._call("g", t, y)
        if "f_and_g" not in self.methods and "g_prod" in self.methods:
            return self._columns([self._call("g_prod", t, y, v) for v in self._unit_noises(y)])
        return self.f_and_g(t, y)[1]

    def f_and_g(self, t: Any, y: Tensor) -> tuple[Tensor, Tensor]:
        if "f_and_g" in self.methods:
            return self._call("f_and_g", t, y)
        t = self.time(t)
        if self._has("g", "g_prod"):
            return self.f(t, y), self.g(t, y)
        pairs = [self._call("f_and_g_prod", t, y, v) for v in self._unit_noises(y)]
        return pairs[0][0], self._columns([product for _, product in pairs])

    def h(self, t: Any, y: Tensor) -> Tensor:
        if "h" not in self.methods:
            raise ValueError(
                "logqp=True needs the prior drift. Define h(t, y) on the model, or name it with "
                'names={"prior_drift": ...}.'
            )
        return self._call("h", t, y)

    def raw(self, name: str, t: Any, y: Tensor) -> Any:
        """Call ``f`` or ``f_and_g`` on ``y`` itself, even if the model writes into it."""
        copies, self.copies_state = self.copies_state, False
        try:
            return getattr(self, name)(t, y)
        finally:
            self.copies_state = copies

    def untransformed(self) -> Any:
        """The model with just the methods that it has, and only its time converted."""

        def timed(method: Callable[..., Any]) -> Callable[..., Any]:
            return lambda t, *states: method(self.time(t), *states)

        methods = {name: timed(method) for name, method in self.methods.items()}
        return SimpleNamespace(noise_type=self.noise_type, sde_type=self.sde_type, **methods)

    def traceless(self) -> AbstractContextManager[None]:
        return traceless(self.sde, self._device, self.written)

    def read_function(self, function: Callable[..., Any]) -> Callable[[Any, Tensor], Tensor]:
        """A user's function of (t, y) with one value a path, as a field with values (n,)."""

        def field(t: Any, y: Tensor) -> Tensor:
            value = like(function(self.time(t), y), y)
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

    def read_clock(self, function: Callable[..., Any]) -> Callable[[Any], Any]:
        return lambda t: function(self.time(t))

    def check_shapes(self, t: float, y0: Tensor) -> None:
        mu, sigma = self.f_and_g(t, y0.clone())
        batch, d = y0.shape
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

    def _has(self, *names: str) -> bool:
        return any(name in self.methods for name in names)

    def _call(self, name: str, t: Any, y: Tensor, *noise: Tensor) -> Any:
        return self.methods[name](self.time(t), y.clone() if self.copies_state else y, *noise)

    def _unit_noises(self, y: Tensor) -> list[Tensor]:
        if self.noise_type == "diagonal":
            return [torch.ones_like(y)]
        assert self.channels is not None
        return [unit.expand(len(y), -1) for unit in y.new_ones(self.channels).diag()]

    def _columns(self, products: list[Tensor]) -> Tensor:
        return products[0] if self.noise_type == "diagonal" else torch.stack(products, -1)


def _find_methods(sde: Any, names: dict[str, str]) -> dict[str, Callable[..., Any]]:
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
    methods: dict[str, Callable[..., Any]] = {
        _METHODS[role]: method
        for role, method in found.items()
        if method is not None and (role in renamed or not chosen & _parts(role))
    }
    if (both := found["drift_and_diffusion"]) and "f_and_g" not in methods:
        if "drift" not in chosen:
            methods.setdefault("f", lambda t, y: both(t, y)[0])
        if "diffusion" not in chosen:
            methods.setdefault("g", lambda t, y: both(t, y)[1])
    for part, letter in (("drift", "f"), ("diffusion", "g")):
        if not any(letter in name.split("_") for name in methods):
            raise ValueError(f"The model has no {part}. Define {letter}(t, y) or f_and_g(t, y).")
    return methods


def _parts(role: str) -> set[str]:
    return set() if role == "prior_drift" else {"drift", "diffusion"} & set(role.split("_"))


def _described(value: Any) -> str:
    return f"shape {tuple(value.shape)}" if torch.is_tensor(value) else repr(value)
