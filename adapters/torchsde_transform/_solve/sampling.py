"""Sampling of the states that a solver visits.

Before a solve, the model is tested for jumps at a limited set of trial states. The real paths may
go elsewhere and meet a jump that those tests missed. So a sample of the solve's own states is kept,
and the model is tested again on that sample afterwards.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from sde_transform_plugin._interface import SAMPLED_PATHS, SAMPLED_TIMES, Probes, Visits, to_numpy

_EXTREME_COORDINATES = 4
"""The number of leading coordinates for which the lowest and the highest path are sampled."""


class Sampler:
    """A callback that keeps a sample of the times and states at which the drift is called.

    The number of calls is not known in advance. To keep evenly spaced calls, the sampler drops
    every second one and doubles its stride whenever it holds too many. From a large batch it keeps
    evenly spaced paths and the most extreme paths. It reads no tensor's value until :meth:`visits`
    is called, so it never makes a GPU synchronise during the solve.

    Args:
        probes: The model's trial states and properties. They give the dimension d, and say whether
            the model can only be called on the whole batch.
    """

    def __init__(self, probes: Probes) -> None:
        self._d = probes.starts.shape[1]
        self._keeps_all_paths = probes.model.fixed_rows
        self._samples: list[tuple[Tensor, Tensor]] | None = []  # None once sampling has ended
        self._calls = 0
        self._stride = 1

    def __call__(self, t: Tensor, y: Tensor) -> None:
        """Note a call at states ``y`` (batch, columns). Columns after the first d are ignored."""
        self._calls += 1
        if self._samples is None or (self._calls - 1) % self._stride:
            return
        y = y.detach()[:, : self._d]
        if not self._keeps_all_paths and len(y) > SAMPLED_PATHS:
            leading = y[:, :_EXTREME_COORDINATES]
            extremes = y[torch.cat([leading.argmin(0), leading.argmax(0)])]
            y = torch.cat([y[:: len(y) // SAMPLED_PATHS][:SAMPLED_PATHS], extremes])
        self._samples.append((t, y.clone()))
        if len(self._samples) > SAMPLED_TIMES:
            self._samples = self._samples[::2]
            self._stride *= 2

    def visits(self) -> Visits | None:
        """Return the sampled times and states (times, paths, d), or None if there was no call.

        This ends the sampling, so later calls, such as those of a backward pass, are ignored.
        """
        samples = self._samples
        self._samples = None
        if not samples:
            return None
        times, states = zip(*samples, strict=True)
        return Visits(np.array([float(t) for t in times]), to_numpy(torch.stack(states))).finite()
