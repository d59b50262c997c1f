"""Brownian sources: a fast one for fixed steps, and a view that fits the user's to our solve."""

from __future__ import annotations

import itertools
import math
import numbers
from typing import Any

import numpy as np
import torch
import torchsde
from torch import Tensor

from sde_transform_plugin._interface import new_result, whole_number


def read_seed(seed: int | None) -> int:
    """``seed``, or else one drawn from torch's generator, so that ``manual_seed`` rules."""
    if seed is None:
        return int(torch.randint(2**62, (), device="cpu"))
    return whole_number("seed", seed, least=0)


def entropy_of(bm: object) -> int | None:
    """The seed of any of torchsde's Brownian motions, or of one that wraps one of them."""
    if isinstance(entropy := getattr(bm, "entropy", None), numbers.Integral):
        return int(entropy)
    inner = (
        x for x in getattr(bm, "__dict__", {}).values() if isinstance(x, torchsde.BaseBrownian)
    )
    slots = (getattr(bm, name, None) for name in ("_interval", "base_brownian"))
    wrapped = next(filter(None, itertools.chain(slots, inner)), None)
    return None if wrapped is None else entropy_of(wrapped)


class _Source(torchsde.BaseBrownian):
    def __init__(
        self, shape: tuple[int, int], template: Tensor | torchsde.BaseBrownian, levy_area: str
    ) -> None:
        self._shape, self._levy_area = shape, levy_area
        self._dtype, self._device = template.dtype, template.device

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self._shape})"

    shape = property(lambda self: self._shape)
    dtype = property(lambda self: self._dtype)
    device = property(lambda self: self._device)
    levy_area_approximation = property(lambda self: self._levy_area)


class Stream(_Source):
    """Fresh increments for intervals that follow one another. It remembers nothing, so it cannot
    serve a solver that asks twice; :meth:`mark` and :meth:`rewind` replay a stretch."""

    def __init__(self, shape: tuple[int, int], y0: Tensor, seed: int, space_time: bool) -> None:
        super().__init__(shape, y0, "space-time" if space_time else "none")
        self._reached = -math.inf
        self._generator: Any
        # NumPy's normal numbers cost half of torch's in float64, and thrice in float32.
        self._numpy = y0.device.type == "cpu" and y0.dtype == torch.float64
        if self._numpy:
            self._generator = np.random.Generator(np.random.SFC64(seed))
        else:
            self._generator = torch.Generator(y0.device).manual_seed(seed % 2**63)

    def __call__(
        self, ta: float | Tensor, tb: float | Tensor, return_U: bool = False, return_A: bool = False
    ) -> Tensor | tuple[Tensor, ...]:
        start, end = float(ta), float(tb)
        if start < self._reached or return_A:
            raise RuntimeError("A Brownian stream gives each interval once, and no Lévy area.")
        self._reached, step = end, end - start
        increment = self._normal(math.sqrt(step))
        if not return_U:
            return increment
        return increment, step * (increment / 2 + self._normal(math.sqrt(step / 12)))

    def standard_normals(self, steps: int) -> Tensor:
        """The next increments, each over the root of its step, (steps, batch, m)."""
        values: Any = new_result(
            (steps, *self._shape), torch.empty(0, dtype=self._dtype, device=self._device)
        )
        if self._numpy:
            self._generator.standard_normal(out=values.numpy())
        else:  # torch would give other numbers in one call than step by step
            for row in values.unbind():
                row.normal_(generator=self._generator)
        return values

    def mark(self) -> tuple[float, Any]:
        if self._numpy:
            return self._reached, self._generator.bit_generator.state
        return self._reached, self._generator.get_state()

    def rewind(self, mark: tuple[float, Any]) -> None:
        self._reached, state = mark
        if self._numpy:
            self._generator.bit_generator.state = state
        else:
            self._generator.set_state(state)

    def _normal(self, deviation: float) -> Tensor:
        if self._numpy:
            values = torch.from_numpy(self._generator.standard_normal(self._shape))
            return values.mul_(deviation)
        values = torch.empty(self._shape, dtype=self._dtype, device=self._device)
        return values.normal_(0.0, deviation, generator=self._generator)


class Increments(_Source):
    """A Brownian motion given by its increments (steps, batch, m) over steps of ``dt``."""

    def __init__(self, dW: np.ndarray, t0: float, dt: float, y0: Tensor) -> None:
        super().__init__(dW.shape[1:], y0, "none")
        self._dW, self._t0, self._dt = torch.as_tensor(dW).to(y0), t0, dt

    def __call__(self, ta: float | Tensor, tb: float | Tensor, **_: bool) -> Tensor:
        first, last = (round((float(t) - self._t0) / self._dt) for t in (ta, tb))
        return self._dW[first:last].sum(0)


class Fitted(_Source):
    """The user's Brownian motion with the noise-free ``logqp`` channel added or dropped, and asked
    for no time that only float32 rounding puts outside it."""

    def __init__(self, bm: torchsde.BaseBrownian, channels: int, slack: float) -> None:
        super().__init__((bm.shape[0], channels), bm, bm.levy_area_approximation)
        self._bm, self._slack = bm, slack
        interval = getattr(bm, "_interval", bm)
        self._resolution = getattr(interval, "_tol", 0.0) / 1000
        self._ends = getattr(interval, "_start", -math.inf), getattr(interval, "_end", math.inf)

    def __call__(
        self, ta: float | Tensor, tb: float | Tensor, **wanted: bool
    ) -> Tensor | tuple[Tensor, ...]:
        first, last = self._ends
        if first - self._slack <= ta < first:
            ta = first
        if last < tb <= last + self._slack:
            ta, tb = min(ta, last), last
        if tb - ta < self._resolution:  # a last sliver of a step, on which a tree recurses forever
            ta = tb
        values = self._bm(ta, tb, **wanted)
        return tuple(map(self._fit, values)) if isinstance(values, tuple) else self._fit(values)

    def _fit(self, values: Tensor) -> Tensor:
        spare = self._shape[1] - values.shape[1]
        return torch.nn.functional.pad(values, (0, spare)) if spare else values


def seeded_tree(
    shape: tuple[int, int], y0: Tensor, times: Tensor, dt: float, seed: int, method: str
) -> torchsde.BrownianInterval:
    """torchsde's own Brownian motion, for solvers that ask twice. Knowing dt keeps it shallow."""
    return torchsde.BrownianInterval(
        t0=min(times[0].item(), times[0].to(y0.real.dtype).item()),  # either may be asked for
        t1=max(times[-1].item(), times[-1].to(y0.real.dtype).item()),
        size=shape,
        dtype=y0.dtype,
        device=y0.device,
        entropy=seed,
        dt=dt,
        levy_area_approximation={"srk": "space-time", "log_ode": "foster"}.get(method, "none"),
    )
