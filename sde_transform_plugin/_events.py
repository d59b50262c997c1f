"""How a user says what interrupts a path: events, Poisson jumps and stops."""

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
"""It is called as the drift is: with (t, y) in torchsde, and with (y, t) in sdeint."""


@dataclass(frozen=True, eq=False)
class Event:
    """Changes the state whenever a path reaches a place. The path then continues.

    Args:
        at: A ``Threshold``, ``Plane`` or ``Surface``; in one dimension also a number or tensor.
        reset: Returns the new state. It is called as the drift is, with the state at the place.
        direction: With "up" the event fires when the path is at or above ``at``, and with "down"
            when it is at or below.
        when: A condition, called as the drift is. The event fires only while it is true.
        refractory: For how long a ``Threshold``'s coordinate is held still after the reset.

    Raises:
        TypeError, ValueError: For a bad argument, with its cause and a remedy.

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
    """Changes the state at random times. The path then continues.

    Args:
        rate: The expected number of arrivals in a unit of time: a number, a tensor, or a function
            that is called as the drift is.
        reset: Returns the new state. It is called as the drift is.
        marks: If this is k > 0, ``reset`` gets k standard normal numbers as a third argument. They
            have the shape (batch, k) in torchsde, and (k,) in sdeint.

    Raises:
        TypeError, ValueError: For a bad argument, with its cause and a remedy.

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
    """The arguments ``events`` and ``stop`` of one solve.

    Attributes:
        slots: By the number of an event, how often a step has room for it to fire, if an earlier
            attempt has shown that the usual room is too little.
    """

    events: tuple[Event | PoissonEvent, ...] = ()
    stops: tuple[Place, ...] = ()
    slots: tuple[tuple[int, int], ...] = ()

    @classmethod
    def of(cls, events: EventsArgument, stop: StopArgument) -> Interruptions:
        listed = _as_tuple(events)
        for event in listed:
            if not isinstance(event, (Event, PoissonEvent)):
                raise TypeError(
                    f"events must be a list of Event and PoissonEvent, but holds {event!r}. Write "
                    "Event(at, reset) or PoissonEvent(rate, reset)."
                )
        stops = _as_tuple(stop)
        if any(isinstance(each, (bool, np.bool_)) for each in stops):
            raise TypeError(
                f"stop must say where paths end, got {stop!r}. Give a number, a Threshold, a Plane "
                "or a Surface; or None for no stop."
            )
        return cls(listed, stops)  # type: ignore[arg-type]

    def __bool__(self) -> bool:
        return bool(self.events or self.stops)

    def slots_of(self, number: int) -> int:
        return max((count for event, count in self.slots if event == number), default=1)


def _as_tuple(values: object) -> tuple[object, ...]:
    if values is None:
        return ()
    if is_tensor(values) or isinstance(values, np.ndarray):
        return tuple(values) if values.ndim == 1 else (values,)
    many = isinstance(values, Iterable) and not isinstance(values, (str, bytes))
    return tuple(values) if many else (values,)  # type: ignore[arg-type]


def _check_reset(kind: str, reset: object) -> None:
    if not callable(reset):
        raise TypeError(
            f"{kind}'s reset must be a function that returns the new state, got {reset!r}. For a "
            "fixed new state, write lambda y, t: value in sdeint, or lambda t, y: "
            "torch.full_like(y, value) in torchsde."
        )


def _nonnegative(name: str, value: object) -> np.ndarray:
    if not (isinstance(value, (numbers.Real, np.ndarray)) or is_tensor(value)):
        raise TypeError(f"{name} must be a number or a tensor, got {value!r}.")
    values = to_numpy(value)
    if not ((values >= 0) & (values < math.inf)).all():
        raise ValueError(f"{name} must be finite and not negative, got {value!r}.")
    return values
