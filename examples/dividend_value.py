"""
The value of dividends
======================

An insurer's surplus is dX = (1 − 1.8·1{X ≥ b}) dt + dW from 1. This is the discounted value of what
it pays above b until it is ruined at 0, with error bars, over the exact curve.
"""

import matplotlib.pyplot as plt
import numpy as np

import sdeint_transform as st
from common import save, size
from sde_transform_plugin import Threshold

RATE, DISCOUNT = 1.8, 0.5


def estimate(b):
    return st.expectation(
        lambda y, t: 1 - RATE * (y >= b),
        lambda y, t: 1.0,
        1.0,
        (0, 20),
        running=lambda y, t: np.exp(-DISCOUNT * t) * RATE * (y >= b),
        stop=Threshold(0.0),
        tol=size(3e-3, 1e-2),
        seed=round(100 * b),
    )


def exact(b, x=1.0):
    """Solve V″/2 + μV′ − cV + dividends = 0, with V(0) = 0 and V, V′ continuous at b."""
    roots = np.sort(np.roots([0.5, 1, -DISCOUNT]))
    decay = np.roots([0.5, 1 - RATE, -DISCOUNT]).min()
    level, slope = np.diff(np.exp(roots * b))[0], np.diff(roots * np.exp(roots * b))[0]
    below, above = np.linalg.solve([[level, -1], [slope, -decay]], [RATE / DISCOUNT, 0])
    if x < b:
        return below * np.diff(np.exp(roots * x))[0]
    return RATE / DISCOUNT + above * np.exp(decay * (x - b))


thresholds = np.linspace(0.3, 1.7, size(8, 5))
estimates = [estimate(b) for b in thresholds]
for b, each in zip(thresholds, estimates, strict=True):
    print(f"b = {b:.1f}: {each.value:.4f} ± {each.stderr:.4f}, exact {exact(b):.4f}")

figure, panel = plt.subplots(figsize=(6, 4), layout="constrained")
grid = np.linspace(0.2, 1.8, 100)
panel.plot(grid, [exact(b) for b in grid], color="black", linewidth=1, label="exact")
bars = [2 * each.stderr + each.bias for each in estimates]
values = [each.value for each in estimates]
panel.errorbar(thresholds, values, bars, fmt=".", capsize=3, label="estimate ± (2 stderr + bias)")
panel.set(xlabel="threshold b", ylabel="discounted dividends until ruin")
panel.legend()
save(figure, "dividend_value")
