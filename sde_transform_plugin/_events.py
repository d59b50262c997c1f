"""The classes with which a user declares events, and the arguments ``events`` and ``stop``.

An :class:`Event` resets the state when a path reaches a given place, and a :class:`PoissonEvent`
resets it at random times. A *stop* is a place at which a path ends. :class:`Interruptions` holds
the events and stops of one solve. This module only checks and stores them; the code that applies
them is in ``_treat/effects``.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ._arguments import whole_number
from ._arrays import is_tensor, to_numpy
from ._declarations import Plane, Surface, Threshold

Place: TypeAlias = ArrayLike | Threshold | Plane | Surface
ModelFunction: TypeAlias = Callable[..., ArrayLike]
"""A function with the same arguments as the drift: (t, y) in torchsde, and (y, t) in sdeint."""


@dataclass(frozen=True, eq=False)
class Event:
    """An event that resets the state whenever a path reaches a place. The path then continues.

    The functions ``reset`` and ``when`` take the same arguments as the drift: ``(t, y)`` in
    torchsde, and ``(y, t)`` in sdeint.

    Args:
        at: The place of the event: a ``Threshold``, ``Plane`` or ``Surface``. In one dimension it
            may also be a number or a tensor.
        reset: A function that gets the path's state on reaching ``at``, and returns the new state.
        direction: With "up", the event fires when the path is at or above ``at``. With "down", it
            fires when the path is at or below ``at``.
        when: An optional function that returns a condition. The event fires only if it is true.
        refractory: The length of time for which the threshold's coordinate is held constant after
            each reset. It cannot be used with a ``Plane`` or a ``Surface``.

    Raises:
        TypeError, ValueError: If an argument is invalid.

    Example:
        >>> spike = Event(20.0, lambda v, t: 10.0, refractory=2.0)  # a neuron, in sdeint's form
        >>> spike.direction
        'up'
    """

    at: Place
    reset: ModelFunction
    direction: Literal["up", "down"] = "up"
    when: ModelFunction | None = None
    refractory: ArrayLike = 0.0

    def __post_init__(self) -> None:
        _check_reset("Event", self.reset)
        if self.direction not in ("up", "down"):
            raise ValueError(
                f'Event\'s direction must be "up" or "down", got {self.direction!r}. For both, '
                "list two events."
            )
        if self.when is not None and not callable(self.when):
            raise TypeError(
                f"Event's when must be a function that is called as the drift is, got "
                f"{self.when!r}. Leave it out for an event that may always fire."
            )
        refractory = _nonnegative("Event's refractory", self.refractory)
        if refractory.size != 1:
            raise ValueError(f"Event's refractory must be one number, got {self.refractory!r}.")
        if refractory.any() and isinstance(self.at, (Plane, Surface)):
            raise ValueError(
                "refractory= holds one coordinate still, so the event must be at a Threshold. For "
                "a Plane or a Surface, carry a timer as a coordinate, and test it in when=."
            )


@dataclass(frozen=True, eq=False)
class PoissonEvent:
    """An event that resets the state at the times of a Poisson process. The path then continues.

    The function ``reset``, and ``rate`` if it is a function, take the same arguments as the drift:
    ``(t, y)`` in torchsde, and ``(y, t)`` in sdeint.

    Args:
        rate: The expected number of events per unit of time: a number, a tensor or a function.
        reset: A function that gets the current state, and returns the new state.
        marks: The number k of random numbers that each reset needs, for example for the size of a
            jump. If k > 0, ``reset`` gets k standard normal numbers as a third argument. Their
            shape is (batch, k) in torchsde, and (k,) in sdeint.

    Raises:
        TypeError, ValueError: If an argument is invalid.

    Example:
        >>> import numpy as np
        >>> crash = PoissonEvent(1.0, lambda s, t, z: s * np.exp(-0.1 + 0.15 * z[0]), marks=1)
        >>> crash.marks
        1
    """

    rate: ArrayLike | ModelFunction
    reset: ModelFunction
    marks: int = 0

    def __post_init__(self) -> None:
        _check_reset("PoissonEvent", self.reset)
        whole_number("PoissonEvent's marks", self.marks, least=0)
        if not callable(self.rate):
            _nonnegative("PoissonEvent's rate", self.rate)


EventsArgument: TypeAlias = Event | PoissonEvent | Iterable[Event | PoissonEvent] | None
StopArgument: TypeAlias = Place | Iterable[Place] | None


@dataclass(frozen=True)
class Interruptions:
    """The arguments ``events`` and ``stop`` of one solve. The object is false if both are empty.

    Attributes:
        slots: Pairs of an event's index and the number of times that it may fire within one step.
            An event that is not listed may fire once. If a solve finds that an event needs to fire
            more often, it adds a pair and starts again.
    """

    events: tuple[Event | PoissonEvent, ...] = ()
    stops: tuple[Place, ...] = ()
    slots: tuple[tuple[int, int], ...] = ()

    @classmethod
    def of(cls, events: EventsArgument, stop: StopArgument) -> Interruptions:
        """Check the user's arguments, each of which may be None, one item or a list of items."""
        all_events = _as_tuple(events)
        for event in all_events:
            if not isinstance(event, (Event, PoissonEvent)):
                raise TypeError(
                    f"events must be a list of Event and PoissonEvent, but holds {event!r}. Write "
                    "Event(at, reset) or PoissonEvent(rate, reset)."
                )
        stops = _as_tuple(stop)
        if any(isinstance(place, (bool, np.bool_)) for place in stops):
            raise TypeError(
                f"stop must say where paths end, got {stop!r}. Give a number, a Threshold, a Plane "
                "or a Surface; or None for no stop."
            )
        return cls(all_events, stops)  # type: ignore[arg-type]

    def __bool__(self) -> bool:
        return bool(self.events or self.stops)

    def slots_of(self, number: int) -> int:
        """Return how many times the event with the index ``number`` may fire within one step."""
        return max((count for event, count in self.slots if event == number), default=1)


def _as_tuple(values: object) -> tuple[object, ...]:
    """Return None as an empty tuple, a collection as its items, and anything else as one item."""
    if values is None:
        return ()
    if is_tensor(values) or isinstance(values, np.ndarray):
        return tuple(values) if values.ndim == 1 else (values,)
    is_collection = isinstance(values, Iterable) and not isinstance(values, (str, bytes))
    return tuple(values) if is_collection else (values,)  # type: ignore[arg-type]


def _check_reset(kind: str, reset: object) -> None:
    if not callable(reset):
        raise TypeError(
            f"{kind}'s reset must be a function that returns the new state, got {reset!r}. For a "
            "fixed new state, write lambda y, t: value in sdeint, or lambda t, y: "
            "torch.full_like(y, value) in torchsde."
        )


def _nonnegative(name: str, value: object) -> np.ndarray:
    """Return ``value`` as an array, after checking that it is finite and not negative."""
    if not (isinstance(value, (numbers.Real, np.ndarray)) or is_tensor(value)):
        raise TypeError(f"{name} must be a number or a tensor, got {value!r}.")
    values = to_numpy(value)
    if not ((values >= 0) & (values < math.inf)).all():
        raise ValueError(f"{name} must be finite and not negative, got {value!r}.")
    return values
