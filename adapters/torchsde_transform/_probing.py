"""Trying a torch model out, to learn how it treats its batch."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from sde_transform_plugin._find.budget import Budget
from sde_transform_plugin._model import Model
from sde_transform_plugin._quiet import quietly
from sde_transform_plugin._survey.memory import FICKLE, is_fickle
from sde_transform_plugin._survey.probes import Probes

from ._equation import Equation
from ._graph import displaced

COUPLED = (
    "The batch rows are coupled: the coefficients of one path depend on the other paths, so a "
    "jump has no fixed place and cannot be transformed. Make the particles coordinates of one "
    "state (batch, n·d), put BatchNorm in eval() mode, or leave `jumps` and `treatment` out to "
    "have the jump smoothed."
)


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    with torch.no_grad(), quietly():
        yield


def model_of(equation: Equation, start: Tensor, fixed_rows: bool = True) -> Model:
    return Model(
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
        fixed_rows=fixed_rows,
    )


def probes_for(
    equation: Equation, y0: Tensor, dt: float, span: tuple[float, float] | None
) -> Probes:
    """Probes that assume nothing of the model's rows."""
    return Probes.around(model_of(equation, y0.detach().clone()), dt, span)


def examine_batch(equation: Equation, probes: Probes, budget: Budget) -> tuple[Probes, str | None]:
    """Probes that suit the model, and why its jumps cannot be measured, if they cannot."""
    with _quietly():
        rows = _Rows(probes, budget)
        if rows.are_interchangeable():
            probes = replace(probes, model=replace(probes.model, fixed_rows=False))
        fickle = is_fickle(probes)
        equation.copies_state = _writes_state(equation, probes)
        coupled = probes.model.fixed_rows and not fickle and rows.are_coupled()
    budget.spent += 12 * (budget.per_call + budget.per_row * len(probes.base))
    model = replace(probes.model, fixed_rows=probes.model.fixed_rows or fickle)
    return replace(
        probes, model=model, budget=budget
    ), FICKLE if fickle else COUPLED if coupled else None


def _writes_state(equation: Equation, probes: Probes) -> bool:
    for reach in (100.0, -100.0):
        with torch.inference_mode(False), torch.no_grad():
            y = probes.native(probes.base + reach * probes.spread)
        before, version = y.clone(), y._version
        with contextlib.suppress(Exception):
            equation.raw.f_and_g(probes.times[0], y)
        if y._version != version or not torch.equal(y, before):
            return True
    return False


class _Rows:
    """Compares the coefficients of some states in different batches."""

    def __init__(self, probes: Probes, budget: Budget) -> None:
        self._probes, self._budget, start = probes, budget, probes.model.start
        generator = torch.Generator().manual_seed(0)
        noise = (2 * torch.rand((2, *start.shape), generator=generator, device="cpu") - 1).to(start)
        for reach in (1.0, 0.01, 0.0):
            self._y, self._other = start + reach * probes.native(probes.spread) * noise
            self._first = self._values(self._y)
            if self._first is not None:
                break

    def are_interchangeable(self) -> bool:
        """Whether a row's coefficients are the same in any place of any batch."""
        y, first = self._y, self._first
        if first is None:
            return False
        order = torch.tensor([-1, len(y) // 2, 0, len(y) // 3, 1 % len(y)], device=y.device)
        mixed = self._values(torch.cat([y[order], self._other[:2]]))
        return self._same(first[order], mixed, slice(5)) and self._same(
            first[-1:], self._values(y[-1:])
        )

    def are_coupled(self) -> bool:
        half = len(self._y) // 2
        for kept in (slice(None, half), slice(half, None)) if half else ():
            mixed = self._other.clone()
            mixed[kept] = self._y[kept]
            second = self._values(mixed)
            if (
                self._first is not None
                and second is not None
                and not self._same(self._first, second, kept)
            ):
                return True
        return False

    def _values(self, y: Tensor) -> Tensor | None:
        self._budget.spent += self._budget.per_call + self._budget.per_row * len(y)
        try:
            parts = self._probes.model.coefficients(self._probes.times[0], y.clone())
            return torch.cat([part.reshape(len(y), -1) for part in parts], 1)
        except Exception:
            return None

    def _same(self, a: Tensor, b: Tensor | None, rows: Any = slice(None)) -> bool:
        if b is None:
            return False
        assert self._first is not None
        a, b = a[rows].nan_to_num(), b[rows].nan_to_num()
        size = torch.maximum(self._first.nan_to_num().abs().mean(0), a.abs())
        return a.shape == b.shape and bool(
            ((a - b).abs() <= 1e3 * self._probes.eps * (size + size.mean() / 64)).all()
        )
