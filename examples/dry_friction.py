"""A block on a shaken table.

    dx = v dt, dv = (n − sign v) dt + 0.14 dW₁, dn = −0.01 n dt + 0.14 dW₂.

The block sticks while the slow force n is weaker than the friction, and slides otherwise. The
position has no noise of its own, which is fine: the noise crosses the jump, at v = 0.
"""

import matplotlib.pyplot as plt
import numpy as np

import sdeint_transform as sdeint
from common import save, size

NOISE = np.array([[0, 0], [0.14, 0], [0, 0.14]])


def f(y, t):
    return np.array([y[1], y[2] - np.sign(y[1]), -0.01 * y[2]])


def G(y, t):
    return NOISE


tspan = np.arange(size(100_001, 1001)) * 0.01
print(sdeint.transform(f, G, [0, 0, 0], tspan).report())
y = sdeint.itoEuler(f, G, [0, 0, 0], tspan, generator=np.random.default_rng(1))

figure, panels = plt.subplots(3, figsize=(9, 6), layout="constrained", sharex=True)
for panel, values, name in zip(panels, y.T, ("position", "velocity", "force"), strict=True):
    panel.plot(tspan, values, linewidth=0.6)
    panel.set_ylabel(name)
panels[1].set_yscale("symlog", linthresh=0.1)
panels[2].axhspan(-1, 1, color="0.9", label="weaker than the friction")
panels[2].set_xlabel("t")
panels[2].legend()
save(figure, "dry_friction")
