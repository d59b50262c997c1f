"""The smoothed drift, which a solver calls in place of the model's own drift.

A *site* is a comparison, sign or similar operation at which the drift jumps, and each entry of its
result is a *switch*. A site is smoothed in one of two ways:

- It is *blended in place*: during the call, its result is replaced by a weighted mean of the
  results on its two sides. This needs one call of the drift.
- It is *flipped*: it keeps its true result, and the drift is called a second time with each row's
  nearest switch set to the opposite side. The two drifts are then averaged with weights. This
  serves for sites whose blended result cannot be carried through the rest of the model.

Distances from a switch are given as *angles* s/w, where s is the function that is zero at the
switch and w is the smoothing width. The weight of the opposite side falls along a sine curve, from
1/2 at angle 0 to zero at angle π/2 (``QUARTER_TURN``).
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from sde_transform_plugin._interface import QUARTER_TURN, probability_beyond, warn

from .._compile import uncompiled
from .._switches.operations import Key
from .._switches.record import DriftRecord
from .._switches.trial import Drift, Layout
from .blend import Blend, Blender, NeedsFlipping
from .outcomes import finite

_SAME_ANGLE = 1e-4
"""Switches whose angles differ by less than this count as one switch, and are flipped together."""
_OVERLAP_ANGLE = 0.1
"""If a row is within this angle of its second-nearest switch, the blend at the nearest one is so
narrow that the check for remaining jumps would mistake it for a jump."""


@dataclass
class SmoothedDrift:
    """A smooth version of ``drift``, with the same arguments and results.

    Attributes:
        blends: How each site is smoothed.
        record: What the recorded calls of the drift have shown.
        coupled: Whether batch rows depend on each other. If so, only the nearest switch of the
            whole batch is flipped, and not that of each row.
        untreated: Descriptions of the sites that could not be smoothed.
        watchful: Whether to warn if a call meets a switch that cannot be smoothed. The first such
            warning turns this off.
        under_check: Whether to return NaN where two flipped switches meet. The check for remaining
            jumps sets this, and ignores NaN.
    """

    drift: Drift
    blends: dict[Key, Blend]
    record: DriftRecord
    coupled: bool
    untreated: list[str] = field(default_factory=list)
    watchful: bool = False
    under_check: bool = False

    def __call__(self, t: Tensor, y: Tensor) -> Any:
        while True:
            try:
                return self._blended(t, y)
            except NeedsFlipping as request:
                self.flip(request.keys)  # Then start the call again.

    def contents(self) -> list[object]:
        """Return the values that determine this drift, for the fingerprint that caches use as a
        key."""
        blends = [
            (key, blend.layout, blend.flipped, blend.side, blend.width)
            for key, blend in self.blends.items()
        ]
        return [self.drift, blends, self.coupled]

    def scaled(self, factor: float) -> SmoothedDrift:
        """Return a copy with every smoothing width multiplied by ``factor``."""
        blends = {
            key: replace(blend, width=blend.width.scaled(factor))
            for key, blend in self.blends.items()
        }
        return replace(self, blends=blends, untreated=[])

    def flip(self, keys: frozenset[Key], side: int = 0) -> None:
        """Smooth these sites by a second call from now on, or give them up if that is impossible.

        ``side`` is 1 or −1 if the opposite outcome is valid only above or only below the switch.
        """
        blends = dict(self.blends)
        for key in keys & blends.keys():
            blend = blends.pop(key)
            rows_unknown = blend.layout is None and not self.coupled
            flipping_has_failed = blend.flipped and not side
            if rows_unknown or flipping_has_failed:
                self.untreated.append(blend.site.place)
                self._warn_once(f"The jump at the {blend.site.place} cannot be smoothed")
            else:
                blends[key] = replace(blend, flipped=True, side=side)
        self.blends = blends

    def _warn_once(self, problem: str) -> None:
        if self.watchful:
            self.watchful = False
            warn(
                f"{problem}, so it is left in, and gradients through it are wrong. Write it with "
                "torch.where on the whole batch, outside any Python branch."
            )

    def _call(self, t: Tensor, y: Tensor, flips: dict[Key, Tensor]) -> tuple[Tensor, Any, Blender]:
        """Call the drift once, with the switches that the masks in ``flips`` select reversed.

        Return μ, a list of the drift's other results, and the ``Blender`` that ran the call.
        """
        blender = Blender(self.blends, self.record, t, flips)
        with uncompiled(), blender:
            result = self.drift(t, y)
        mu, *rest = result if isinstance(result, (tuple, list)) else (result,)
        if blender.unrecorded_switches:
            operation = blender.unrecorded_switches[0].operation
            self._warn_once(f"The drift has come to a switch ({operation}) that no trial met")
        return blender.finish(mu), rest, blender

    def _blended(self, t: Tensor, y: Tensor) -> Any:
        mu, rest, blender = self._call(t, y, {})
        if blender.distances:
            mu = self._with_nearest_flipped(t, y, mu, blender.distances)
        return (mu, *rest) if rest else mu

    def _with_nearest_flipped(
        self, t: Tensor, y: Tensor, mu: Tensor, distances: dict[Key, Tensor]
    ) -> Tensor:
        """Return ``mu`` (rows, d) averaged with the drift from across each row's nearest switch.

        ``distances`` has the angle of every switch of the flipped sites. The blend narrows as a
        second switch comes near, and vanishes where that switch becomes the nearest.
        """
        # One switch is flipped in each unit: each row, or the whole batch if the rows are coupled.
        units = 1 if self.coupled else len(y)
        layouts = {
            key: Layout(0) if self.coupled else self.blends[key].layout or Layout(0)
            for key in distances
        }
        # Put the angles of all switches side by side, as (units, switches).
        tables = {key: layout.by_row(distances[key], units) for key, layout in layouts.items()}
        angles = torch.cat(list(tables.values()), 1).to(mu.dtype).clamp(max=QUARTER_TURN)
        if not angles.numel():
            return mu
        nearest = angles.amin(1, keepdim=True)
        chosen = (angles <= nearest.detach() + _SAME_ANGLE) & (angles < QUARTER_TURN)
        second = angles.masked_fill(chosen, QUARTER_TURN).amin(1, keepdim=True)
        # This is the weight of the drift from the opposite side, (units, 1).
        probability = probability_beyond(nearest * (QUARTER_TURN / second))
        if self.under_check:
            mu = torch.where(second < _OVERLAP_ANGLE, torch.nan, mu)

        # Split the chosen switches up by site again, as masks of each site's own shape.
        counts = [table.shape[1] for table in tables.values()]
        parts = dict(zip(tables, (chosen & (probability > 0)).split(counts, 1), strict=True))
        flips = {key: layouts[key].restored(part, distances[key]) for key, part in parts.items()}
        if one_sided := [part for key, part in parts.items() if self.blends[key].side]:
            # A one-sided blend has to cover the whole jump on that side, so its weight is doubled.
            probability = probability * (1 + torch.cat(one_sided, 1).any(1, keepdim=True))
        try:
            flipped_mu = self._call(t, y, flips)[0]
        except (IndexError, ValueError, AssertionError):  # A flipped index may be out of range.
            return mu
        return torch.addcmul(mu, probability, finite(flipped_mu - mu))
