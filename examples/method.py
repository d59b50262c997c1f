r"""
What the transform does
=======================

The transform is a change of variables that turns an SDE whose drift jumps into one whose drift is
continuous. This example looks inside it for the simplest model,

.. math:: dX = -\mathrm{sign}(X)\,dt + dW.

The solver integrates a new variable Z, and a map h converts the result back, so that X = h(Z).
"""

import matplotlib.pyplot as plt
import numpy as np
import sdeint

import sdeint_transform as st

# %%
# ``transform`` finds the jump and returns the drift, the noise and the initial value of Z. Any
# solver of sdeint can integrate them. The map is matched to the step, and we take a long step of
# 1/16 so that its effect is easy to see.

tspan = np.linspace(0, 4, 65)
problem = st.transform(lambda y, t: -np.sign(y), lambda y, t: 1.0, 0.8, tspan)
z = np.linspace(-0.4, 0.4, 400)[:, None]
path = sdeint.itoEuler(problem.f, problem.G, problem.y0, tspan, generator=np.random.default_rng(2))


# %%
# We plot the drift before and after the transform, the amount by which the map moves a point, and
# the path in both variables.

figure, (drift, shift, paths) = plt.subplots(1, 3, figsize=(12, 3.5), layout="constrained")
drift.plot([-0.4, 0, np.nan, 0, 0.4], [1, 1, np.nan, -1, -1], color="black", label="of X: it jumps")
drift.plot(z, [problem.f(each, 0.0) for each in z], label="of Z: it is continuous")
drift.set(title="The drift", xlabel="x, or z", ylim=(-1.15, 1.7))
drift.legend(loc="upper right")
shift.plot(z, problem.to_original(z) - z)
shift.set(title="How far the map x = h(z) moves z", xlabel="z", ylabel="h(z) − z")
paths.axhline(0, color="0.7", linewidth=0.8)
paths.plot(tspan, path, marker=".", label="Z, by Euler's method")
paths.plot(tspan, problem.to_original(path), color="black", linewidth=1, label="X = h(Z)")
paths.set(title="A path: the two hardly differ", ylim=(-0.8, 1.5), xlabel="t")
paths.legend(loc="upper center")
plt.show()

# %%
# The drift of Z passes continuously from 1 to −1, in a narrow zone around the jump. The map moves
# points only slightly, so the two paths nearly coincide. The jump is removed by the curvature of
# the map, which enters the drift through Itô's formula.
