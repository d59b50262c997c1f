"""Tensors that may turn out in several ways, and what torch's operations make of them.

A blended switch gives each entry of its result two outcomes, each with a chance. An operation is
applied to every outcome, and its mean is taken last. So a look-up, or a curved function of a sign,
blends its own results and not its argument.
"""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._model.graph import Arguments, Function, Keywords, swapped

MOST_OUTCOMES = 9


class NoRuleError(Exception):
    """The operation cannot be applied to each outcome."""


@dataclass(frozen=True, eq=False)
class Outcomes:
    """``values[0]`` holds at the state itself; ``values[n + 1]`` has the ``chances[n]``.

    Outcomes that share their list of chances come from the same switch, and turn out together.
    """

    values: list[Tensor]
    chances: list[Tensor]

    @classmethod
    def of_mask(cls, mask: Tensor, chance: Tensor) -> Outcomes:
        """``chance`` is that of being true."""
        return cls([mask, ~mask], [torch.where(mask, 1 - chance, chance)])

    @classmethod
    def of_count(cls, mean: Tensor, dtype: torch.dtype) -> Outcomes:
        """The two whole numbers around ``mean``."""
        nearest = mean.detach().round()
        way = torch.where(mean >= nearest, 1.0, -1.0).to(mean.dtype)
        return cls([nearest.to(dtype), (nearest + way).to(dtype)], [(mean - nearest) * way])

    def mean(self, dtype: torch.dtype | None = None) -> Tensor:
        """An outcome that is not finite, such as a branch outside its domain, is passed over."""
        first, *others = self.values
        dtype = dtype or (first.dtype if first.is_floating_point() else self.chances[0].dtype)
        result = first = first.to(dtype)
        for value, chance in zip(others, self.chances, strict=True):
            result = torch.addcmul(result, chance.to(dtype), finite(value.to(dtype) - first))
        return result

    def all_chances(self) -> list[Tensor]:
        return [1 - sum(self.chances[1:], self.chances[0]), *self.chances]


def finite(difference: Tensor) -> Tensor:
    """Puts 0 for what is not finite, in place and unknown to autograd, which would pay dearly."""
    difference.detach().nan_to_num_(0.0, 0.0, 0.0)
    return difference


def over_outcomes(
    func: Callable[..., Tensor | Outcomes],
    args: Arguments,
    kwargs: Keywords,
    operands: dict[int, Outcomes],
    align: Callable[[Tensor, Tensor], Tensor] | None = None,
) -> Outcomes:
    """``func`` on each combination of the outcomes of its ``operands``, which are keyed by id.

    ``align(chance, result)`` gives a chance the axes of the result. ``func`` may have outcomes too.
    """
    groups = list({id(each.chances): each for each in operands.values()}.values())
    if math.prod(len(each.values) for each in groups) > MOST_OUTCOMES:
        raise NoRuleError
    choices = list(itertools.product(*(range(len(each.values)) for each in groups)))
    results = []
    for choice in choices:
        picks = {id(group.chances): n for group, n in zip(groups, choice, strict=True)}
        stand_ins = {key: each.values[picks[id(each.chances)]] for key, each in operands.items()}
        results.append(func(*swapped(tuple(args), stand_ins), **swapped(dict(kwargs), stand_ins)))

    if len(groups) == 1 and isinstance(results[0], Tensor):
        chances = groups[0].chances
    else:
        shares = [group.all_chances() for group in groups]
        chances = [
            functools.reduce(
                operator.mul, (share[n] for share, n in zip(shares, choice, strict=True))
            )
            for choice in choices
        ]
        if isinstance(results[0], Outcomes):
            return _flattened(results, chances)  # type: ignore[arg-type]
        chances = chances[1:]
    values: list[Tensor] = results  # type: ignore[assignment]
    return Outcomes(values, [align(c, values[0]) for c in chances] if align else chances)


def _flattened(branches: list[Outcomes], weights: list[Tensor]) -> Outcomes:
    pairs = zip(branches, weights, strict=True)
    chances = [weight * chance for branch, weight in pairs for chance in branch.all_chances()]
    return Outcomes([value for branch in branches for value in branch.values], chances[1:])


def moved(func: Function, args: Arguments, kwargs: Keywords, source: Outcomes) -> list[Outcomes]:
    """The outcomes of each result of an operation that moves its first argument's entries."""

    def results(tensor: Tensor) -> Sequence[Tensor]:
        result = func(tensor.expand(args[0].shape), *args[1:], **kwargs)
        return [result] if isinstance(result, Tensor) else result

    values, chances = (
        zip(*map(results, part), strict=True) for part in (source.values, source.chances)
    )
    return [Outcomes(list(v), list(c)) for v, c in zip(values, chances, strict=True)]


def joined(
    func: Function, args: Arguments, kwargs: Keywords, parts: dict[int, Outcomes]
) -> Outcomes:
    """For ``cat``, ``stack`` and a write to fixed places, where each entry has one source."""
    tensors = {id(x): x for x in (args[0] if isinstance(args[0], (tuple, list)) else args[::2])}
    if not all(isinstance(tensor, Tensor) for tensor in tensors.values()):
        raise NoRuleError
    count = max(len(each.chances) for each in parts.values())
    dtype = next(iter(parts.values())).chances[0].dtype

    def layer(pick: Callable[[Tensor, Outcomes | None], Tensor]) -> Tensor:
        stand_ins = {key: pick(x, parts.get(key)).expand(x.shape) for key, x in tensors.items()}
        return func(*swapped(tuple(args), stand_ins), **kwargs)

    def value(n: int) -> Tensor:
        return layer(lambda x, own: x if own is None else own.values[n * (n < len(own.values))])

    def chance(n: int) -> Tensor:
        zero = next(iter(tensors.values())).new_zeros((), dtype=dtype)
        return layer(lambda x, own: own.chances[n] if own and n < len(own.chances) else zero)

    return Outcomes([value(n) for n in range(count + 1)], [chance(n) for n in range(count)])
