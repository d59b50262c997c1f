"""The whole change of variables, composed of one map for each surface or layer of thresholds.

A *layer* is a set of thresholds that share a map. Thresholds that lie close together go into
different layers.

The change of variables relates the user's state x, whose drift jumps, to a state z whose drift is
continuous. A solver integrates z with the coefficients μ̃ and σ̃ that Itô's formula gives, and maps
the result back to x. States are (rows, d). ``map.Map`` documents the methods that the composition
shares with a single map.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

from ..._model import Coefficients
from ..._types import A, Array, Time
from .map import ItoFormula, Map
from .planes import CommutingPlanes, PlaneMap
from .surface import SurfaceMap


@dataclass(frozen=True)
class ChangeOfVariables:
    """The composition x = H₁(H₂(… z)), where ``maps`` lists H₁ first.

    The maps are composed rather than added. Each one then stays invertible, with a Jacobian that is
    cheap to invert, and the maps of nearby thresholds may overlap.
    """

    maps: tuple[Map, ...]

    @property
    def mixes(self) -> bool:
        """Whether any map mixes coordinates, which turns diagonal noise into a full matrix."""
        return any(map_.mixes for map_ in self.maps)

    @property
    def moves(self) -> bool:
        """Whether any map depends on time."""
        return any(map_.moves for map_ in self.maps)

    @property
    def follows_surface(self) -> bool:
        """Whether any map is a :class:`SurfaceMap`, whose cost depends on the paths near it."""
        return any(isinstance(map_, SurfaceMap) for map_ in self.maps)

    @property
    def plane_offsets(self) -> list[object]:
        return [map_.switch.offset for map_ in self.maps if isinstance(map_, PlaneMap)]

    @property
    def takes_increments(self) -> bool:
        """Whether Itô's formula accepts dW, and then returns σ̃·dW without forming the matrix σ̃.

        That is so only if :meth:`merged` has joined all maps into one :class:`CommutingPlanes`, and
        that map mixes coordinates.
        """
        if len(self.maps) != 1:
            return False
        return isinstance(self.maps[0], CommutingPlanes) and self.maps[0].mixes

    def merged(self) -> ChangeOfVariables:
        """Return a faster equivalent that supports :meth:`expand`.

        Consecutive maps across planes are joined if they commute, and their constants are computed
        in advance. The result cannot be used for :meth:`original` or :meth:`transformed`.
        """
        groups: list[list[PlaneMap] | Map] = []
        for map_ in self.maps:
            last = groups[-1] if groups else None
            if not isinstance(map_, PlaneMap):
                groups.append(map_)
            elif isinstance(last, list) and all(member.commutes_with(map_) for member in last):
                last.append(map_)
            else:
                groups.append([map_])
        return ChangeOfVariables(
            tuple(
                cast(Map, CommutingPlanes.of(group)) if isinstance(group, list) else group
                for group in groups
            )
        )

    def original(self, t: Time, z: A) -> A:
        """Return the user's state x for the transformed state ``z``."""
        for map_ in reversed(self.maps):
            try:
                z = map_.original(t, z)
            except (LookupError, ValueError):
                if not isinstance(map_, (PlaneMap, SurfaceMap)):
                    raise
                # Euler's method never calls the model at the final time, so the model's data may
                # stop short of that time. Try again slightly earlier.
                z = cast(A, map_.original(t - map_.dt / 64, z))
        return z

    def transformed(self, t: Time, x: A) -> A:
        """Return the transformed state z for the user's state ``x``."""
        for map_ in self.maps:
            x = map_.transformed(t, x)
        return x

    def expand(self, t: Time, z: A) -> tuple[A, ItoFormula]:
        """Return the state x at which to call the model, and Itô's formula at that state."""
        if len(self.maps) == 1:
            return self.maps[0].expand(t, z)
        formulas: list[ItoFormula] = []
        x = z
        for map_ in self.maps[::-1]:
            x, ito_formula = map_.expand(t, x)
            formulas.append(ito_formula)

        def apply_all(mu: Array | None, sigma: Array) -> tuple[Array | None, Array]:
            for ito_formula in formulas[::-1]:
                mu, sigma = ito_formula(mu, sigma)
            return mu, sigma

        return x, apply_all

    def coefficients(self, model: Coefficients, t: Time, z: A) -> tuple[A, A]:
        """Return μ̃ and σ̃ at ``z``, from one call of a ``model`` in Itô's form."""
        x, ito_formula = self.expand(t, z)
        return ito_formula(*model(t, x))
