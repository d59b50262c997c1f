"""``gradcheck``: backpropagation beside differences of a finer solve that is not treated."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from sde_transform_plugin._interface import (
    USUAL_GUESS,
    Displayed,
    Parameter,
    choose_stencil,
    error_of_width,
    muted,
    positive_number,
    read_times,
    rows_of,
    stderr_of,
    to_numpy,
    weighted_rows,
)

from ._model.equation import Equation
from ._model.starts import read_start
from ._model.trained import names_of, trained_in, with_values
from ._solve.brownian import read_seed
from ._solve.options import SDE
from ._solvers import sdeint
from ._switches.examine import examine_rows, record_drift

_GROUPS = 16
"""The loss is taken on so many independent groups of paths, whose spread gives the errors."""
_PATHS_IN_A_GROUP, _MOST_BATCHES_IN_A_GROUP, _MOST_PATHS_IN_A_SOLVE = 1024, 64, 2**15
_FINER = 4
_MOST_ENTRIES, _DIRECTIONS = 4, 3
"""A tensor with more entries than that is checked along so many random directions."""
_ERRORS = 4.0
_PRECISION = 0.05
"""An untreated solve changes in small steps with a threshold, so no width is more exact."""


class Comparison(NamedTuple):
    """The two derivatives by one entry of a tensor, or along one direction, with their errors."""

    parameter: str
    backpropagation: float
    backpropagation_error: float
    differences: float
    differences_error: float
    agrees: bool


@dataclass(frozen=True, repr=False)
class GradientCheck(Displayed):
    """The result of ``gradcheck``. It is true if all its ``rows`` agree, and prints as a table."""

    rows: tuple[Comparison, ...]

    def __bool__(self) -> bool:
        return all(row.agrees for row in self.rows)

    def _table(self) -> tuple[list[str], list[list[str]], list[str]]:
        cells = [
            [
                row.parameter,
                f"{row.backpropagation:.4g} ± {row.backpropagation_error:.2g}",
                f"{row.differences:.4g} ± {row.differences_error:.2g}",
                "yes" if row.agrees else "NO",
            ]
            for row in self.rows
        ]
        return ["parameter", "backpropagation", "differences", "agree"], cells, []


def gradcheck(
    sde: SDE,
    y0: ArrayLike,
    ts: ArrayLike,
    loss: Callable[[Any], Tensor],
    *,
    dt: float,
    seed: int | None = None,
    **options: object,
) -> GradientCheck:
    """Check the gradient of a loss's mean over the noise, on your own model.

    It compares backpropagation through :func:`sdeint` with central differences of a solve that has
    no treatment and a quarter of the step. They agree if they lie within four standard errors of
    each other, plus a share of 0.5/√steps for the error of the step. Each side solves at least 16
    batches, and differences do so about ten times for each row of the table.

    Args:
        sde, y0, ts, dt: As for :func:`sdeint`. Nothing is changed, and no ``.grad`` is set.
        loss: From the result of :func:`sdeint` to one number, or to values that are averaged.
        seed: Fixes the noise and the random directions.
        options: Further keywords of :func:`sdeint`, such as ``method`` and ``events``.

    Returns:
        A result that is true if all agree, and prints as a table. Its ``rows`` cover each trained
        tensor that the arguments hold: entry by entry up to 4, and else along 3 random directions.

    Raises:
        ValueError, TypeError: For a bad argument, with its cause and a remedy.

    Example:
        >>> import torch, torchsde_transform as tt
        >>> class Relay(torch.nn.Module):  # dX = −sign(X − b) dt + dW
        ...     noise_type, sde_type = "diagonal", "ito"
        ...     def __init__(self):
        ...         super().__init__()
        ...         self.b = torch.nn.Parameter(torch.zeros(()))
        ...     def f(self, t, y): return -torch.sign(y - self.b)
        ...     def g(self, t, y): return torch.ones_like(y)
        >>> y0 = torch.full((256, 1), 0.5)
        >>> bool(tt.gradcheck(Relay(), y0, [0, 1], lambda ys: ys[-1].mean(), dt=1 / 16, seed=0))
        True
    """
    if refused := sorted({"bm", "extra", "extra_solver_state"} & options.keys()):
        raise ValueError(f"gradcheck makes whole solves on noise of its own. Drop {refused[0]}=.")
    if not callable(loss):
        raise TypeError("loss must be a function of the paths, such as lambda ys: ys[-1].mean().")
    dt, seed = positive_number("dt", dt), read_seed(seed)
    holders: dict[str, Any] = {"y0": read_start(y0, sde), "": sde, "loss": loss, **options}
    inputs = trained_in(holders)
    held = {id(tensor) for tensor in inputs}
    named = {name: x for name, x in names_of(holders, inputs).items() if id(x) in held}
    if not named:
        raise ValueError(
            "There is nothing to check, as no tensor of the arguments requires a gradient. Make "
            "one an nn.Parameter, or call requires_grad_() on it."
        )
    solves, generator = _Solves(holders, ts, dt, seed), np.random.default_rng(seed)
    rows, gradients = [], solves.gradients(list(named.values()))
    for (name, tensor), gradient in zip(named.items(), gradients, strict=True):
        for label, direction in _directions(name, tensor, tensor is holders["y0"], generator):
            along = rows_of((gradient * direction).reshape(_GROUPS, -1).sum(1, keepdims=True))
            rows.append(_compared(label, along, solves, tensor, direction))
    return GradientCheck(tuple(rows))


def _directions(
    name: str, tensor: Tensor, is_start: bool, generator: np.random.Generator
) -> Iterator[tuple[str, np.ndarray]]:
    """Each with its label. The start moves alike in all batch rows."""
    shape = tuple(tensor.shape[1:] if is_start else tensor.shape)
    if (size := math.prod(shape)) > _MOST_ENTRIES:
        for n in range(_DIRECTIONS):
            yield f"{name}, direction {n + 1}", generator.choice([-1.0, 1.0], shape)
        return
    for unit, index in zip(np.eye(size), np.ndindex(shape), strict=True):
        yield name if size == 1 else f"{name}{list(index)}", unit.reshape(shape)


def _compared(
    label: str, backpropagated: np.ndarray, solves: _Solves, tensor: Tensor, direction: np.ndarray
) -> Comparison:
    @functools.cache
    def values(offset: float) -> np.ndarray:
        moved = tensor.detach() + offset * tensor.new_tensor(direction)
        return solves.untreated_losses({id(tensor): moved})

    sizes = np.broadcast_to(abs(direction), tensor.shape)
    size = float((abs(to_numpy(tensor)) * sizes).sum() / sizes.sum())
    parameter = Parameter(size, USUAL_GUESS, torch.finfo(tensor.dtype).eps)
    least = 0.1 * abs(float(values(0.0).mean())) + 1e-30
    stencil = choose_stencil(values, parameter, solves.paths, least, _PRECISION)
    rows_for = functools.partial(weighted_rows, values)
    slope, bias = rows_for(stencil.weights), stencil.bias(rows_for)
    ours, our_error = backpropagated[0].item(), stderr_of(backpropagated).item()
    theirs, their_error = (
        slope[0].item(),
        math.hypot(stderr_of(slope).item(), error_of_width(bias).item()),
    )
    # A gradient near 0 is still off by the step's error. Its scale is how far paths move.
    change = (values(stencil.width) if stencil.side >= 0 else values(-stencil.width)) - values(0.0)
    scale = 0.3 * float(change.std(ddof=1)) * math.sqrt(solves.paths) / stencil.width
    allowance = (
        0.5 / math.sqrt(solves.steps) * max(abs(ours), abs(theirs), min(scale, 30 * their_error))
    )
    agrees = abs(ours - theirs) <= _ERRORS * math.hypot(our_error, their_error) + allowance
    return Comparison(label, ours, our_error, theirs, their_error, agrees)


class _Solves:
    """Solves copies of the arguments. If a model's rows are independent, a solve holds several
    batches side by side.

    Attributes:
        paths: The number in each group.
    """

    def __init__(self, holders: dict[str, Any], ts: ArrayLike, dt: float, seed: int) -> None:
        self._holders, self._ts, self._dt, self._seed = holders, ts, dt, seed
        times, y0 = read_times("ts", ts, dt, least=2), holders["y0"].detach()
        span, self.steps = (times[0], times[-1]), math.ceil((times[-1] - times[0]) / dt)
        equation = Equation(holders[""], y0, ts, holders.get("names"), None)
        with equation.preserve_state():
            examination = examine_rows(equation, y0, dt, span, record_drift(equation, y0, dt, span))
        self._tiles = not examination.probes.model.fixed_rows
        self._batches = 1
        if self._tiles:
            self._batches = min(math.ceil(_PATHS_IN_A_GROUP / len(y0)), _MOST_BATCHES_IN_A_GROUP)
        self.paths = self._batches * len(y0)

    def gradients(self, tensors: list[Tensor]) -> list[np.ndarray]:
        """For each tensor, those of the groups, (groups, ...). Only the first solve warns."""

        def of_group(group: int) -> list[np.ndarray]:
            leaves = [tensor.detach().requires_grad_() for tensor in tensors]
            values = {id(tensor): leaf for tensor, leaf in zip(tensors, leaves, strict=True)}
            loss = self._losses(values, 1, group, {"dt": self._dt}).sum()
            if not loss.requires_grad:
                return [np.zeros(leaf.shape) for leaf in leaves]
            return list(map(to_numpy, torch.autograd.grad(loss, leaves, materialize_grads=True)))

        with torch.enable_grad():
            first = of_group(0)
            with muted():
                others = [of_group(group) for group in range(1, _GROUPS)]
        return [np.stack(each) for each in zip(first, *others, strict=True)]

    def untreated_losses(self, values: Mapping[int, Tensor]) -> np.ndarray:
        """(groups, 1), on the same noise for all ``values``."""
        holders, groups = self._holders, 1
        whole_steps = any(holders.get(name) is not None for name in ("reflect", "events", "stop"))
        method = "euler" if whole_steps or holders[""].sde_type == "ito" else "heun"
        plain: dict[str, object] = {
            "jumps": [],
            "treatment": "auto",
            "kappa": None,
            "method": method,
            "compile": False,
        }
        plain |= {"dt": self._dt / _FINER, "adaptive": False, "options": None}
        while (
            self._tiles and groups < _GROUPS and 2 * groups * self.paths <= _MOST_PATHS_IN_A_SOLVE
        ):
            groups *= 2
        with torch.no_grad(), muted():
            parts = [
                self._losses(values, groups, _GROUPS + n, plain) for n in range(0, _GROUPS, groups)
            ]
        if not np.isfinite(losses := to_numpy(torch.cat(parts))).all():
            raise ValueError("The loss is NaN or infinite. Use a shorter step, or check the model.")
        return losses[:, None]

    def _losses(
        self, values: Mapping[int, Tensor], groups: int, number: int, settings: dict[str, Any]
    ) -> Tensor:
        """Those of so many ``groups``, from one solve whose noise has this ``number``."""
        options = with_values(self._holders, values)
        sde, y0, loss = (options.pop(name) for name in ("", "y0", "loss"))
        seed = int(np.random.SeedSequence([self._seed, number]).generate_state(1)[0])
        start = y0.repeat(groups * self._batches, 1)
        result = sdeint(sde, start, self._ts, seed=seed, **options | settings)
        if isinstance(result, Tensor):
            batches: Any = result.split(len(y0), 1)
        else:
            batches = zip(*(each.split(len(y0), 1) for each in result), strict=True)
        losses = [loss(batch) for batch in batches]
        if not isinstance(losses[0], Tensor):
            raise TypeError(f"loss must return a tensor, got {losses[0]!r}. Drop any item().")
        return torch.stack(losses).to(y0.dtype).reshape(groups, -1).mean(1)
