"""
A curved surface
================

The drift is −x outside the unit circle and (x₁, 1) inside, so its jump varies along the circle.
"""

import matplotlib.pyplot as plt
import torch

import torchsde_transform as tt
from common import save, size
from sde_transform_plugin import Surface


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


start, jumps = torch.tensor([[0.5, 0.5]], dtype=torch.float64), [Surface(radius_squared_less_one)]
print(tt.transform(Circle(), start, dt=1 / 256, jumps=jumps).report())
ends = tt.sdeint(
    Circle(), start.expand(size(20_000, 5000), 2), [0, 2], dt=1 / 32, jumps=jumps, seed=0
)[-1]
study = tt.convergence(
    Circle(),
    start,
    (0, 1),
    jumps=jumps,
    steps=size((16, 64, 256), (8, 16, 32)),
    paths=size(2000, 300),
)
print(study)

figure, panels = plt.subplots(1, 2, figsize=(9.5, 4.2), layout="constrained")
grid = torch.cartesian_prod(*[torch.linspace(-2.2, 2.2, 16)] * 2)
panels[0].hexbin(*ends.T, gridsize=size(40, 24), extent=[-2.4, 2.4] * 2, cmap="Blues")
panels[0].quiver(*grid.T, *Circle().f(0, grid).T, color="0.4")
panels[0].add_patch(plt.Circle((0, 0), 1, fill=False))
panels[0].set(aspect="equal", title="the drift, and the density at t = 2")
study.plot(panels[1])
save(figure, "circle")
