r"""
An option under two volatilities
================================

In this example the noise jumps instead of the drift. A price starts at 1 and follows

.. math:: dX = \sigma(X)\,X\,dW,

with σ = 0.4 below 1 and σ = 0.2 above. We price a call with the strike 1 that expires at t = 1, and
compare with its closed form.
"""

import math
import os

import matplotlib.pyplot as plt
import numpy as np

import sdeint_transform as st

SMALL = "SMALL_EXAMPLES" in os.environ  # Set this variable for a quicker, rougher run.


# %%
# We simulate the final price in two ways. The first is a plain Euler loop. The second is
# ``simulate``, which finds the jump and uses the skew step. That step sends a path that touches the
# jump to either side with the right probability.

BELOW, ABOVE, STEPS = 0.4, 0.2, [4, 8, 16, 32, 64, 128]


def noise(y, t):
    return np.where(y < 1, BELOW, ABOVE) * y


def plain_euler(steps):
    paths = 100_000 if SMALL else 400_000
    rng, y = np.random.default_rng(0), np.ones(paths)
    for _ in range(steps):
        y += noise(y, 0) * rng.normal(0, steps**-0.5, paths)
    return y


def ours(steps):
    tspan, paths = np.linspace(0, 1, steps + 1), 400_000 if SMALL else 4_000_000
    return st.simulate(lambda y, t: 0.0, noise, 1.0, tspan, paths=paths, seed=0).ys.ravel()


# %%
# The exact price combines one term for each volatility.


def term(s):
    return math.sqrt(8 / math.pi) / s * math.exp(-s * s / 8) + (4 / s**2 + 1) * math.erf(s / 8**0.5)


exact = (BELOW * ABOVE) ** 2 / (4 * (BELOW**2 - ABOVE**2)) * (term(ABOVE) - term(BELOW))

# %%
# We price the call with 4 to 128 steps. The error bars are two standard errors.

figure, panel = plt.subplots(figsize=(6, 4), layout="constrained")
for label, solve in (("skew step", ours), ("plain Euler", plain_euler)):
    calls = [(solve(steps) - 1).clip(0) for steps in STEPS]
    bars = [2 * each.std() / len(each) ** 0.5 for each in calls]
    panel.errorbar(STEPS, [each.mean() for each in calls], bars, marker=".", capsize=2, label=label)
    print(f"{label}, {STEPS[-1]} steps: {calls[-1].mean():.4f}; exact {exact:.6f}")
panel.axhline(exact, color="black", linestyle=":", label="exact")
panel.set(xscale="log", xlabel="steps", ylabel="price of the call")
panel.set_xticks(STEPS, STEPS)
panel.minorticks_off()
panel.legend()
plt.show()

# %%
# The skew step is close to the exact price even with a few steps. The bias of plain Euler is of
# order √dt, and it is still about 2% of the price at 128 steps.
