r"""
Particles in layered media
==========================

Particles diffuse between two walls, through three layers with different diffusivities D. Their
concentration c at the depth z follows

.. math:: \partial_t c = \partial_z (D\,\partial_z c).

Whatever D is, the particles must end up evenly mixed, which makes this a strict test of a solver.
"""

import os

import matplotlib.pyplot as plt
import numpy as np

import sdeint_transform as st

SMALL = "SMALL_EXAMPLES" in os.environ  # Set this variable for a quicker, rougher run.


# %%
# A particle has no drift, and its noise is √(2D), which jumps at the edges of the layers.

EDGES, D = np.array([0.35, 0.65]), np.array([0.5, 0.1, 0.25])
TSPAN, START = np.linspace(0, 4, 1601), 0.1


def noise(z, t):
    return np.sqrt(2 * D[np.searchsorted(EDGES, z)])


# %%
# Where the noise jumps, the solver uses the skew step, which sends a particle that touches an edge
# to either side with the right probability. ``skew="flux"`` selects the probability that belongs to
# the diffusion equation above, and ``reflect`` adds the walls.

ours = st.simulate(
    lambda z, t: 0.0,
    noise,
    START,
    TSPAN,
    paths=50_000 if SMALL else 200_000,
    seed=0,
    jumps=[st.Threshold(edge, skew="flux") for edge in EDGES],
    reflect=(0, 1),
).ys.ravel()


# %%
# For comparison, we take the plain random walk dZ = √(2D) dW and mirror it at the walls.

rng, z = np.random.default_rng(0), np.full(15_000 if SMALL else 40_000, START)
for dt in np.diff(TSPAN):
    z = 1 - abs(1 - abs(z + noise(z, 0) * rng.normal(0, dt**0.5, len(z))))


# %%
# The middle layer takes up 30% of the depth, so it should hold 30% of the particles.

figure, panel = plt.subplots(figsize=(6.5, 4), layout="constrained")
panel.axvspan(*EDGES, color="0.93", label=f"the slow layer, D = {D[1]}")
for label, depths in (("skew step", ours), ("plain random walk", z)):
    panel.hist(depths, 40, range=(0, 1), density=True, histtype="step", linewidth=1.5, label=label)
    print(f"{label}: {np.mean(np.searchsorted(EDGES, depths) == 1):.3f} in the middle; exact 0.3")
panel.axhline(1, color="black", linestyle=":", label="exact")
panel.set(xlabel="depth z", ylabel="concentration at t = 4", xlim=(0, 1), ylim=(0, 2.7))
panel.legend(loc="upper center", ncols=2)
plt.show()

# %%
# The skew step gives a flat concentration. The plain random walk piles the particles up where D is
# small. A shorter step would not help, because that walk converges to the solution of a different
# equation.
