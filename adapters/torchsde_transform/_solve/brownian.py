"""Brownian motions for torchsde's solvers.

torchsde's own Brownian motion can be queried on any interval, any number of times, which makes it
slow. A solve with fixed steps needs each increment only once, and uses the faster :class:`Stream`.
:class:`Increments` replays increments that were drawn beforehand, and :class:`Fitted` adapts a
Brownian motion that the user passed in.

All of them have the shape (batch, m), where m is the number of noise channels. A call ``bm(ta,
tb)`` returns the increment W(tb) − W(ta).
"""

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
    """Return the checked ``seed``. If it is None, draw one from torch's global generator, so that
    ``torch.manual_seed`` determines the noise."""
    if seed is None:
        return int(torch.randint(2**62, (), device="cpu"))
    return whole_number("seed", seed, least=0)


def entropy_of(bm: object) -> int | None:
    """Return the seed of a torchsde Brownian motion, or None if it has none.

    torchsde calls the seed "entropy". If ``bm`` wraps another Brownian motion, the seed of the
    wrapped one is returned.
    """
    if isinstance(entropy := getattr(bm, "entropy", None), numbers.Integral):
        return int(entropy)
    held_motions = (
        value
        for value in getattr(bm, "__dict__", {}).values()
        if isinstance(value, torchsde.BaseBrownian)
    )
    # torchsde's own wrappers keep the wrapped motion under one of these names.
    known_attributes = (getattr(bm, name, None) for name in ("_interval", "base_brownian"))
    wrapped = next(filter(None, itertools.chain(known_attributes, held_motions)), None)
    return None if wrapped is None else entropy_of(wrapped)


class _Source(torchsde.BaseBrownian):
    """The properties that torchsde requires of a Brownian motion. The dtype and the device are
    taken from ``template``."""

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
    """A Brownian motion that draws a fresh increment for each of a series of consecutive intervals.

    It stores no increments, so it does not work with a solver that queries an interval twice. To
    repeat part of a solve, save the generator's state with :meth:`mark` and restore it with
    :meth:`rewind`. ``space_time`` says whether the solver also needs the time integral of W, as the
    method "srk" does. The increments have the dtype and the device of ``y0``.
    """

    def __init__(self, shape: tuple[int, int], y0: Tensor, seed: int, space_time: bool) -> None:
        super().__init__(shape, y0, "space-time" if space_time else "none")
        self._reached = -math.inf
        self._generator: Any
        # Compared with torch, NumPy takes half as long to draw normal numbers in float64, but three
        # times as long in float32.
        self._uses_numpy = y0.device.type == "cpu" and y0.dtype == torch.float64
        if self._uses_numpy:
            self._generator = np.random.Generator(np.random.SFC64(seed))
        else:
            self._generator = torch.Generator(y0.device).manual_seed(seed % 2**63)

    def __call__(
        self, ta: float | Tensor, tb: float | Tensor, return_U: bool = False, return_A: bool = False
    ) -> Tensor | tuple[Tensor, ...]:
        start, end = float(ta), float(tb)
        if start < self._reached or return_A:
            raise RuntimeError("A Brownian stream gives each interval once, and no Lévy area.")
        self._reached = end
        step = end - start
        increment = self._normal(math.sqrt(step))
        if not return_U:
            return increment
        # U is the integral of W(s) − W(ta) over the step.
        return increment, step * (increment / 2 + self._normal(math.sqrt(step / 12)))

    def standard_normals(self, steps: int) -> Tensor:
        """Return the next increments, each divided by √dt, in the shape (steps, batch, m)."""
        values: Any = new_result(
            (steps, *self._shape), torch.empty(0, dtype=self._dtype, device=self._device)
        )
        if self._uses_numpy:
            self._generator.standard_normal(out=values.numpy())
        else:
            # Draw step by step, as `__call__` does. One large draw would give different numbers.
            for row in values.unbind():
                row.normal_(generator=self._generator)
        return values

    def mark(self) -> tuple[float, Any]:
        """Return the time reached so far and the generator's state, for :meth:`rewind`."""
        if self._uses_numpy:
            return self._reached, self._generator.bit_generator.state
        return self._reached, self._generator.get_state()

    def rewind(self, mark: tuple[float, Any]) -> None:
        """Go back to a :meth:`mark`, so that the same increments are drawn again."""
        self._reached, state = mark
        if self._uses_numpy:
            self._generator.bit_generator.state = state
        else:
            self._generator.set_state(state)

    def _normal(self, standard_deviation: float) -> Tensor:
        if self._uses_numpy:
            values = torch.from_numpy(self._generator.standard_normal(self._shape))
            return values.mul_(standard_deviation)
        values = torch.empty(self._shape, dtype=self._dtype, device=self._device)
        return values.normal_(0.0, standard_deviation, generator=self._generator)


class Increments(_Source):
    """A Brownian motion given by its increments ``dW``, of shape (steps, batch, m).

    The steps have the length ``dt`` and start at ``t0``. Queried times are rounded to that grid.
    """

    def __init__(self, dW: np.ndarray, t0: float, dt: float, y0: Tensor) -> None:
        super().__init__(dW.shape[1:], y0, "none")
        self._dW = torch.as_tensor(dW).to(y0)
        self._t0, self._dt = t0, dt

    def __call__(self, ta: float | Tensor, tb: float | Tensor, **_: bool) -> Tensor:
        first, last = (round((float(t) - self._t0) / self._dt) for t in (ta, tb))
        return self._dW[first:last].sum(0)


class Fitted(_Source):
    """The user's Brownian motion, adapted to the solve in two ways.

    First, its increments are padded with zeros or truncated to the shape (batch, ``channels``).
    With ``logqp=True`` and diagonal noise, torchsde needs one extra, unused channel. Treating the
    jumps can change the noise type, so the solve may need one channel more or fewer than the user's
    Brownian motion has.

    Second, the solve computes its times in float64, so they can fall just outside the interval of a
    Brownian motion that was made from float32 times. A time that is outside by at most ``slack`` is
    moved to the nearest end of the interval.
    """

    def __init__(self, bm: torchsde.BaseBrownian, channels: int, slack: float) -> None:
        super().__init__((bm.shape[0], channels), bm, bm.levy_area_approximation)
        self._bm, self._slack = bm, slack
        interval = getattr(bm, "_interval", bm)
        # `_tol` is the tolerance to which torchsde resolves times. Far shorter steps count as 0.
        self._resolution = getattr(interval, "_tol", 0.0) / 1000
        self._ends = getattr(interval, "_start", -math.inf), getattr(interval, "_end", math.inf)

    def __call__(
        self, ta: float | Tensor, tb: float | Tensor, **keywords: bool
    ) -> Tensor | tuple[Tensor, ...]:
        first, last = self._ends
        if first - self._slack <= ta < first:
            ta = first
        if last < tb <= last + self._slack:
            ta, tb = min(ta, last), last
        # Rounding can leave a tiny last step, which torchsde would try to bisect without end.
        if tb - ta < self._resolution:
            ta = tb
        values = self._bm(ta, tb, **keywords)
        return tuple(map(self._fit, values)) if isinstance(values, tuple) else self._fit(values)

    def _fit(self, values: Tensor) -> Tensor:
        """Pad or truncate ``values`` (batch, m) to the solve's number of channels."""
        missing = self._shape[1] - values.shape[1]
        return torch.nn.functional.pad(values, (0, missing)) if missing else values


def seeded_tree(
    shape: tuple[int, int], y0: Tensor, times: Tensor, dt: float, seed: int, method: str
) -> torchsde.BrownianInterval:
    """Return torchsde's own Brownian motion, for solves that a :class:`Stream` cannot support.

    Passing ``dt`` lets torchsde keep its tree of intervals shallow.
    """
    # The solver may query the end times in either float64 or the state's dtype, so cover both.
    return torchsde.BrownianInterval(
        t0=min(times[0].item(), times[0].to(y0.real.dtype).item()),
        t1=max(times[-1].item(), times[-1].to(y0.real.dtype).item()),
        size=shape,
        dtype=y0.dtype,
        device=y0.device,
        entropy=seed,
        dt=dt,
        levy_area_approximation={"srk": "space-time", "log_ode": "foster"}.get(method, "none"),
    )
