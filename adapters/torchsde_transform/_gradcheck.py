"""``gradcheck``: test backpropagation on the user's own model against finite differences.

The differences come from a solve with a finer step in which the jumps are left untreated, so they
are independent of the treatment that is being tested. Both derivatives are Monte Carlo estimates.
Each is computed on several independent *groups* of paths, whose spread gives its standard error.
A group consists of one or more *batches*, each of which has one path for each row of ``y0``.
"""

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
"""The number of independent groups of paths."""
_PATHS_PER_GROUP = 1024
_MAX_BATCHES_PER_GROUP = 64
_MAX_PATHS_PER_SOLVE = 2**15
_STEP_REFINEMENT = 4
"""Finite differences use the user's step divided by this number."""
_MAX_SEPARATE_ENTRIES = 4
"""A tensor with more entries is checked along random directions rather than entry by entry."""
_DIRECTIONS = 3
"""The number of those random directions."""
_ALLOWED_STANDARD_ERRORS = 4.0
_PRECISION = 0.05
"""The relative bias that a finite difference may have. The loss of an untreated solve is a
staircase function of a threshold's position, so a narrower difference is no more accurate."""


class Comparison(NamedTuple):
    """One row of a gradient check: the same derivative, estimated in two ways.

    Attributes:
        parameter: The tensor's name, followed by the entry or the random direction that was
            checked.
        backpropagation, backpropagation_error: The derivative from backpropagation, and its
            standard error.
        differences, differences_error: The derivative from finite differences, and its error.
        agrees: Whether the two derivatives agree within their errors.
    """

    parameter: str
    backpropagation: float
    backpropagation_error: float
    differences: float
    differences_error: float
    agrees: bool


@dataclass(frozen=True, repr=False)
class GradientCheck(Displayed):
    """The result of ``gradcheck``. It is true if all comparisons agree, and prints as a table.

    Attributes:
        rows: One comparison for each entry or direction that was checked.
    """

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
    """Check that backpropagation gives the right gradient of an expected loss for your model.

    The gradient from backpropagation through :func:`sdeint` is compared with central finite
    differences. The differences use a quarter of the step, and no treatment of the jumps. The two
    agree if they differ by at most four standard errors, plus a relative allowance of 0.5/√steps
    for the error due to the time step.

    Backpropagation solves at least 16 batches. Finite differences solve about ten times as many for
    each row of the result. The arguments are not modified, and no ``.grad`` is set.

    Args:
        sde, y0, ts, dt: As for :func:`sdeint`.
        loss: A function that takes the result of :func:`sdeint` and returns a tensor. If the tensor
            has several values, their mean is used.
        seed: The seed for the noise and for the random directions.
        options: Further keywords of :func:`sdeint`, such as ``method`` and ``events``.

    Returns:
        A result that is true if all derivatives agree, and that prints as a table. Its ``rows``
        cover every tensor in the arguments that requires a gradient. A tensor with up to 4 entries
        has a row for each entry. A larger tensor is checked along 3 random directions.

    Raises:
        ValueError, TypeError: If an argument is invalid. The message gives the cause and a remedy.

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
    dt = positive_number("dt", dt)
    seed = read_seed(seed)
    arguments: dict[str, Any] = {"y0": read_start(y0, sde), "": sde, "loss": loss, **options}
    inputs = trained_in(arguments)
    input_ids = {id(tensor) for tensor in inputs}
    named = {
        name: tensor
        for name, tensor in names_of(arguments, inputs).items()
        if id(tensor) in input_ids
    }
    if not named:
        raise ValueError(
            "There is nothing to check, as no tensor of the arguments requires a gradient. Make "
            "one an nn.Parameter, or call requires_grad_() on it."
        )
    solves = _Solves(arguments, ts, dt, seed)
    generator = np.random.default_rng(seed)
    gradients = solves.gradients(list(named.values()))
    rows = []
    for (name, tensor), gradient in zip(named.items(), gradients, strict=True):
        for label, direction in _directions(name, tensor, tensor is arguments["y0"], generator):
            derivative = rows_of((gradient * direction).reshape(_GROUPS, -1).sum(1, keepdims=True))
            rows.append(_compare(label, derivative, solves, tensor, direction))
    return GradientCheck(tuple(rows))


def _directions(
    name: str, tensor: Tensor, is_start: bool, generator: np.random.Generator
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield a label and a direction for each check of a tensor. All rows of y0 move together."""
    shape = tuple(tensor.shape[1:] if is_start else tensor.shape)
    if (size := math.prod(shape)) > _MAX_SEPARATE_ENTRIES:
        for n in range(_DIRECTIONS):
            yield f"{name}, direction {n + 1}", generator.choice([-1.0, 1.0], shape)
        return
    for unit, index in zip(np.eye(size), np.ndindex(shape), strict=True):
        yield name if size == 1 else f"{name}{list(index)}", unit.reshape(shape)


def _compare(
    label: str, backpropagated: np.ndarray, solves: _Solves, tensor: Tensor, direction: np.ndarray
) -> Comparison:
    """Compute the finite difference along a direction, and compare it with backpropagation.

    ``backpropagated`` holds the mean derivative and the groups' deviations, from :func:`rows_of`.
    """

    @functools.cache
    def values(offset: float) -> np.ndarray:
        moved = tensor.detach() + offset * tensor.new_tensor(direction)
        return solves.untreated_losses({id(tensor): moved})

    is_moved = np.broadcast_to(abs(direction), tensor.shape)  # 1 for the entries that move, else 0
    size = float((abs(to_numpy(tensor)) * is_moved).sum() / is_moved.sum())
    parameter = Parameter(size, USUAL_GUESS, torch.finfo(tensor.dtype).eps)
    negligible = 0.1 * abs(float(values(0.0).mean())) + 1e-30
    stencil = choose_stencil(values, parameter, solves.paths, negligible, _PRECISION)
    rows_for = functools.partial(weighted_rows, values)
    slope, bias = rows_for(stencil.weights), stencil.bias(rows_for)
    backprop, backprop_error = backpropagated[0].item(), stderr_of(backpropagated).item()
    difference = slope[0].item()
    difference_error = math.hypot(stderr_of(slope).item(), error_of_width(bias).item())
    # The allowance for the time step's error is relative to the derivative. A derivative near 0
    # still has such an error, so the spread of single paths' derivatives also serves as a scale.
    change = (values(stencil.width) if stencil.side >= 0 else values(-stencil.width)) - values(0.0)
    scale = 0.3 * float(change.std(ddof=1)) * math.sqrt(solves.paths) / stencil.width
    allowance = (
        0.5
        / math.sqrt(solves.steps)
        * max(abs(backprop), abs(difference), min(scale, 30 * difference_error))
    )
    agrees = (
        abs(backprop - difference)
        <= _ALLOWED_STANDARD_ERRORS * math.hypot(backprop_error, difference_error) + allowance
    )
    return Comparison(label, backprop, backprop_error, difference, difference_error, agrees)


class _Solves:
    """Runs the solves of a gradient check, on copies of the user's arguments.

    If the model's batch rows are independent, several batches are stacked into one solve.
    ``arguments`` holds the start under "y0", the model under "", the loss and the options.

    Attributes:
        paths: The number of paths in each group.
        steps: The number of steps of ``dt`` in a solve.
    """

    def __init__(self, arguments: dict[str, Any], ts: ArrayLike, dt: float, seed: int) -> None:
        self._arguments = arguments
        self._ts = ts
        self._dt = dt
        self._seed = seed
        times = read_times("ts", ts, dt, least=2)
        y0 = arguments["y0"].detach()
        span = times[0], times[-1]
        self.steps = math.ceil((times[-1] - times[0]) / dt)
        equation = Equation(arguments[""], y0, ts, arguments.get("names"), None)
        with equation.preserve_state():
            examination = examine_rows(equation, y0, dt, span, record_drift(equation, y0, dt, span))
        self._can_stack_batches = not examination.probes.model.fixed_rows
        self._batches = 1
        if self._can_stack_batches:
            self._batches = min(math.ceil(_PATHS_PER_GROUP / len(y0)), _MAX_BATCHES_PER_GROUP)
        self.paths = self._batches * len(y0)

    def gradients(self, tensors: list[Tensor]) -> list[np.ndarray]:
        """Return each tensor's backpropagated gradients, (groups, ...). Only the first solve
        warns."""

        def group_gradients(group: int) -> list[np.ndarray]:
            leaves = [tensor.detach().requires_grad_() for tensor in tensors]
            values = {id(tensor): leaf for tensor, leaf in zip(tensors, leaves, strict=True)}
            loss = self._losses(values, 1, group, {"dt": self._dt}).sum()
            if not loss.requires_grad:
                return [np.zeros(leaf.shape) for leaf in leaves]
            return list(map(to_numpy, torch.autograd.grad(loss, leaves, materialize_grads=True)))

        with torch.enable_grad():
            first = group_gradients(0)
            with muted():
                others = [group_gradients(group) for group in range(1, _GROUPS)]
        return [np.stack(per_group) for per_group in zip(first, *others, strict=True)]

    def untreated_losses(self, values: Mapping[int, Tensor]) -> np.ndarray:
        """Return each group's loss, (groups, 1), from solves with a finer step and no treatment.

        ``values`` maps the ids of tensors to their replacements. The noise is the same in every
        call.
        """
        arguments = self._arguments
        has_effects = any(arguments.get(name) is not None for name in ("reflect", "events", "stop"))
        method = "euler" if has_effects or arguments[""].sde_type == "ito" else "heun"
        settings: dict[str, object] = {
            "jumps": [],
            "treatment": "auto",
            "kappa": None,
            "method": method,
            "compile": False,
            "dt": self._dt / _STEP_REFINEMENT,
            "adaptive": False,
            "options": None,
        }
        groups = 1  # the number of groups in each solve
        while (
            self._can_stack_batches
            and groups < _GROUPS
            and 2 * groups * self.paths <= _MAX_PATHS_PER_SOLVE
        ):
            groups *= 2
        with torch.no_grad(), muted():
            parts = [
                self._losses(values, groups, _GROUPS + n, settings)
                for n in range(0, _GROUPS, groups)
            ]
        if not np.isfinite(losses := to_numpy(torch.cat(parts))).all():
            raise ValueError("The loss is NaN or infinite. Use a shorter step, or check the model.")
        return losses[:, None]

    def _losses(
        self, values: Mapping[int, Tensor], groups: int, noise_index: int, settings: dict[str, Any]
    ) -> Tensor:
        """Solve several ``groups`` at once, and return the mean loss of each, (groups,)."""
        options = with_values(self._arguments, values)
        sde, y0, loss = (options.pop(name) for name in ("", "y0", "loss"))
        seed = int(np.random.SeedSequence([self._seed, noise_index]).generate_state(1)[0])
        start = y0.repeat(groups * self._batches, 1)
        result = sdeint(sde, start, self._ts, seed=seed, **options | settings)
        if isinstance(result, Tensor):
            batches: Any = result.split(len(y0), 1)
        else:
            batches = zip(*(output.split(len(y0), 1) for output in result), strict=True)
        losses = [loss(batch) for batch in batches]
        if not isinstance(losses[0], Tensor):
            raise TypeError(f"loss must return a tensor, got {losses[0]!r}. Drop any item().")
        return torch.stack(losses).to(y0.dtype).reshape(groups, -1).mean(1)
