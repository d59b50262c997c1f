"""The pilot solve: a rough solve with a few long steps, which shows where the solution goes.

Before the real solve, the model is tested for jumps at trial states. Those states should lie where
the solution will be, which may be far from where it starts. So a ``Probes``, the object that draws
the trial states, is given the states of the pilot solve to draw them around.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._arrays import namespace
from .._model import kick
from .._types import Array, Time
from .probes import Failures, Probes, Visits

_STEP_COUNTS = 0, 4, 16
"""The possible numbers of pilot steps. The largest number that the budget affords is used."""
_STABLE_FRACTION = 0.5
"""The longest stable step of a coordinate, as a fraction of its relaxation time 1/|∂μ/∂x|."""


def with_pilot(probes: Probes, rows: int) -> Probes:
    """Return probes that draw their trial states around the ``rows`` paths of a pilot solve.

    The pilot takes at most a quarter of the budget for trial calls, and is skipped if that does not
    pay for four steps. One pilot step may span many steps of the real solve, so Euler's method
    could explode. To prevent that, a coordinate with a stiff drift takes a shorter step.
    """
    model, dt = probes.model, probes.dt
    start, end = probes.span
    d = probes.starts.shape[1]
    y = probes.start_rows(rows)
    affordable = probes.budget.renewed().calls_left(len(y)) / 8  # A step takes up to two calls.
    most_steps = max(count for count in _STEP_COUNTS if count <= affordable)
    steps = min(math.ceil((end - start) / dt), most_steps)
    if steps < 2:
        return probes
    step = (end - start) / steps
    rng = np.random.default_rng(1)

    def drift_and_noise(t: Time, x: Array) -> Array:
        """Return μ and σ·Z side by side, (rows, 2d), where Z is standard normal."""
        mu, sigma = model.coefficients(t, x)
        normals = probes.native(rng.standard_normal((len(x), sigma.shape[-1])))
        return namespace(x).concatenate([mu, kick(sigma, normals)], -1)

    # The pilot's calls are left out of the count of failed calls. A model may work only at round
    # times such as the pilot's, and successes there would hide its failures at other times.
    sample = replace(probes, failures=Failures()).sample
    times = start + step * np.arange(steps)
    states = []
    previous = y
    with model.probing():
        for t in times:
            mu, noise = np.split(sample(drift_and_noise, t, y, 2 * d), 2, -1)
            # A path that has left the model's domain goes back to its previous state.
            defined = np.isfinite(mu + noise).all(-1, keepdims=True)
            y = previous = np.where(defined, y, previous)
            states.append(y)
            move = mu * step + noise * math.sqrt(step)
            if step > 1.5 * dt:
                # The change of the drift over the move gives the relaxation time. Each coordinate
                # then takes its own stable step h, with the drift at about the middle of that step.
                mu_change = sample(model.drift, t, probes.folded(y + move), d) - mu
                fraction = _STABLE_FRACTION * abs(move / (mu_change * step))  # stable h / step
                fraction = np.nan_to_num(fraction, nan=0.0, posinf=1.0)
                h = (step * fraction).clip(dt, step)
                mean_mu = mu + np.nan_to_num(mu_change) * fraction.clip(0, 1) / 2
                move = mean_mu * h + noise * np.sqrt(h)
            y = probes.folded(np.where(np.isfinite(move), y + move, y))
    return probes.visiting(Visits(times, np.stack(states)))
