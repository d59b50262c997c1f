"""A whole change of variables: maps applied one after another."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

from ..._arrays import Array, Time
from ..._model import Coefficients
from .map import ItoFormula, Map
from .planes import CommutingPlanes, PlaneMap
from .surface import SurfaceMap
from .timed_plane import TimedPlaneMap


@dataclass(frozen=True)
class ChangeOfVariables:
    """x = H₁(H₂(… z)), with ``maps`` listed from the user's variables inwards.

    Composing, rather than adding, keeps every stage invertible and its DH of rank one, and lets
    the ramps of close thresholds overlap.
    """

    maps: tuple[Map, ...]

    @property
    def mixes(self) -> bool:
        return any(stage.mixes for stage in self.maps)

    @property
    def moves(self) -> bool:
        return any(stage.moves for stage in self.maps)

    def merged(self) -> ChangeOfVariables:
        """The same for :meth:`expand` alone, with all that a step needs made beforehand, and with
        neighbouring maps across planes joined if they commute."""
        groups: list[list[PlaneMap] | Map] = []
        for stage in self.maps:
            last = groups[-1] if groups else None
            if not isinstance(stage, PlaneMap):
                groups.append(stage)
            elif isinstance(last, list) and all(each.commutes_with(stage) for each in last):
                last.append(stage)
            else:
                groups.append([stage])
        return ChangeOfVariables(
            tuple(cast(Map, CommutingPlanes.of(x)) if isinstance(x, list) else x for x in groups)
        )

    def original(self, t: Time, z: Array) -> Array:
        for stage in reversed(self.maps):
            try:
                z = stage.original(t, z)
            except (LookupError, ValueError):
                if not isinstance(stage, (PlaneMap, TimedPlaneMap, SurfaceMap)):
                    raise
                # Euler never calls the model at the final time, so its tables may end just before.
                z = stage.original(t - stage.dt / 64, z)
        return z

    def transformed(self, t: Time, x: Array) -> Array:
        for stage in self.maps:
            x = stage.transformed(t, x)
        return x

    def expand(self, t: Time, z: Array) -> tuple[Array, ItoFormula]:
        if len(self.maps) == 1:
            return self.maps[0].expand(t, z)
        pushes: list[ItoFormula] = []
        for stage in self.maps[::-1]:
            z, push = stage.expand(t, z)
            pushes.append(push)

        def push_all(mu: Array | None, sigma: Array) -> tuple[Array | None, Array]:
            for push in pushes[::-1]:
                mu, sigma = push(mu, sigma)
            return mu, sigma

        return z, push_all

    def coefficients(self, model: Coefficients, t: Time, z: Array) -> tuple[Array, Array]:
        """μ̃ and σ̃, from one call of the Itô ``model``."""
        x, push = self.expand(t, z)
        return push(*model(t, x))
