"""
A jump on a curved surface
==========================

The drift of this two-dimensional model jumps on the unit circle. It is −x outside the circle and
(x₁, 1) inside, so the size and the direction of the jump vary along the circle. The noise is
correlated and depends on the state.
"""

import os

import matplotlib.pyplot as plt
import torch

import torchsde_transform as tt
from sde_transform_plugin import Surface

SMALL = "SMALL_EXAMPLES" in os.environ  # Set this variable for a quicker, rougher run.


# %%
# A surface is described by a function that is zero on it and changes sign across it. The model uses
# the same function to choose its drift.


def radius_squared_less_one(t, y):
    return y[:, 0] ** 2 + y[:, 1] ** 2 - 1


class Circle(torch.nn.Module):
    noise_type, sde_type = "general", "ito"

    def f(self, t, y):
        inside = torch.stack([y[:, 0], torch.ones_like(y[:, 0])], 1)
        return torch.where(radius_squared_less_one(t, y)[:, None] > 0, -y, inside)

    def g(self, t, y):
        zero = torch.zeros_like(y[:, 0])
        entries = [1 + 0.2 * y[:, 1], zero + 0.3, zero, 1 + 0.1 * y[:, 0]]
        return torch.stack(entries, 1).view(-1, 2, 2)


# %%
# We declare the circle as a ``Surface``. The report says how the jump will be treated.

start, jumps = torch.tensor([[0.5, 0.5]], dtype=torch.float64), [Surface(radius_squared_less_one)]
print(tt.transform(Circle(), start, dt=1 / 256, jumps=jumps).report())

# %%
# Next we solve many paths up to t = 2. ``convergence`` then measures the error of a path at several
# step sizes, with and without the treatment.

ends = tt.sdeint(
    Circle(), start.expand(5000 if SMALL else 20_000, 2), [0, 2], dt=1 / 32, jumps=jumps, seed=0
)[-1]
study = tt.convergence(
    Circle(),
    start,
    (0, 1),
    jumps=jumps,
    steps=(8, 16, 32) if SMALL else (16, 64, 256),
    paths=300 if SMALL else 2000,
)
print(study)


# %%
# The left panel shows the drift as arrows over the density of the paths. The right panel shows the
# errors.

figure, panels = plt.subplots(1, 2, figsize=(9.5, 4.2), layout="constrained")
grid = torch.cartesian_prod(*[torch.linspace(-2.2, 2.2, 16)] * 2)
panels[0].hexbin(*ends.T, gridsize=24 if SMALL else 40, extent=[-2.4, 2.4] * 2, cmap="Blues")
panels[0].quiver(*grid.T, *Circle().f(0, grid).T, color="0.4")
panels[0].add_patch(plt.Circle((0, 0), 1, fill=False))
panels[0].set(aspect="equal", title="the drift, and the density at t = 2")
study.plot(panels[1])
plt.show()

# %%
# The paths gather along the upper arc of the circle, where the drift points towards the circle from
# both sides. All three treatments have a smaller error than plain Euler. The transform appears in
# the legend as the ramp, which is the name of its default map.
