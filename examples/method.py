"""
What the transform does
=======================

For dX = −sign(X) dt + dW: the drift before and after, the map between the two variables, and one
path in both. The step is long, 1/16, so that the ramp can be seen.
"""

import matplotlib.pyplot as plt
import numpy as np
import sdeint

import sdeint_transform as st
from common import save

tspan = np.linspace(0, 4, 65)
problem = st.transform(lambda y, t: -np.sign(y), lambda y, t: 1.0, 0.8, tspan)
z = np.linspace(-0.4, 0.4, 400)[:, None]
path = sdeint.itoEuler(problem.f, problem.G, problem.y0, tspan, generator=np.random.default_rng(2))

figure, (drift, shift, paths) = plt.subplots(1, 3, figsize=(12, 3.5), layout="constrained")
drift.plot([-0.4, 0, np.nan, 0, 0.4], [1, 1, np.nan, -1, -1], color="black", label="of X: it jumps")
drift.plot(z, [problem.f(each, 0.0) for each in z], label="of Z: it is continuous")
drift.set(title="The drift", xlabel="x, or z", ylim=(-1.15, 1.7))
drift.legend(loc="upper right")
shift.plot(z, problem.to_original(z) - z)
shift.set(title="The map x = h(z), less z", xlabel="z", ylabel="h(z) − z")
paths.axhline(0, color="0.7", linewidth=0.8)
paths.plot(tspan, path, marker=".", label="Z, by Euler's method")
paths.plot(tspan, problem.to_original(path), color="black", linewidth=1, label="X = h(Z)")
paths.set(title="A path: the two hardly differ", ylim=(-0.8, 1.5), xlabel="t")
paths.legend(loc="upper center")
save(figure, "method")
