"""
Particles in layered media
==========================

Particles diffuse by ∂c/∂t = ∂(D·∂c/∂z)/∂z between two walls, through three layers with different D.
Whatever D is, they must end well mixed. The usual random walk, dZ = √(2D) dW, piles them up where
D is small. ``skew="flux"`` gives the right passage from one layer to the next.
"""

import matplotlib.pyplot as plt
import numpy as np

import sdeint_transform as st
from common import save, size

EDGES, D = np.array([0.35, 0.65]), np.array([0.5, 0.1, 0.25])
TSPAN, START = np.linspace(0, 4, 1601), 0.1


def noise(z, t):
    return np.sqrt(2 * D[np.searchsorted(EDGES, z)])


ours = st.simulate(
    lambda z, t: 0.0,
    noise,
    START,
    TSPAN,
    paths=size(200_000, 50_000),
    seed=0,
    jumps=[st.Threshold(edge, skew="flux") for edge in EDGES],
    reflect=(0, 1),
).ys.ravel()

rng, z = np.random.default_rng(0), np.full(size(40_000, 15_000), START)
for dt in np.diff(TSPAN):
    z = 1 - abs(1 - abs(z + noise(z, 0) * rng.normal(0, dt**0.5, len(z))))

figure, panel = plt.subplots(figsize=(6.5, 4), layout="constrained")
panel.axvspan(*EDGES, color="0.93", label=f"the slow layer, D = {D[1]}")
for label, depths in (("skew step", ours), ("random walk by hand", z)):
    panel.hist(depths, 40, range=(0, 1), density=True, histtype="step", linewidth=1.5, label=label)
    print(f"{label}: {np.mean(np.searchsorted(EDGES, depths) == 1):.3f} in the middle; exact 0.3")
panel.axhline(1, color="black", linestyle=":", label="exact")
panel.set(xlabel="depth z", ylabel="concentration at t = 4", xlim=(0, 1), ylim=(0, 2.7))
panel.legend(loc="upper center", ncols=2)
save(figure, "layers")
