"""Records and types for the arguments of ``sdeint`` and ``sdeint_adjoint``.

The two dataclasses carry the arguments through a solve. The other classes exist for type checkers.
The docstring of ``sdeint`` explains each argument.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol, TypedDict

from torch import Tensor
from torchsde import BaseBrownian

from sde_transform_plugin._interface import (
    EventsArgument,
    JumpsArgument,
    ReflectArgument,
    StopArgument,
    Treatment,
)


class SDE(Protocol):
    """A torchsde model. It also has ``f`` and ``g``, or other methods that torchsde accepts."""

    @property
    def noise_type(self) -> str: ...

    @property
    def sde_type(self) -> str: ...


@dataclass(frozen=True)
class SolverOptions:
    """The keyword arguments of ``torchsde.sdeint``."""

    bm: BaseBrownian | None
    method: str | None
    dt: float
    adaptive: bool
    rtol: float
    atol: float
    dt_min: float
    options: dict[str, object] | None
    names: dict[str, str] | None
    logqp: bool
    extra: bool
    extra_solver_state: tuple[Tensor, ...] | None


@dataclass(frozen=True)
class TreatmentOptions:
    """The keyword arguments that this package adds to torchsde's."""

    jumps: JumpsArgument
    treatment: Treatment
    kappa: float | None
    seed: int | None
    compile: bool
    reflect: ReflectArgument
    events: EventsArgument
    stop: StopArgument


class Keywords(TypedDict, total=False):
    """The keyword arguments of ``sdeint`` that its overloads need not list, because they do not
    affect the return type."""

    adaptive: bool
    rtol: float
    atol: float
    dt_min: float
    options: dict[str, object] | None
    names: dict[str, str] | None
    extra_solver_state: tuple[Tensor, ...] | None
    jumps: JumpsArgument
    treatment: Treatment
    kappa: float | None
    seed: int | None
    compile: bool
    reflect: ReflectArgument
    events: EventsArgument
    stop: StopArgument


class AdjointKeywords(Keywords, total=False):
    """The keyword arguments of ``sdeint_adjoint`` that do not affect its return type."""

    adjoint_method: str | None
    dt: float
    adjoint_adaptive: bool
    adjoint_rtol: float
    adjoint_atol: float
    adjoint_options: dict[str, object] | None
    adjoint_params: Iterable[Tensor] | None
