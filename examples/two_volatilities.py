"""
An option under two volatilities
================================

A price follows dX = σ·X dW from 1, with σ = 0.4 below 1 and 0.2 above. The call (X₁ − 1)₊ has a
closed form. The usual loop nears it as √dt, and the skew step has little bias to begin with.
"""

import math

import matplotlib.pyplot as plt
import numpy as np

import sdeint_transform as st
from common import save, size

BELOW, ABOVE, STEPS = 0.4, 0.2, [4, 8, 16, 32, 64, 128]


def noise(y, t):
    return np.where(y < 1, BELOW, ABOVE) * y


def by_hand(steps):
    paths = size(400_000, 100_000)
    rng, y = np.random.default_rng(0), np.ones(paths)
    for _ in range(steps):
        y += noise(y, 0) * rng.normal(0, steps**-0.5, paths)
    return y


def ours(steps):
    tspan, paths = np.linspace(0, 1, steps + 1), size(4_000_000, 400_000)
    return st.simulate(lambda y, t: 0.0, noise, 1.0, tspan, paths=paths, seed=0).ys.ravel()


def term(s):
    return math.sqrt(8 / math.pi) / s * math.exp(-s * s / 8) + (4 / s**2 + 1) * math.erf(s / 8**0.5)


exact = (BELOW * ABOVE) ** 2 / (4 * (BELOW**2 - ABOVE**2)) * (term(ABOVE) - term(BELOW))
figure, panel = plt.subplots(figsize=(6, 4), layout="constrained")
for label, solve in (("skew step", ours), ("Euler by hand", by_hand)):
    calls = [(solve(steps) - 1).clip(0) for steps in STEPS]
    bars = [2 * each.std() / len(each) ** 0.5 for each in calls]
    panel.errorbar(STEPS, [each.mean() for each in calls], bars, marker=".", capsize=2, label=label)
    print(f"{label}, {STEPS[-1]} steps: {calls[-1].mean():.4f}; exact {exact:.6f}")
panel.axhline(exact, color="black", linestyle=":", label="exact")
panel.set(xscale="log", xlabel="steps", ylabel="price of the call")
panel.set_xticks(STEPS, STEPS)
panel.minorticks_off()
panel.legend()
save(figure, "two_volatilities")
