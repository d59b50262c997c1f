"""Prepare a torch model for trial calls, and learn how it uses its batch.

The core package tests a model through ``Probes``, which choose the times and states of the trial
calls. Testing is cheapest if batch rows are *interchangeable*, so that a state gives the same
result in any row of a batch of any size. A model with a parameter for each row instead has *fixed
rows*, and is always called with its whole batch. The rows are *coupled* if the result in one row
depends on the states in other rows, as in a mean-field model.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from sde_transform_plugin._interface import Model, Probes, quietly, tolerances, writes_state

from .._model.equation import Equation
from .._model.graph import Substitution, displaced, jitters
from .record import DriftRecord
from .trial import Trials


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Turn off autograd and NumPy's floating-point warnings during trial calls."""
    with torch.no_grad(), quietly():
        yield


def model_of(equation: Equation, start: Tensor, fixed_rows: bool = True) -> Model:
    """Return the equation as the core package's ``Model``, with initial states (batch, d)."""
    return Model(
        coefficients=equation.f_and_g,
        drift=equation.f,
        diffusion=equation.g,
        start=start,
        diagonal=equation.noise_type == "diagonal",
        stratonovich=equation.sde_type == "stratonovich",
        read_surface=equation.read_function,
        read_reset=equation.read_reset,
        read_clock=equation.read_clock,
        probing=_quietly,
        copy=equation.copy,
        displaced=displaced,
        fixed_rows=fixed_rows,
        whole_batch=equation.whole_batch,
        interruptions=equation.interruptions,
    ).within(equation.walls)


def probes_for(
    equation: Equation, y0: Tensor, dt: float, span: tuple[float, float] | None
) -> Probes:
    """Return probes that always call the model with its whole batch, which is safe for any
    model."""
    probes = Probes.around(model_of(equation, y0.detach().clone()), dt, span)
    guide = equation.guide
    if guide is None:
        return probes
    return replace(probes, spread=guide.spread, visited=guide.visited, modes=guide.modes)


def examine_batch(equation: Equation, probes: Probes, record: DriftRecord) -> tuple[Probes, bool]:
    """Return probes that suit the model's use of its batch, and whether its rows are coupled.

    This also sets ``equation.copies_state`` if the model writes into the states that it is given.
    """
    # A trainable coupling strength may start at 0, but training will change it. Parameters that
    # contain a zero are therefore perturbed, so that the coupling shows.
    perturbed = jitters(
        tensor for tensor in record.outside.values() if tensor.requires_grad and _has_zero(tensor)
    )
    with _quietly(), Substitution(perturbed) if perturbed else contextlib.nullcontext():
        rows = _RowComparison(Trials(equation.raw.separately, record, probes, coupled=False))
        interchangeable = rows.are_interchangeable()
        coupled_later = interchangeable and record.time.switches and rows.are_coupled_later()
        if interchangeable and not coupled_later:
            probes = replace(probes, model=replace(probes.model, fixed_rows=False))
        with torch.inference_mode(False), torch.no_grad():
            call = functools.partial(equation.raw.f_and_g, probes.times[0])
            equation.copies_state = writes_state(call, probes)
        return probes, probes.model.fixed_rows and (coupled_later or rows.are_ever_coupled())


def _has_zero(tensor: Tensor) -> bool:
    with contextlib.suppress(RuntimeError):  # Inside vmap, the values cannot be read.
        return tensor.is_floating_point() and not tensor.detach().all()
    return False


class _RowComparison:
    """Compares the model's results for the same states in different batches.

    The results include the arguments of the model's comparisons, signs and similar operations, as
    well as μ and σ. A coupling may shift such an argument without changing any outcome.

    ``_y`` and ``_other_y`` are two random batches (rows, d), and ``_reference`` has the results at
    ``_y``.
    """

    def __init__(self, trials: Trials) -> None:
        self._trials = trials
        self._budget = trials.probes.budget
        start = trials.probes.model.start
        generator = torch.Generator().manual_seed(0)
        noise = (2 * torch.rand((2, *start.shape), generator=generator, device="cpu") - 1).to(start)
        for reach in (1.0, 0.01, 0.0):  # Stay closer to the start if the model fails.
            self._y, self._other_y = (
                start + reach * trials.probes.native(trials.probes.spread) * noise
            )
            self._reference = self._values(self._y)
            if self._reference:
                break

    def are_interchangeable(self) -> bool:
        """Return whether a state gives the same results in any row of a batch of any size."""
        y = self._y
        order = torch.tensor([-1, len(y) // 2, 0, len(y) // 3, 1 % len(y)], device=y.device)
        mixed = self._values(torch.cat([y[order], self._other_y[-1:], self._other_y[:1]]))
        if not self._agree(order, mixed, slice(5)):
            return False
        if not self._agree(order[:1], self._values(y[-1:])):
            return False
        # The model may single out any one row, so finally move every state to another row.
        rolled = torch.arange(len(y), device=y.device).roll(1)
        return len(y) <= 2 or self._agree(rolled, self._values(y[rolled]))

    def are_ever_coupled(self) -> bool:
        """Return whether the rows are coupled at any tested time, using only whole batches."""
        later = self._later_times(3 * len(self._y)) if self._trials.record.time.switches else ()
        return self._are_coupled(None, self._reference) or any(
            self._are_coupled(t, self._values(self._y, t)) for t in later
        )

    def _are_coupled(self, t: float | None, reference: dict[object, Tensor]) -> bool:
        """Return whether the results in one half of the batch change with the other half's
        states."""
        half = len(self._y) // 2
        if not (half and reference):
            return False
        for kept in (slice(None, half), slice(half, None)):
            mixed = self._other_y.clone()
            mixed[kept] = self._y[kept]
            if (values := self._values(mixed, t)) and not self._agree(
                kept, values, kept, reference
            ):
                return True
        return False

    def _later_times(self, rows: int) -> list[float]:
        """Return as many trial times after the first as the budget allows, but at least three."""
        times = self._trials.probes.times.tolist()
        return times[1 : int(max(4, min(len(times), self._budget.calls_left(rows) / 8)))]

    def are_coupled_later(self) -> bool:
        """Return whether a coupling appears at a later time, as a switch in time could cause."""
        pair = torch.cat([self._y[:1], self._other_y[-1:]])
        for t in self._later_times(2):
            together, alone = self._values(pair, t), self._values(pair[:1], t)
            if together and alone and not self._agree(slice(1), alone, reference=together):
                return True
        return False

    def _values(self, y: Tensor, t: float | None = None) -> dict[object, Tensor]:
        """Return μ, σ and the switching functions of each comparison or similar operation.

        Each is evaluated at ``y``, and flattened to one row per state.

        The dictionary is empty if the model raises. ``t`` defaults to the first trial time.
        """
        self._budget.spend(1, len(y))
        try:
            parts, switch_values = self._trials.run(
                self._trials.probes.times[0] if t is None else t, y
            )
            tables: dict[object, Tensor] = {
                n: part.reshape(len(y), -1) for n, part in enumerate(parts)
            }
        except Exception:
            return {}
        for key, (s, *_) in switch_values.items():
            if s.shape[:1] == y.shape[:1]:
                tables[key] = s.reshape(len(y), -1).clamp(
                    -tolerances.UNREACHABLE, tolerances.UNREACHABLE
                )
        return tables

    def _agree(
        self,
        rows: Tensor | slice,
        other: dict[object, Tensor],
        other_rows: slice = slice(None),
        reference: dict[object, Tensor] | None = None,
    ) -> bool:
        """Return whether ``rows`` of the reference results match ``other_rows`` of ``other``.

        Differences due to rounding are allowed. The answer is False if either call failed.
        """
        reference = reference or self._reference
        tolerance = tolerances.REORDERING * self._trials.probes.eps
        for key in reference.keys() & other.keys():
            table = reference[key].nan_to_num()
            expected = table[rows]
            actual = other[key][other_rows].nan_to_num()
            typical = table[:64].abs().mean(0)
            slack = tolerance * (expected.abs() + typical + typical.mean() / 64)
            if expected.shape != actual.shape or not bool(
                ((expected - actual).abs() <= slack).all()
            ):
                return False
        return bool(reference and other)
