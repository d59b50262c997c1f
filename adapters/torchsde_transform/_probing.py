"""Trying a torch model out, to learn how it treats its batch."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from sde_transform_plugin._model import Model
from sde_transform_plugin._quiet import quietly
from sde_transform_plugin._survey.memory import FICKLE, is_fickle
from sde_transform_plugin._survey.probes import Probes

from ._equation import Equation
from ._graph import displaced

COUPLED = (
    "The batch rows are coupled: the coefficients of one path depend on the other paths, so a "
    "jump has no fixed place and cannot be transformed. Make the particles coordinates of one "
    "state (batch, n·d), put BatchNorm in eval() mode, or pass jumps=[] to solve as torchsde does."
)


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    with torch.no_grad(), quietly():
        yield


def probe(
    equation: Equation, y0: Tensor, dt: float, span: tuple[float, float] | None
) -> tuple[Probes, str | None]:
    """Probes for the model, and why its jumps cannot be measured, if they cannot."""
    start = y0.detach().clone()
    with _quietly():
        equation.check_shapes(span[0] if span else 0.0, start)
    model = Model(
        coefficients=equation.f_and_g,
        drift=equation.f,
        diffusion=equation.g,
        start=start,
        diagonal=equation.noise_type == "diagonal",
        stratonovich=equation.sde_type == "stratonovich",
        read_surface=equation.read_function,
        read_clock=equation.read_clock,
        probing=_quietly,
        displaced=displaced,
        fixed_rows=True,
    )
    probes = Probes.around(model, dt, span)
    with _quietly():
        fickle = is_fickle(probes)
        equation.copies_state = _writes_state(equation, probes)
        obstacle, interchangeable = (FICKLE, False) if fickle else _examine_rows(probes)
    return replace(probes, model=replace(model, fixed_rows=not interchangeable)), obstacle


def _writes_state(equation: Equation, probes: Probes) -> bool:
    for reach in (0.0, 100.0, -100.0):
        with torch.inference_mode(False), torch.no_grad():
            y = probes.native(probes.starts + reach * probes.spread)
        before, version = y.clone(), y._version
        with contextlib.suppress(Exception):
            equation.raw("f_and_g", probes.times[0], y)
        if y._version != version or not torch.equal(y, before):
            return True
    return False


def _examine_rows(probes: Probes) -> tuple[str | None, bool]:
    """Any obstacle, and whether a row's coefficients are the same in any place of any batch."""
    t, batch = probes.times[0], len(probes.starts)
    model, start = probes.model, probes.model.start
    generator = torch.Generator().manual_seed(0)
    noise = (2 * torch.rand((2, *start.shape), generator=generator, device="cpu") - 1).to(start)

    def values(y: Tensor) -> Tensor | None:
        try:
            parts = model.coefficients(t, y.clone())
            return torch.cat([part.reshape(len(y), -1) for part in parts], 1)
        except Exception:
            return None

    def same(a: Tensor | None, b: Tensor | None, rows: Any = slice(None)) -> bool:
        if a is None or b is None:
            return False
        a, b = a[rows].nan_to_num(), b[rows].nan_to_num()
        return a.shape == b.shape and bool(
            ((a - b).abs() <= 1e3 * probes.eps * a.abs().amax(0)).all()
        )

    for reach in (1.0, 0.01, 0.0):
        y, other = start + reach * probes.native(probes.spread) * noise
        first = values(y)
        if first is not None:
            break
    if first is None:
        return None, False
    for kept in (slice(None, batch // 2), slice(batch // 2, None)) if batch > 1 else ():
        mixed = other.clone()
        mixed[kept] = y[kept]
        second = values(mixed)
        if second is not None and not same(first, second, kept):
            return COUPLED, False
    if batch == 1:
        pair = values(torch.cat([y, other, y]))
        return None, pair is not None and same(first, pair[:1]) and same(first, pair[2:])
    order = torch.arange(1, batch + 2, device=start.device) % batch
    return None, same(first[order], values(y[order])) and same(first[-1:], values(y[-1:]))
