"""Carry the smoothed results of switches through the torch operations that follow them.

A *switch* is a comparison, sign or similar operation at which a drift jumps. For states near the
jump, smoothing treats the switch's result as random, with a few possible *outcomes* that each have
a probability. A tensor that depends on such a result is called *blended*. For example, a blended
mask has a probability of being true, with which ``where`` weights its two branches.

:func:`apply` selects the rule for each operation. It raises ``NoRuleError`` if no rule fits, and
the switch is then smoothed in another way, by calling the whole drift on both of its sides.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeAlias, cast

import torch
from torch import Tensor

from .._model.graph import Arguments, Function, Keywords, swapped
from .._switches import operations as ops
from . import indexing
from .outcomes import NoRuleError, Outcomes, finite, joined, moved, over_outcomes

MOST_FLOAT_OUTCOMES = 4
"""A float tensor with more outcomes than this keeps only its mean. Later nonlinear operations are
then applied to that mean."""


class Blended:
    """A tensor that depends on smoothed switches.

    Args:
        outcomes: A function that computes the outcomes, which is called only if they are needed.

    Attributes:
        tensor: The tensor that the model receives. For floats it is the mean of the outcomes. A
            mask or an index cannot hold a mean, and has the same value as without smoothing.
        probability: For a mask, the probability that each entry is true, and otherwise None.
    """

    def __init__(
        self,
        tensor: Tensor,
        outcomes: Callable[[], Outcomes | None] | None,
        probability: Tensor | None = None,
    ) -> None:
        self.tensor = tensor
        self.probability = probability
        self._outcomes = outcomes

    @classmethod
    def mask(cls, mask: Tensor, probability: Tensor) -> Blended:
        return cls(mask, lambda: Outcomes.of_mask(mask, probability), probability)

    @classmethod
    def of(cls, outcomes: Outcomes) -> Blended:
        """Return the blended tensor that has these outcomes."""
        first = outcomes.values[0]  # the value without smoothing
        if first.is_floating_point():
            return cls(outcomes.mean(), lambda: outcomes)
        if first.dtype == torch.bool:
            if len(outcomes.values) == 2:
                return cls(first, lambda: outcomes, outcomes.mean())
            return cls.mask(first, outcomes.mean())  # This reduces them to two: true and false.
        return cls(first.clone(), lambda: outcomes)

    @functools.cached_property
    def outcomes(self) -> Outcomes | None:
        """The outcomes, computed on first use. None for a float tensor that has only its mean."""
        try:
            outcomes = None if self._outcomes is None else self._outcomes()
        except NoRuleError:
            return None
        if outcomes is not None and self.is_float and len(outcomes.values) > MOST_FLOAT_OUTCOMES:
            return None
        return outcomes

    @property
    def is_float(self) -> bool:
        return self.tensor.is_floating_point()

    def mean(self, dtype: torch.dtype) -> Tensor:
        """Return the mean of the outcomes. ``dtype`` is used only for masks and indices."""
        if self.is_float:
            return self.tensor
        if self.probability is not None:
            return self.probability.to(dtype).expand(self.tensor.shape)
        assert self.outcomes is not None
        return self.outcomes.mean(dtype)


Operands: TypeAlias = dict[int, Blended]
"""The blended tensors among an operation's arguments, keyed by ``id(blended.tensor)``."""

# "rand" and "ror" are the reflected operators __rand__ and __ror__.
_AND = frozenset(("and", "rand", "bitwise_and", "logical_and", "mul"))
_OR = frozenset(("or", "ror", "bitwise_or", "logical_or", "add"))
_NOT = frozenset(("invert", "bitwise_not", "logical_not"))
_TOTALS = frozenset(("sum", "count_nonzero", "cumsum", "any", "all"))


def apply(name: str, func: Function, args: Arguments, kwargs: Keywords, operands: Operands) -> Any:
    """Return the result of an out-of-place operation with some blended ``operands``.

    The result is a ``Blended``, a plain tensor, or a tuple of those.
    """
    discrete = {key: operand for key, operand in operands.items() if not operand.is_float}
    first = operands.get(id(args[0])) if args else None
    if name in ops.ELEMENTWISE:
        return _elementwise(name, func, args, kwargs, operands)
    if name in ("detach", "data") and first is not None and first.is_float:
        # Detach only the values. The probabilities carry the gradient due to the jump's position.
        if first.outcomes is None:
            return func(*args)
        detached = [value.detach() for value in first.outcomes.values]
        return Blended.of(Outcomes(detached, first.outcomes.probabilities))
    if name in ops.MOVES and first is not None and discrete.keys() <= {id(args[0])}:
        return _moved(func, args, kwargs, first)
    if not discrete:  # All blended operands are floats, so the operation can use their means.
        return func(*args, **kwargs)

    outcomes = known_outcomes(discrete)
    masks = [operand for operand in discrete.values() if operand.probability is not None]
    if name in ops.JOINS or (name == "setitem" and discrete.keys() <= {id(args[0]), id(args[2])}):
        if name == "setitem":
            args = args[0], args[1], torch.as_tensor(args[2], device=args[0].device)
        return Blended.of(joined(func, args, kwargs, outcomes))
    if name == "setitem" and masks and masks[0].tensor is args[1]:
        return _fill(args[0], args[1], args[2], operands)
    if name in _TOTALS and first is not None:
        return _total(name, func, args, kwargs, first)
    if name == "argsort" and first is not None:
        return _ranks(func, args, kwargs, outcomes[id(args[0])])
    if name == "fill_diagonal" and first is not None and first.probability is not None:
        probability = first.mean(first.probability.dtype)
        return Blended.mask(func(*args, **kwargs), func(probability, *args[1:], **kwargs))
    if name in indexing.READS and not masks:
        return Blended.of(indexing.read(name, func, args, kwargs, outcomes))
    if name in indexing.WRITES and not masks:
        result = indexing.write(name, func, args, kwargs, outcomes)
        return Blended.of(result) if isinstance(result, Outcomes) else result
    raise NoRuleError


def known_outcomes(operands: Operands) -> dict[int, Outcomes]:
    """Return the outcomes of those operands that still have them, by id."""
    return {
        key: operand.outcomes for key, operand in operands.items() if operand.outcomes is not None
    }


def _elementwise(
    name: str, func: Function, args: Arguments, kwargs: Keywords, operands: Operands
) -> Any:
    """Apply an elementwise operation, using a rule for logical or linear operations if one fits."""

    def all_outcomes() -> Outcomes:
        if known := known_outcomes(operands):
            return over_outcomes(func, args, kwargs, known)
        raise NoRuleError

    if (mask := _logic(name, func, args, operands)) is not None:
        return mask
    if (mean := _linear(name, func, args, kwargs, operands)) is not None:
        return Blended(mean, all_outcomes)
    try:
        return Blended.of(all_outcomes())
    except NoRuleError:
        # Use the means of the float operands, and combine only the outcomes of masks and indices.
        discrete = {key: operand for key, operand in operands.items() if not operand.is_float}
        if discrete:
            return Blended.of(over_outcomes(func, args, kwargs, known_outcomes(discrete)))
        return func(*args, **kwargs)


def _logic(name: str, func: Function, args: Arguments, operands: Operands) -> Blended | None:
    """Return the result of "and", "or" or "not" on masks, or None for any other operation.

    Two different masks are taken to be independent.
    """
    if not all(isinstance(arg, Tensor) and arg.dtype == torch.bool for arg in args):
        return None
    first_probability = next(iter(operands.values())).probability
    combines_two_masks = name in _AND | _OR and args[0] is not args[-1]
    if first_probability is None or not (name in _NOT or combines_two_masks):
        return None
    probabilities = {
        key: mask.probability for key, mask in operands.items() if mask.probability is not None
    }
    p, *others = (
        probabilities[id(arg)] if id(arg) in operands else arg.to(first_probability.dtype)
        for arg in args
    )
    if name in _NOT:
        probability = 1 - p
    elif name in _AND:
        probability = p * others[0]
    else:
        probability = torch.addcmul(p, 1 - p, others[0])
    return Blended.mask(func(*args), probability)


def _linear(
    name: str, func: Function, args: Arguments, kwargs: Keywords, operands: Operands
) -> Tensor | None:
    """Return the mean of a float result that is linear in each blended operand, or else None.

    Such a mean follows from the means of the operands, without going through their outcomes.
    Two different factors of a product are taken to be independent.
    """
    if name == "masked_fill" and len(args) == 3:
        target, mask, value = args
        return _mean_of_where(torch.where, (mask, value, target), operands)
    if name == "where" and len(args) == 3:
        if args[0].dtype != torch.bool:  # This is the method, a.where(mask, b).
            return _mean_of_where(torch.where, (args[1], args[0], args[2]), operands)
        return _mean_of_where(func, args, operands)
    first = operands.get(id(args[0])) if args else None
    if name in ops.FLOAT_CASTS and first is not None:
        result = func(*args, **kwargs)
        return first.mean(result.dtype).to(result) if result.is_floating_point() else None
    divides = name in ops.DIVISIONS and id(args[-1]) not in operands
    multiplies = name in ops.PRODUCTS and args[0] is not args[-1]
    if kwargs or not (name in ops.SUMS or divides or multiplies):
        return None
    dtype = torch.result_type(args[0], args[-1])
    if not dtype.is_floating_point:
        return None
    return func(
        *swapped(tuple(args), {key: operand.mean(dtype) for key, operand in operands.items()})
    )


def _mean_of_where(where: Function, args: Arguments, operands: Operands) -> Tensor | None:
    """Return the mean of ``where(mask, if_true, if_false)``, or None unless it selects floats."""
    mask, if_true, if_false = args
    blended_mask = operands.get(id(mask))
    if any(not operand.is_float for operand in operands.values() if operand is not blended_mask):
        return None
    result = where(*args)
    if not result.is_floating_point():
        return None
    if blended_mask is None:
        return result
    # The mean is result + (P(mask) − mask)·(if_true − if_false).
    difference = finite(torch.as_tensor(if_true - if_false).to(result))
    return torch.addcmul(
        result, blended_mask.mean(result.dtype) - mask.to(result.dtype), difference
    )


def _moved(func: Function, args: Arguments, kwargs: Keywords, source: Blended) -> Any:
    """Apply an operation that only rearranges the entries of its first argument, ``source``."""
    result = func(*args, **kwargs)
    parts = [result] if isinstance(result, Tensor) else result
    # `detach()` or `.data` on a mask or an index must not detach its probabilities. Reading a
    # property such as `.data` arrives here as a function called "__get__".
    if (
        func.__name__ in ("detach", "__get__")
        and result.shape == args[0].shape
        and not source.is_float
    ):
        return Blended(result, lambda: source.outcomes, source.probability)
    if source.probability is not None:
        probabilities = func(source.probability.expand(args[0].shape), *args[1:], **kwargs)
        pairs = zip(
            parts,
            [probabilities] if isinstance(probabilities, Tensor) else probabilities,
            strict=True,
        )
        blended = [Blended.mask(part, probability) for part, probability in pairs]
    else:

        @functools.cache
        def all_parts() -> list[Outcomes]:
            if source.outcomes is None:
                raise NoRuleError
            return moved(func, args, kwargs, source.outcomes)

        blended = [Blended(part, lambda n=n: all_parts()[n]) for n, part in enumerate(parts)]  # type: ignore[misc]
    return blended[0] if isinstance(result, Tensor) else tuple(blended)


def _fill(target: Tensor, mask: Tensor, value: Any, operands: Operands) -> Any:
    """Return the result of ``target[mask] = value`` for a blended mask, by rewriting it as
    ``where``.

    That is impossible if ``value`` has a separate entry for each selected position.
    """
    trailing_axes = target.ndim - mask.ndim
    if isinstance(value, Tensor) and value.ndim > trailing_axes and value.numel() != 1:
        raise NoRuleError
    value = torch.as_tensor(value, device=target.device).to(target.dtype)
    broadcast_mask = _moved(
        torch.reshape, (mask, mask.shape + (1,) * trailing_axes), {}, operands[id(mask)]
    )
    operands = {key: operand for key, operand in operands.items() if key != id(mask)}
    operands[id(broadcast_mask.tensor)] = broadcast_mask
    return _elementwise("where", torch.where, (broadcast_mask.tensor, value, target), {}, operands)


def _total(name: str, func: Function, args: Arguments, kwargs: Keywords, source: Blended) -> Any:
    """Apply a sum, count, ``any`` or ``all`` to a blended mask or integer tensor.

    For ``any`` and ``all``, the entries are taken to be independent.
    """
    result = func(*args, **kwargs)
    if source.probability is not None:
        mean = source.mean(source.probability.dtype)
    else:
        mean = source.mean(cast(Outcomes, source.outcomes).probabilities[0].dtype)
    kwargs = {key: value for key, value in kwargs.items() if key != "dtype"}
    if name not in ("any", "all"):
        total = (torch.cumsum if name == "cumsum" else torch.sum)(mean, *args[1:], **kwargs)
        if result.is_floating_point():
            return total.to(result.dtype)
        return Blended.of(Outcomes.of_count(total, result.dtype))
    if source.probability is None:
        raise NoRuleError
    try:
        probability = torch.prod(mean if name == "all" else 1 - mean, *args[1:], **kwargs)
    except TypeError:  # torch.prod does not accept several axes.
        raise NoRuleError from None
    return Blended.mask(result, probability if name == "all" else 1 - probability)


def _ranks(func: Function, args: Arguments, kwargs: Keywords, order: Outcomes) -> Blended:
    """Apply ``argsort`` to the indices from an earlier sort, which gives each entry's rank.

    ``order`` has two outcomes: the order without smoothing, and an alternative whose probability is
    given for each sorted position. Each entry uses the probability of the position that it has
    without smoothing.
    """
    candidates = (kwargs.get("dim"), kwargs.get("axis"), *args[1:2])
    dim = next((candidate for candidate in candidates if candidate is not None), -1)
    if len(order.values) != 2:
        raise NoRuleError
    ranks = [func(indices, *args[1:], **kwargs) for indices in order.values]
    probability = order.probabilities[0].expand(args[0].shape).gather(dim, ranks[0])
    return Blended.of(Outcomes(ranks, [probability]))
