"""Building the coordinatewise maps from a reading, inside the autograd graph."""

from __future__ import annotations

import math

import numpy as np

from .._arrays import Array, beside, namespace, needs_grad, to_numpy
from .._maps.coordinatewise import FAR, Ramps, Splines
from .._maps.formulas import alpha_of
from .declared import Points
from .measured import Jump, threshold_place
from .probes import Probes
from .thresholds import Reading

_MOST_LAYERS = 4
_MOST_LAYERED_JUMPS = 8
"""Up to this many thresholds a coordinate keep their full width when close, by taking turns in
several composed maps. More share one map and are narrowed, so that a step's cost stays flat."""


def build_layers(
    points: Points, reading: Reading, probes: Probes, factor: float, kappa: float | None
) -> tuple[list[Ramps | Splines], list[Jump]]:
    model, native = probes.model, probes.native
    xp = namespace(model.start)
    at = xp.broadcast_to(points.at, reading.at.shape)
    leads = reading.leader == np.arange(len(at))[:, None, None]
    shares = _shares(at, reading, ~leads & reading.axes, probes)
    total = np.where(leads, reading.limits.size, 0.0) + shares
    noticed = abs(total) > np.where(shares != 0, _share_noise(reading, probes), 0.0)
    active = reading.axes & noticed & ~reading.limits.noiseless
    count = int(active.sum(0).max())
    if count == 0:
        return [], []

    centres = xp.where(beside(reading.axes, at), at, native(probes.base))
    nudge = native(reading.nudge)
    sides = xp.stack([centres - nudge, centres + nudge])
    mu, sigma = model.over(model.coefficients, probes.times[0], sides)
    size = (mu[1] - mu[0]) * native(leads) + native(shares)
    variance = model.variances(sigma).mean(0)

    order = np.argsort(np.where(active, reading.at, np.inf), axis=0, kind="stable")[:count]
    cells = np.arange(order[0].size).reshape(order.shape[1:])
    index = beside(order * cells.size + cells, at)
    real = np.take_along_axis(active, order, 0)

    def ranked(values: Array, padding: Array) -> Array:
        return xp.where(beside(real, at), xp.take(values.reshape(-1), index), padding)

    at = ranked(at, native(FAR * np.arange(1, count + 1)[:, None, None]))
    size, variance, nudge = ranked(size, 0.0), ranked(variance, 1.0), ranked(nudge, 0.0)
    alpha, wanted = alpha_of(size, variance), factor * (probes.dt * variance) ** 0.5
    places, sizes, noises = to_numpy(at), to_numpy(size), to_numpy(variance) ** 0.5

    layers = _layer_count(places, to_numpy(nudge if kappa else wanted), real, kappa)
    maps: list[Ramps | Splines] = []
    widths = np.empty(places.shape)
    for layer in range(layers):
        mine = slice(layer, None, layers)
        if kappa is None:
            built: Ramps | Splines
            built, width = Ramps.build(at[mine], alpha[mine], wanted[mine], nudge[mine])
        else:
            built, width = Splines.build(at[mine], alpha[mine], kappa, nudge[mine])
        maps.append(built)
        widths[mine] = to_numpy(width)
        if layer + 1 < layers:
            # The next map sees the remaining jumps as this one has moved and scaled them.
            at = built.transformed(None, at)
            slope = built.jet(at, built.table.nearest(at), False)[1]
            alpha, wanted = alpha * slope, wanted / slope

    d = places.shape[-1]
    measured = []
    for axis, k in np.argwhere(real.any(1).T):
        row, own = real[k, :, axis].argmax(), np.arange(d) == axis
        measured.append(
            Jump(
                place=threshold_place(axis, d, places[k, :, axis], probes.eps),
                t=probes.times[0],
                point=np.where(own, places[k], probes.base),
                sizes=np.where(own, sizes[k, [row]], 0.0),
                noise=noises[k, row, axis],
                coordinates=own,
                kind="ramp" if kappa is None else "spline",
                width=widths[k, row, axis],
                pull=(-sizes[k, :, axis] / noises[k, :, axis]).max(),
            )
        )
    return maps, measured


def _layer_count(at: np.ndarray, width: np.ndarray, real: np.ndarray, kappa: float | None) -> int:
    """The fewest maps among which the thresholds can be dealt without crowding each other."""
    if len(at) > _MOST_LAYERED_JUMPS and kappa is None:
        width = np.zeros_like(width)
    for layers in range(1, _MOST_LAYERS):
        gaps = at[layers:] - at[:-layers]
        if not (real[layers:] & (gaps <= width[layers:] + width[:-layers])).any():
            return layers
    return _MOST_LAYERS


def _shares(at: Array, reading: Reading, follows: np.ndarray, probes: Probes) -> np.ndarray:
    """How much of a joint jump passes from its leader to each threshold that coincides with it.

    Only gradients tell such thresholds apart: each parameter needs the share that moves with it.
    So move the parameters, and see how much of the jump goes along.
    """
    shares = np.zeros(reading.at.shape)
    model = probes.model
    if model.displaced is None or not needs_grad(at) or not follows.any():
        return shares
    above = np.where(reading.axes, reading.at + reading.nudge, probes.base)
    d = above.shape[-1]

    def drift(k: int, moved: np.ndarray) -> np.ndarray:
        assert model.displaced is not None
        with model.displaced(at[beside(moved, at)]), model.probing():
            return probes.sample(model.drift, probes.times[0], above[k], d)

    moved = np.zeros_like(follows)
    for k in np.flatnonzero(follows.any((1, 2))).tolist():
        before = drift(k, moved)
        moved[k] = follows[k]
        share = before - drift(k, moved)
        shares[k] = np.where(follows[k] & (abs(share) > _share_noise(reading, probes)[k]), share, 0)
    rows, axes = np.indices(shares.shape[1:])
    np.subtract.at(shares, (reading.leader, rows, axes), shares.copy())
    return shares


def _share_noise(reading: Reading, probes: Probes) -> np.ndarray:
    """Moving a parameter changes the drift's smooth part by up to about this much."""
    return 16 * math.sqrt(probes.eps) * reading.limits.magnitude
