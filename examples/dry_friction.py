"""
Dry friction
============

A block on a shaken table, and its friction coefficient μ recovered from its velocities:

    dx = v dt,  dv = (n − μ·sign v) dt + 0.14 dW₁,  dn = −0.01·n dt + 0.14 dW₂,  μ = 1.

The block sticks while the slow force n is weaker than the friction, and slides otherwise. At the
usual step of 0.01 the friction outweighs the noise, so the solvers take the bridge.
"""

import matplotlib.pyplot as plt
import numpy as np
import torch

import sdeint_transform as sdeint
import torchsde_transform as torchsde
from common import save, size

DT, NOISE = 0.01, np.array([[0, 0], [0.14, 0], [0, 0.14]])


def f(y, t):
    return np.array([y[1], y[2] - np.sign(y[1]), -0.01 * y[2]])


class Block(torch.nn.Module):
    noise_type, sde_type = "diagonal", "ito"

    def __init__(self, friction):
        super().__init__()
        self.friction = torch.nn.Parameter(torch.tensor(friction))

    def f(self, t, y):
        _, v, n = y.unbind(1)
        return torch.stack([v, n - self.friction * torch.sign(v), -0.01 * n], 1)

    def g(self, t, y):
        return y.new_tensor([0, 0.14, 0.14]).expand_as(y)


tspan = np.arange(size(50_001, 40_001)) * DT
y = sdeint.itoEuler(f, lambda y, t: NOISE, [0, 0, 0], tspan, generator=np.random.default_rng(4))

# Cut the record into stretches of 50 steps, and fit the velocity at the end of each.
starts, ends = (torch.tensor(part, dtype=torch.float32) for part in (y[:-50:50], y[50::50]))
torch.manual_seed(0)
model, history = Block(0.4), [0.4]
optimiser = torch.optim.Adam(model.parameters(), lr=0.1, betas=(0.5, 0.9))
schedule = torch.optim.lr_scheduler.ExponentialLR(optimiser, 0.92)
for _ in range(40):
    predicted = torchsde.sdeint(model, starts, [0, 50 * DT], dt=DT)[-1]
    optimiser.zero_grad()
    (predicted - ends)[:, 1].square().mean().backward()
    optimiser.step()
    schedule.step()
    history.append(model.friction.item())
print(f"friction {history[-1]:.3f}, truth 1")

figure, panels = plt.subplot_mosaic(
    "vf;nf", figsize=(11, 5), width_ratios=[2, 1], layout="constrained"
)
panels["v"].plot(tspan, y[:, 1], linewidth=0.8)
panels["v"].set(
    ylabel="velocity v", title="The block slides only when the force beats the friction"
)
panels["n"].plot(tspan, y[:, 2], linewidth=0.6)
panels["n"].axhspan(-1, 1, color="0.9", label="weaker than the friction")
panels["n"].set(xlabel="t", ylabel="force n")
panels["n"].legend()
panels["f"].plot(history, marker=".")
panels["f"].axhline(1, color="black", linestyle="--", label="truth")
panels["f"].set(xlabel="gradient step", ylabel="friction μ", title="Recovering it")
panels["f"].legend()
save(figure, "dry_friction")
