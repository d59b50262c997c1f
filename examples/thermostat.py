"""
A thermostat
============

This example has hysteresis: the drift depends on a mode that events switch. A room warms at the
rate 1 while the heating is on, and cools at the rate 0.5 while it is off, with a noise of 0.7. The
heating turns off at the temperature 1 and on at 0. The exact mean period of a cycle is 1/1 + 1/0.5
= 3.
"""

import os

import matplotlib.pyplot as plt
import numpy as np

import sdeint_transform as st

SMALL = "SMALL_EXAMPLES" in os.environ  # Set this variable for a quicker, rougher run.


# %%
# Between 0 and 1, the temperature does not tell whether the heating is on. We therefore store the
# mode in a second coordinate, which has no drift and no noise.

SETTLED, END, PATHS = 10.0, 110.0, 1000 if SMALL else 10_000


def f(y, t):
    return np.array([1.0 if y[1] == 1 else -0.5, 0.0])


def G(y, t):
    return np.array([[0.7], [0.0]])


# %%
# Two events change the mode. Each has a threshold, a reset, a direction of crossing, and a
# condition under which it is active.

switches = [
    st.Event(st.Threshold(1.0), lambda y, t: [y[0], 0], "up", when=lambda y, t: y[1] == 1),
    st.Event(st.Threshold(0.0), lambda y, t: [y[0], 1], "down", when=lambda y, t: y[1] == 0),
]


# %%
# To measure the period, we count how often the heating turns on. For comparison, a plain Euler loop
# tests the temperature only at the grid points.


def period(dt):
    grid = np.linspace(0, END, round(END / dt) + 1)
    starts = st.simulate(f, G, [0, 1], grid, paths=PATHS, seed=0, events=switches).event_times[1]
    return PATHS * (END - SETTLED) / ((starts > SETTLED) & (starts <= END)).sum()


def usual_period(dt):
    rng, y, on, cycles = np.random.default_rng(0), np.zeros(PATHS), np.ones(PATHS, bool), 0
    for t in np.arange(0, END, dt):
        y += np.where(on, 1.0, -0.5) * dt + 0.7 * rng.normal(0, dt**0.5, PATHS)
        cycles += (~on & (y <= 0)).sum() * (t >= SETTLED)
        on = np.where(on, y < 1, y <= 0)
    return PATHS * (END - SETTLED) / cycles


steps = [0.1, 0.05, 0.025, 0.0125]
ours, usual = list(map(period, steps)), list(map(usual_period, steps))
print(f"The period at dt = 0.05: exact 3, events {ours[1]:.2f}, plain Euler {usual[1]:.2f}")


# %%
# The same events work in ``itoEuler``, which gives us one path to plot beside the periods.

grid = np.linspace(0, 15, 1501)
room = st.itoEuler(f, G, [0, 1], grid, generator=np.random.default_rng(3), events=switches)

figure, (path, periods) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
path.plot(grid, room[:, 0], linewidth=0.8)
path.fill_between(grid, 0, 1, room[:, 1] == 1, color="C3", alpha=0.2, label="heating on")
path.set(xlabel="time", ylabel="temperature")
path.legend()
periods.plot(steps, ours, "o-", label="with events")
periods.plot(steps, usual, "s-", label="testing at the grid points")
periods.axhline(3, color="black", linewidth=1, label="exact")
periods.set(xlabel="step", ylabel="mean period", xlim=(0, None))
periods.legend()
plt.show()

# %%
# With events, the period is close to 3 at every step size. The plain loop switches late, so its
# period is too long, and its error shrinks only as √dt.
