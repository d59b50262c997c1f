"""
An insurer with claims and dividends
====================================

This example combines a drift that jumps with Poisson jumps of the path. An insurer earns premiums
at the rate 2. Above a reserve of 3 it pays out a quarter of them as dividends, so the drift jumps
there. Claims arrive at the rate 1, and their sizes are exponential with mean 1. We want the
probability of ruin, which occurs when the reserve falls below 0.
"""

import os
import time

import matplotlib.pyplot as plt
import numpy as np

import sdeint_transform as st

SMALL = "SMALL_EXAMPLES" in os.environ  # Set this variable for a quicker, rougher run.


# %%
# Between claims, the reserve grows without noise.

PREMIUM, KEPT, LEVEL, END, DT = 2.0, 1.5, 3.0, 150.0, 0.025
GRID, PATHS = np.linspace(0, END, round(END / DT) + 1), 500 if SMALL else 8000


def f(y, t):
    return PREMIUM if y < LEVEL else KEPT


def G(y, t):
    return 0.0


# %%
# A ``PoissonEvent`` applies a function to the state at random times. With ``marks=2``, the function
# also receives two standard normal numbers, from which we make the size of the claim. ``stop`` ends
# a path at ruin, and a path that survives has an infinite stopping time.


def pay_claim(y, t, z):
    """Half the sum of two squared standard normal numbers is exponential with mean 1."""
    return y - (z[0] ** 2 + z[1] ** 2) / 2


rules = {"events": [st.PoissonEvent(1.0, pay_claim, marks=2)], "stop": 0.0}


def ruin(start):
    run = st.simulate(f, G, start, GRID, paths=PATHS, seed=0, **rules)
    return np.isfinite(run.stop_times).mean()


# %%
# For comparison, here are a plain Euler loop in NumPy and the exact probability.


def usual_ruin(start):
    rng, y = np.random.default_rng(0), np.full(PATHS, start)
    for _ in GRID[1:]:
        claims = (rng.random(PATHS) < DT) * rng.exponential(size=PATHS)
        y += (y > 0) * (np.where(y < LEVEL, PREMIUM, KEPT) * DT - claims)
    return (y <= 0).mean()


def exact_ruin(x):
    """The slope of the survival probability decays exponentially on each side of the level."""
    low, high = 1 - 1 / PREMIUM, 1 - 1 / KEPT

    def survival(x):
        below = (1 - np.exp(-low * np.minimum(x, LEVEL))) / low
        above = (1 - np.exp(-high * np.maximum(x - LEVEL, 0))) / high
        return PREMIUM + below + PREMIUM / KEPT * np.exp(-low * LEVEL) * above

    return 1 - survival(x) / survival(np.inf)


# %%
# We run both methods from five initial reserves.

starts, results = np.arange(0.5, 7, 1.5), {}
for name, method in (("simulate", ruin), ("plain Euler", usual_ruin)):
    began = time.perf_counter()
    results[name] = [method(start) for start in starts]
    print(f"{name} gives {results[name][1]:.3f} from 2, in {time.perf_counter() - began:.1f} s")
print(f"The exact probability is {exact_ruin(2.0):.3f}")


# %%
# Finally we plot six paths and the probabilities.

shown = GRID[GRID <= 12]
reserves = st.simulate(f, G, 2.0, shown, paths=6, seed=1, save_at=shown, **rules).ys[..., 0]

figure, (paths, probabilities) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
paths.plot(shown, reserves, linewidth=1)
paths.axhline(LEVEL, color="black", linestyle=":", label="dividends above")
paths.axhline(0, color="black", linewidth=1, label="ruin")
paths.set(xlabel="time", ylabel="reserve")
paths.legend()
for (name, values), marker in zip(results.items(), "ox", strict=True):
    probabilities.plot(starts, values, marker, label=name)
fine = np.linspace(0, 7, 100)
probabilities.plot(fine, exact_ruin(fine), color="black", linewidth=1, label="exact")
probabilities.set(xlabel="initial reserve", ylabel="probability of ruin")
probabilities.legend()
plt.show()

# %%
# Both methods agree with the exact curve, because claims arrive independently of the path and a
# plain loop does not miss them. What ``simulate`` adds here is speed when there are many paths, and
# the times of the claims and of the ruin.
