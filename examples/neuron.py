r"""
A neuron's firing rate
======================

This example resets a path whenever it reaches a threshold. The voltage of a leaky
integrate-and-fire neuron with the input μ follows

.. math:: \tau\,dV = (\mu - V)\,dt + \sigma\sqrt{\tau}\,dW.

When the voltage reaches 20 mV, the neuron spikes, is reset to 10 mV and rests for 2 ms. We compute
its firing rate with steps of 0.5 ms.
"""

import math
import os

import matplotlib.pyplot as plt
import numpy as np

import sdeint_transform as st

SMALL = "SMALL_EXAMPLES" in os.environ  # Set this variable for a quicker, rougher run.


# %%
# An ``Event`` describes the spike by its threshold, its reset and its refractory time. The solver
# also counts paths that cross the threshold and return within one step. We leave out the first 300
# ms, in which the neurons settle.

TAU, SIGMA, THRESHOLD, RESET, REST, DT = 20.0, 5.0, 20.0, 10.0, 2.0, 0.5
SETTLED, END = 300.0, 2300.0
NOISE, PATHS = SIGMA / math.sqrt(TAU), 400 if SMALL else 4000


def spike_times(mu):
    """One row for each neuron, padded with infinity."""
    spike = st.Event(THRESHOLD, lambda v, t: RESET, refractory=REST)
    grid = np.linspace(0, END, round(END / DT) + 1)
    f, G = lambda v, t: (mu - v) / TAU, lambda v, t: NOISE
    return st.simulate(f, G, RESET, grid, paths=PATHS, seed=0, events=[spike]).event_times[0]


def rate_of(times):
    return 1e3 * ((times > SETTLED) & (times <= END)).sum() / PATHS / (END - SETTLED)


# %%
# A plain Euler loop tests the threshold only at the grid points.


def usual_rate(mu):
    rng, v, last, spikes = np.random.default_rng(0), np.full(PATHS, RESET), np.full(PATHS, -REST), 0
    for t in np.arange(0, END, DT):
        move = (mu - v) / TAU * DT + NOISE * rng.normal(0, DT**0.5, PATHS)
        v += move * (t - last >= REST)
        fires = v >= THRESHOLD
        v[fires], last[fires] = RESET, t + DT
        spikes += fires.sum() * (t >= SETTLED)
    return 1e3 * spikes / PATHS / (END - SETTLED)


# %%
# Siegert's formula gives the exact rate as an integral, which we evaluate with the midpoint rule.


def exact_rate(mu):
    edges = np.linspace(RESET - mu, THRESHOLD - mu, 401) / SIGMA
    area = sum(math.exp(u * u) * math.erfc(-u) for u in (edges[1:] + edges[:-1]) / 2)
    return 1e3 / (REST + TAU * math.sqrt(math.pi) * area * (edges[1] - edges[0]))


# %%
# We compute the rates for a range of inputs.

inputs, fine = np.arange(12.0, 23, 1.5), np.linspace(12, 22.5, 60)
times = {mu: spike_times(mu) for mu in inputs}
ours, usual = [rate_of(times[mu]) for mu in inputs], [usual_rate(mu) for mu in inputs]
print(f"At μ = 15: exact {exact_rate(15):.2f} Hz, events {ours[2]:.2f}, plain Euler {usual[2]:.2f}")


# %%
# The left panel compares the rates, and the right panel shows the spikes of 40 neurons.

figure, (curve, raster) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
curve.plot(inputs, ours, "o", label="with an Event")
curve.plot(inputs, usual, "s", label="testing at the grid points")
curve.plot(fine, [exact_rate(mu) for mu in fine], color="black", linewidth=1, label="exact")
curve.set(xlabel="input μ, mV", ylabel="firing rate, Hz")
curve.legend()
raster.eventplot([row[row < 1000] for row in times[15.0][:40]], linelengths=0.8)
raster.set(xlabel="time, ms", ylabel="neuron", title="Spikes at μ = 15")
plt.show()

# %%
# The rates with an ``Event`` lie on the exact curve. The plain loop misses the crossings between
# grid points, so its rates are too low.
