"""What each of torch's operations does with blended operands."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import torch
from torch import Tensor

from .._model.graph import Arguments, Function, Keywords, swapped
from .._switches import operations as ops
from . import indexing
from .outcomes import NoRuleError, Outcomes, finite, joined, moved, over_outcomes

MOST_FLOAT_OUTCOMES = 4
"""Past this many, a curved function gets the mean of its argument."""


class Blended:
    """A result that depends on blended switches.

    Attributes:
        tensor: What the model gets. For floats that is the mean. Masks and indices cannot hold one,
            so they are as without blending.
        chance: For a mask, its chance of being true.
    """

    def __init__(
        self,
        tensor: Tensor,
        outcomes: Callable[[], Outcomes | None] | None,
        chance: Tensor | None = None,
    ) -> None:
        self.tensor, self.chance, self._outcomes = tensor, chance, outcomes

    @classmethod
    def mask(cls, mask: Tensor, chance: Tensor) -> Blended:
        return cls(mask, lambda: Outcomes.of_mask(mask, chance), chance)

    @classmethod
    def of(cls, outcomes: Outcomes) -> Blended:
        first = outcomes.values[0]
        if first.is_floating_point():
            return cls(outcomes.mean(), lambda: outcomes)
        if first.dtype == torch.bool:
            two = len(outcomes.values) == 2
            return (
                cls(first, lambda: outcomes, outcomes.mean())
                if two
                else cls.mask(first, outcomes.mean())
            )
        return cls(first.clone(), lambda: outcomes)

    @functools.cached_property
    def outcomes(self) -> Outcomes | None:
        """Worked out only when they are needed. None for floats that have lost them."""
        try:
            found = None if self._outcomes is None else self._outcomes()
        except NoRuleError:
            return None
        return (
            None
            if found is None or (self.is_float and len(found.values) > MOST_FLOAT_OUTCOMES)
            else found
        )

    @property
    def is_float(self) -> bool:
        return self.tensor.is_floating_point()

    def mean(self, dtype: torch.dtype) -> Tensor:
        if self.is_float:
            return self.tensor
        if self.chance is not None:
            return self.chance.to(dtype).expand(self.tensor.shape)
        assert self.outcomes is not None
        return self.outcomes.mean(dtype)


Operands: TypeAlias = dict[int, Blended]
"""The blended tensors among an operation's arguments, by id."""

_AND = frozenset(("and", "rand", "bitwise_and", "logical_and", "mul"))
_OR = frozenset(("or", "ror", "bitwise_or", "logical_or", "add"))
_NOT = frozenset(("invert", "bitwise_not", "logical_not"))
_TOTALS = frozenset(("sum", "count_nonzero", "cumsum", "any", "all"))


def apply(name: str, func: Function, args: Arguments, kwargs: Keywords, operands: Operands) -> Any:
    """The result of an operation that is not in place: blended, plain, or a tuple of such."""
    discrete = {key: each for key, each in operands.items() if not each.is_float}
    first = operands.get(id(args[0])) if args else None
    if name in ops.ELEMENTWISE:
        return _elementwise(name, func, args, kwargs, operands)
    if name in ("detach", "data") and first is not None and first.is_float:
        own = first.outcomes  # a switch has no gradient to cut, but its blend has one to keep
        return (
            func(*args)
            if own is None
            else Blended.of(Outcomes([v.detach() for v in own.values], own.chances))
        )
    if name in ops.MOVES and first is not None and discrete.keys() <= {id(args[0])}:
        return _moved(func, args, kwargs, first)
    if not discrete:
        return func(*args, **kwargs)

    outcomes = known_outcomes(discrete)
    masks = [each for each in discrete.values() if each.chance is not None]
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
    if name == "fill_diagonal" and first is not None and first.chance is not None:
        return Blended.mask(
            *(func(x, *args[1:], **kwargs) for x in (args[0], first.mean(first.chance.dtype)))
        )
    if name in indexing.READS and not masks:
        return Blended.of(indexing.read(name, func, args, kwargs, outcomes))
    if name in indexing.WRITES and not masks:
        result = indexing.write(name, func, args, kwargs, outcomes)
        return Blended.of(result) if isinstance(result, Outcomes) else result
    raise NoRuleError


def known_outcomes(operands: Operands) -> dict[int, Outcomes]:
    return {key: each.outcomes for key, each in operands.items() if each.outcomes is not None}


def _elementwise(
    name: str, func: Function, args: Arguments, kwargs: Keywords, operands: Operands
) -> Any:
    def each_outcome() -> Outcomes:
        if known := known_outcomes(operands):
            return over_outcomes(func, args, kwargs, known)
        raise NoRuleError

    if (mask := _logic(name, func, args, operands)) is not None:
        return mask
    if (mean := _linear(name, func, args, kwargs, operands)) is not None:
        return Blended(mean, each_outcome)
    try:
        return Blended.of(each_outcome())
    except NoRuleError:
        discrete = {key: each for key, each in operands.items() if not each.is_float}
        if discrete:
            return Blended.of(over_outcomes(func, args, kwargs, known_outcomes(discrete)))
        return func(*args, **kwargs)


def _logic(name: str, func: Function, args: Arguments, operands: Operands) -> Blended | None:
    """Masks from different switches are taken to be independent."""
    if not all(isinstance(each, Tensor) and each.dtype == torch.bool for each in args):
        return None
    known = next(iter(operands.values())).chance
    if known is None or not (name in _NOT or (name in _AND | _OR and args[0] is not args[-1])):
        return None
    chances = {key: x.chance for key, x in operands.items() if x.chance is not None}
    p, *others = (chances[id(x)] if id(x) in operands else x.to(known.dtype) for x in args)
    if name in _NOT:
        chance = 1 - p
    else:
        chance = p * others[0] if name in _AND else torch.addcmul(p, 1 - p, others[0])
    return Blended.mask(func(*args), chance)


def _linear(
    name: str, func: Function, args: Arguments, kwargs: Keywords, operands: Operands
) -> Tensor | None:
    """The mean of a result that is linear in each blended operand, and so needs only theirs."""
    first = operands.get(id(args[0])) if args else None
    if name == "masked_fill" and len(args) == 3:
        name, func, args = "where", torch.where, (args[1], args[2], args[0])
        first = operands.get(id(args[0]))
    elif name == "where" and len(args) == 3 and args[0].dtype != torch.bool:  # the method
        func, args, first = torch.where, (args[1], args[0], args[2]), operands.get(id(args[1]))
    if name == "where" and len(args) == 3:
        if any(not each.is_float for each in operands.values() if each is not first):
            return None
        result = func(*args)
        if not result.is_floating_point() or first is None:
            return result if result.is_floating_point() else None
        difference = finite(torch.as_tensor(args[1] - args[2]).to(result))
        return torch.addcmul(
            result, first.mean(result.dtype) - args[0].to(result.dtype), difference
        )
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
    return func(*swapped(tuple(args), {key: each.mean(dtype) for key, each in operands.items()}))


def _moved(func: Function, args: Arguments, kwargs: Keywords, source: Blended) -> Any:
    result = func(*args, **kwargs)
    parts = [result] if isinstance(result, Tensor) else result
    if (
        func.__name__ in ("detach", "__get__")
        and result.shape == args[0].shape
        and not source.is_float
    ):
        return Blended(result, lambda: source.outcomes, source.chance)
    if source.chance is not None:
        chances = func(source.chance.expand(args[0].shape), *args[1:], **kwargs)
        pairs = zip(parts, [chances] if isinstance(chances, Tensor) else chances, strict=True)
        blended = [Blended.mask(part, chance) for part, chance in pairs]
    else:

        @functools.cache
        def all_parts() -> list[Outcomes]:
            if source.outcomes is None:
                raise NoRuleError
            return moved(func, args, kwargs, source.outcomes)

        blended = [Blended(part, lambda n=n: all_parts()[n]) for n, part in enumerate(parts)]  # type: ignore[misc]
    return blended[0] if isinstance(result, Tensor) else tuple(blended)


def _fill(target: Tensor, mask: Tensor, value: Any, operands: Operands) -> Any:
    """``target[mask] = value``, unless the value has an entry for each one that is picked."""
    spare = target.ndim - mask.ndim
    if isinstance(value, Tensor) and value.ndim > spare and value.numel() != 1:
        raise NoRuleError
    value = torch.as_tensor(value, device=target.device).to(target.dtype)
    wide = _moved(torch.reshape, (mask, mask.shape + (1,) * spare), {}, operands[id(mask)])
    operands = {key: each for key, each in operands.items() if key != id(mask)} | {
        id(wide.tensor): wide
    }
    return _elementwise("where", torch.where, (wide.tensor, value, target), {}, operands)


def _total(name: str, func: Function, args: Arguments, kwargs: Keywords, source: Blended) -> Any:
    result, outcomes = func(*args, **kwargs), source.outcomes if source.chance is None else None
    mean = source.mean((outcomes.chances[0] if outcomes else source.chance).dtype)  # type: ignore[union-attr]
    kwargs = {key: value for key, value in kwargs.items() if key != "dtype"}
    if name not in ("any", "all"):
        total = (torch.cumsum if name == "cumsum" else torch.sum)(mean, *args[1:], **kwargs)
        if result.is_floating_point():
            return total.to(result.dtype)
        return Blended.of(Outcomes.of_count(total, result.dtype))
    if source.chance is None:
        raise NoRuleError
    try:
        chance = torch.prod(mean if name == "all" else 1 - mean, *args[1:], **kwargs)
    except TypeError:  # over several axes
        raise NoRuleError from None
    return Blended.mask(result, chance if name == "all" else 1 - chance)


def _ranks(func: Function, args: Arguments, kwargs: Keywords, order: Outcomes) -> Blended:
    """Sorting an order gives the ranks, and each entry's chance is that of its place."""
    dim = next(
        (x for x in (kwargs.get("dim"), kwargs.get("axis"), *args[1:2]) if x is not None), -1
    )
    if len(order.values) != 2:
        raise NoRuleError
    ranks = [func(each, *args[1:], **kwargs) for each in order.values]
    chance = order.chances[0].expand(args[0].shape).gather(dim, ranks[0])
    return Blended.of(Outcomes(ranks, [chance]))
