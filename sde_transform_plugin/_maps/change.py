"""A whole change of variables: maps applied one after another."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

from .._arrays import Array, Time
from .._model import Coefficients
from .flat import Flat, Planes
from .stage import Push, Stage
from .timed import Timed
from .varying import Varying


@dataclass(frozen=True)
class Change:
    """x = H₁(H₂(… z)), with ``stages`` listed from the user's variables inwards.

    Composing, rather than adding, keeps every stage invertible and its DH of rank one, and lets
    the ramps of close thresholds overlap.
    """

    stages: tuple[Stage, ...]

    @property
    def mixes(self) -> bool:
        return any(stage.mixes for stage in self.stages)

    @property
    def moves(self) -> bool:
        return any(stage.moves for stage in self.stages)

    def merged(self) -> Change:
        """The same for :meth:`expand` alone, with all that a step needs made beforehand, and with
        neighbouring maps across planes joined if they commute."""
        groups: list[list[Flat] | Stage] = []
        for stage in self.stages:
            last = groups[-1] if groups else None
            if not isinstance(stage, Flat):
                groups.append(stage)
            elif isinstance(last, list) and all(each.commutes_with(stage) for each in last):
                last.append(stage)
            else:
                groups.append([stage])
        return Change(
            tuple(cast(Stage, Planes.of(x)) if isinstance(x, list) else x for x in groups)
        )

    def original(self, t: Time, z: Array) -> Array:
        for stage in reversed(self.stages):
            try:
                z = stage.original(t, z)
            except (LookupError, ValueError):
                if not isinstance(stage, (Flat, Timed, Varying)):
                    raise
                # Euler never calls the model at the final time, so its tables may end just before.
                z = stage.original(t - stage.dt / 64, z)
        return z

    def transformed(self, t: Time, x: Array) -> Array:
        for stage in self.stages:
            x = stage.transformed(t, x)
        return x

    def expand(self, t: Time, z: Array) -> tuple[Array, Push]:
        if len(self.stages) == 1:
            return self.stages[0].expand(t, z)
        pushes: list[Push] = []
        for stage in self.stages[::-1]:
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
