r"""
The value of dividends
======================

This example computes an expected value to a given tolerance. An insurer's surplus starts at 1 and
grows at the rate 1. While the surplus is above a threshold b, the insurer pays dividends at the
rate 1.8:

.. math:: dX = (1 - 1.8 \cdot 1_{X \ge b})\,dt + dW.

The insurer is ruined when the surplus reaches 0. We want the expected dividends until ruin,
discounted at the rate 0.5.
"""

import os

import matplotlib.pyplot as plt
import numpy as np

import sdeint_transform as st
from sde_transform_plugin import Threshold

SMALL = "SMALL_EXAMPLES" in os.environ  # Set this variable for a quicker, rougher run.


# %%
# ``running`` is the payoff that is integrated along the path, and ``stop`` ends a path at ruin.
# ``expectation`` chooses the step sizes and the number of paths that the tolerance needs. After t =
# 20 the discount leaves almost nothing, so we end there.

RATE, DISCOUNT = 1.8, 0.5


def estimate(b):
    return st.expectation(
        lambda y, t: 1 - RATE * (y >= b),
        lambda y, t: 1.0,
        1.0,
        (0, 20),
        running=lambda y, t: np.exp(-DISCOUNT * t) * RATE * (y >= b),
        stop=Threshold(0.0),
        tol=1e-2 if SMALL else 3e-3,
        seed=round(100 * b),
    )


# %%
# The exact value solves a linear differential equation on each side of the threshold.


def exact(b, x=1.0):
    """Solve V″/2 + μV′ − cV + dividends = 0, with V(0) = 0 and V, V′ continuous at b."""
    roots = np.sort(np.roots([0.5, 1, -DISCOUNT]))
    decay = np.roots([0.5, 1 - RATE, -DISCOUNT]).min()
    level, slope = np.diff(np.exp(roots * b))[0], np.diff(roots * np.exp(roots * b))[0]
    below, above = np.linalg.solve([[level, -1], [slope, -decay]], [RATE / DISCOUNT, 0])
    if x < b:
        return below * np.diff(np.exp(roots * x))[0]
    return RATE / DISCOUNT + above * np.exp(decay * (x - b))


# %%
# We estimate the value for several thresholds.

thresholds = np.linspace(0.3, 1.7, 5 if SMALL else 8)
estimates = [estimate(b) for b in thresholds]
for b, each in zip(thresholds, estimates, strict=True):
    print(f"b = {b:.1f}: {each.value:.4f} ± {each.stderr:.4f}, exact {exact(b):.4f}")


# %%
# Each error bar is two standard errors plus the estimated bias of the time step.

figure, panel = plt.subplots(figsize=(6, 4), layout="constrained")
grid = np.linspace(0.2, 1.8, 100)
panel.plot(grid, [exact(b) for b in grid], color="black", linewidth=1, label="exact")
bars = [2 * each.stderr + each.bias for each in estimates]
values = [each.value for each in estimates]
panel.errorbar(thresholds, values, bars, fmt=".", capsize=3, label="estimate ± (2 stderr + bias)")
panel.set(xlabel="threshold b", ylabel="discounted dividends until ruin")
panel.legend()
plt.show()

# %%
# The estimates follow the exact curve. The value is largest near b = 0.9: a lower threshold brings
# ruin sooner, and a higher one delays the dividends.
