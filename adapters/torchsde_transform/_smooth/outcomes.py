"""Tensors whose entries have several possible values, and how torch operations act on them.

To smooth a *switch*, such as a comparison or a sign, each entry of its result is given two
*outcomes*: the values on the two sides of the switch, each with a probability. A later operation is
applied to every outcome, and the mean is taken at the end. So ``exp(sign(y))`` becomes a weighted
mean of e and 1/e, and not the exponential of a smoothed sign, which would shift the jump.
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
"""The largest number of combinations of outcomes on which one operation is evaluated."""


class NoRuleError(Exception):
    """Raised when an operation cannot be applied to each outcome of its operands."""


@dataclass(frozen=True, eq=False)
class Outcomes:
    """The possible values of each entry of a tensor, with their probabilities.

    Two ``Outcomes`` that share the same list object as ``probabilities`` come from the same switch,
    so when one takes its ``values[n]``, the other does too. Otherwise they count as independent.

    Attributes:
        values: ``values[0]`` is the value without smoothing, and the rest are the alternatives.
        probabilities: ``probabilities[n]`` belongs to ``values[n + 1]``, and broadcasts against it.
    """

    values: list[Tensor]
    probabilities: list[Tensor]

    @classmethod
    def of_mask(cls, mask: Tensor, probability: Tensor) -> Outcomes:
        """Return the outcomes of a mask whose entries are true with the given ``probability``."""
        return cls([mask, ~mask], [torch.where(mask, 1 - probability, probability)])

    @classmethod
    def of_count(cls, mean: Tensor, dtype: torch.dtype) -> Outcomes:
        """Return the two integers around ``mean``, with probabilities that give that mean."""
        nearest = mean.detach().round()
        direction = torch.where(mean >= nearest, 1.0, -1.0).to(mean.dtype)
        return cls(
            [nearest.to(dtype), (nearest + direction).to(dtype)], [(mean - nearest) * direction]
        )

    def mean(self, dtype: torch.dtype | None = None) -> Tensor:
        """Return the mean of the outcomes, weighted by their probabilities.

        An alternative that is not finite, such as a formula outside its domain, is ignored.
        """
        first, *others = self.values
        dtype = dtype or (first.dtype if first.is_floating_point() else self.probabilities[0].dtype)
        result = first = first.to(dtype)
        for value, probability in zip(others, self.probabilities, strict=True):
            result = torch.addcmul(result, probability.to(dtype), finite(value.to(dtype) - first))
        return result

    def all_probabilities(self) -> list[Tensor]:
        """Return the probability of every outcome, including the first."""
        return [1 - sum(self.probabilities[1:], self.probabilities[0]), *self.probabilities]


def finite(difference: Tensor) -> Tensor:
    """Replace NaN and infinite entries by 0, in place, and return the same tensor.

    The replacement is hidden from autograd, because recording it would be expensive.
    """
    difference.detach().nan_to_num_(0.0, 0.0, 0.0)
    return difference


def over_outcomes(
    func: Callable[..., Tensor | Outcomes],
    args: Arguments,
    kwargs: Keywords,
    operands: dict[int, Outcomes],
    align: Callable[[Tensor, Tensor], Tensor] | None = None,
) -> Outcomes:
    """Apply ``func`` to every combination of its operands' outcomes, and return the results.

    Args:
        func: Returns a tensor or, if it is a switch itself, further ``Outcomes``.
        operands: The outcomes of some tensors in ``args`` and ``kwargs``, keyed by the tensors'
            ids.
        align: ``align(probability, result)`` reshapes a probability to broadcast against a result.
    """
    # Operands from the same switch vary together, so keep one operand to represent each group.
    groups = list({id(operand.probabilities): operand for operand in operands.values()}.values())
    if math.prod(len(group.values) for group in groups) > MOST_OUTCOMES:
        raise NoRuleError
    choices = list(itertools.product(*(range(len(group.values)) for group in groups)))
    results = []
    for choice in choices:
        picks = {id(group.probabilities): n for group, n in zip(groups, choice, strict=True)}
        stand_ins = {
            key: operand.values[picks[id(operand.probabilities)]]
            for key, operand in operands.items()
        }
        results.append(func(*swapped(tuple(args), stand_ins), **swapped(dict(kwargs), stand_ins)))

    if len(groups) == 1 and isinstance(results[0], Tensor):
        probabilities = groups[0].probabilities
    else:
        # The groups are independent, so a combination has the product of their probabilities.
        group_probabilities = [group.all_probabilities() for group in groups]
        probabilities = [
            functools.reduce(
                operator.mul,
                (of_group[n] for of_group, n in zip(group_probabilities, choice, strict=True)),
            )
            for choice in choices
        ]
        if isinstance(results[0], Outcomes):
            return _flattened(results, probabilities)  # type: ignore[arg-type]
        probabilities = probabilities[1:]
    values: list[Tensor] = results  # type: ignore[assignment]
    if align:
        probabilities = [align(probability, values[0]) for probability in probabilities]
    return Outcomes(values, probabilities)


def _flattened(branches: list[Outcomes], weights: list[Tensor]) -> Outcomes:
    """Merge the ``branches`` into one, where ``branches[n]`` has the probability ``weights[n]``."""
    pairs = zip(branches, weights, strict=True)
    probabilities = [
        weight * probability
        for branch, weight in pairs
        for probability in branch.all_probabilities()
    ]
    return Outcomes([value for branch in branches for value in branch.values], probabilities[1:])


def moved(func: Function, args: Arguments, kwargs: Keywords, source: Outcomes) -> list[Outcomes]:
    """Return the outcomes of each result of an operation that only rearranges ``args[0]``.

    ``source`` has the outcomes of that argument. Its probabilities are rearranged like its values.
    """

    def results(tensor: Tensor) -> Sequence[Tensor]:
        result = func(tensor.expand(args[0].shape), *args[1:], **kwargs)
        return [result] if isinstance(result, Tensor) else result

    values_by_result = zip(*map(results, source.values), strict=True)
    probabilities_by_result = zip(*map(results, source.probabilities), strict=True)
    return [
        Outcomes(list(values), list(probabilities))
        for values, probabilities in zip(values_by_result, probabilities_by_result, strict=True)
    ]


def joined(
    func: Function, args: Arguments, kwargs: Keywords, parts: dict[int, Outcomes]
) -> Outcomes:
    """Return the outcomes of ``cat``, ``stack`` or ``target[index] = source`` with a fixed index.

    Each entry of the result comes from exactly one operand, so no combinations are needed.
    ``parts`` has the outcomes of the operands that have any, keyed by id.
    """
    # `cat` and `stack` take a list of tensors. A write has the arguments (target, index, source).
    operands = args[0] if isinstance(args[0], (tuple, list)) else args[::2]
    tensors = {id(tensor): tensor for tensor in operands}
    if not all(isinstance(tensor, Tensor) for tensor in tensors.values()):
        raise NoRuleError
    alternatives = max(len(part.probabilities) for part in parts.values())
    dtype = next(iter(parts.values())).probabilities[0].dtype

    def join(pick: Callable[[Tensor, Outcomes | None], Tensor]) -> Tensor:
        """Run the operation with each operand replaced by ``pick(operand, its outcomes)``."""
        stand_ins = {
            key: pick(tensor, parts.get(key)).expand(tensor.shape)
            for key, tensor in tensors.items()
        }
        return func(*swapped(tuple(args), stand_ins), **kwargs)

    # An operand with fewer outcomes than the others repeats its first value, with probability 0.
    def value(n: int) -> Tensor:
        return join(
            lambda tensor, part: (
                tensor if part is None else part.values[n if n < len(part.values) else 0]
            )
        )

    def probability(n: int) -> Tensor:
        zero = next(iter(tensors.values())).new_zeros((), dtype=dtype)
        return join(
            lambda _, part: part.probabilities[n] if part and n < len(part.probabilities) else zero
        )

    return Outcomes(
        [value(n) for n in range(alternatives + 1)], [probability(n) for n in range(alternatives)]
    )
