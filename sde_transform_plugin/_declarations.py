"""The classes with which a user declares where a model jumps, and the argument ``jumps``.

By default the solvers find jumps automatically (``jumps="auto"``). A user can instead list them as
:class:`Threshold`, :class:`Plane` and :class:`Surface` objects. The same classes give the places of
events and stops.
"""

from __future__ import annotations

import numbers
import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ._arrays import is_tensor, needs_grad

MAX_JUMPS = 10_000
"""The largest number of jumps that can be declared."""

Skew: TypeAlias = float | Literal["flux"] | None


@dataclass(frozen=True, eq=False)
class Threshold:
    """Declares that the drift or the noise jumps where ``y[axis] = at``.

    Args:
        at: The position of the threshold. It is a number, a 0-d tensor, a tensor with one value for
            each row of the batch, or a function of ``t`` that returns any of these.
        axis: The index of the coordinate that is compared with ``at``.
        period: If given, there is a jump at ``at + k * period`` for every integer ``k``.
        skew: The probability that a path on the threshold leaves it upwards, as in skew Brownian
            motion. Pass "flux" to model diffusion in layered media, with the generator ∇·(D∇) and
            a diffusivity D that jumps. By default, the probability follows from reading the
            equation in Itô's or Stratonovich's sense, whichever the model uses.

    Raises:
        TypeError: If ``axis`` is not an integer.
        ValueError: If ``period`` is not positive, or ``skew`` is not strictly between 0 and 1.

    Example:
        >>> Threshold(0.5, axis=1).axis
        1
    """

    at: ArrayLike | Callable[[Any], ArrayLike]
    axis: int = 0
    period: ArrayLike | None = None
    skew: Skew = None

    def __post_init__(self) -> None:
        try:
            operator.index(self.axis)
        except TypeError:
            raise TypeError(f"Threshold's axis must be an integer, got {self.axis!r}.") from None
        if self.period is not None and not 0 < self.period < np.inf:  # type: ignore[operator]
            raise ValueError(
                f"Threshold's period must be positive and finite, got {self.period!r}. "
                "Leave it out for a single threshold."
            )
        if needs_grad(self.skew):
            raise ValueError("Threshold's skew gets no gradient. Pass float(skew).")
        is_number = isinstance(self.skew, numbers.Real) or getattr(self.skew, "ndim", None) == 0
        is_valid = 0 < self.skew < 1 if is_number else self.skew in (None, "flux")  # type: ignore
        if not is_valid:
            raise ValueError(
                f'Threshold\'s skew must be a number strictly between 0 and 1, or "flux"; got '
                f"{self.skew!r}. For a wall, which 0 and 1 would be, use reflect=."
            )


@dataclass(frozen=True, eq=False)
class Plane:
    """Declares that the drift or the noise jumps on the plane ``normal · y = offset``.

    Args:
        normal: The normal vector, of shape ``(d,)``, or ``(batch, d)`` for one plane in each row of
            the batch. It need not have length 1.
        offset: A number, a 0-d tensor, a tensor with one value for each row of the batch, or a
            function of ``t`` that returns any of these.

    Example:
        >>> Plane([1, -1], 0.0).normal  # where the two coordinates are equal
        [1, -1]
    """

    normal: ArrayLike
    offset: ArrayLike | Callable[[Any], ArrayLike]


@dataclass(frozen=True, eq=False)
class Surface:
    """Declares that the drift jumps on the curved surface where the function ``s`` is 0.

    Args:
        s: A function with the same arguments as the drift: ``s(t, y)`` in torchsde, and
            ``s(y, t)`` in sdeint. It returns one value for each path. It must be smooth, and its
            gradient must not be zero on the surface.

    Raises:
        TypeError: If ``s`` is not a function.

    Example:
        >>> Surface(lambda y, t: y[0] ** 2 + y[1] ** 2 - 1).s([1, 0], 0.0)  # the unit circle
        0
    """

    s: Callable[[Any, Any], ArrayLike]

    def __post_init__(self) -> None:
        if not callable(self.s):
            raise TypeError(
                f"Surface needs a function that is 0 on the surface, got {self.s!r}. "
                "For a flat one, use Plane(normal, offset)."
            )


DeclaredJump: TypeAlias = ArrayLike | Threshold | Plane | Surface
JumpsArgument: TypeAlias = Literal["auto"] | DeclaredJump | Iterable[DeclaredJump]


def is_auto(jumps: object) -> bool:
    """Return whether the argument ``jumps`` asks for an automatic search."""
    return isinstance(jumps, str) and jumps == "auto"


def declares_any(jumps: object) -> bool:
    """Return whether the argument ``jumps`` lists at least one jump."""
    return not is_auto(jumps) and bool(as_list(jumps))


def is_off(jumps: object) -> bool:
    """Return whether ``jumps`` is empty, which turns off the search and all treatment of jumps."""
    return not is_auto(jumps) and not as_list(jumps)


def as_list(jumps: object) -> list[Any]:
    """Return the argument ``jumps`` as a list, in which no object appears twice."""
    if jumps is None or isinstance(jumps, (str, bytes, dict)):
        raise TypeError(
            f'jumps must be "auto", or a list of numbers, tensors, Threshold, Plane and Surface; '
            f"got {jumps!r}. Pass jumps=[] to solve without a transform."
        )
    if (is_tensor(jumps) or isinstance(jumps, np.ndarray)) and jumps.ndim != 1:
        return [jumps]
    items = list(jumps) if isinstance(jumps, Iterable) else [jumps]
    check_count(len(items))
    return list({id(item): item for item in items}.values())


def check_count(count: int) -> None:
    """Raise an error if more than :data:`MAX_JUMPS` jumps were declared."""
    if count > MAX_JUMPS:
        raise ValueError(
            f"{count:,} jumps were given, past the limit of {MAX_JUMPS:,}. Keep those that the "
            "solution can reach, or declare evenly spaced ones as Threshold(at, period=...)."
        )
