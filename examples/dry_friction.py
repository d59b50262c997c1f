r"""
Dry friction
============

A block lies on a shaken table, and we recover its friction coefficient μ from a record of its
motion. The block has the position x and the velocity v, and a slowly varying random force n acts on
it:

.. math:: dx = v\,dt,

.. math:: dv = (n - \mu\,\mathrm{sign}(v))\,dt + 0.14\,dW_1,

.. math:: dn = -0.01\,n\,dt + 0.14\,dW_2.

The drift jumps at v = 0. At the step size 0.01, the friction is so strong compared with the noise
that paths stick to v = 0. The solvers detect this and use the *bridge*, an Euler step that averages
the drift over the time that the path spends on each side of the jump.
"""

import os

import matplotlib.pyplot as plt
import numpy as np
import torch

import sdeint_transform as sdeint
import torchsde_transform as torchsde

SMALL = "SMALL_EXAMPLES" in os.environ  # Set this variable for a quicker, rougher run.


# %%
# First we make the data: one long path with μ = 1, solved with this package's version of
# sdeint's ``itoEuler``. The columns of ``y`` are x, v and n.

DT, NOISE = 0.01, np.array([[0, 0], [0.14, 0], [0, 0.14]])


def f(y, t):
    return np.array([y[1], y[2] - np.sign(y[1]), -0.01 * y[2]])


tspan = np.arange(40_001 if SMALL else 50_001) * DT
y = sdeint.itoEuler(f, lambda y, t: NOISE, [0, 0, 0], tspan, generator=np.random.default_rng(4))


# %%
# The model to be fitted is a torch module, with the friction as its parameter.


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


# %%
# We cut the record into stretches of 50 steps, and start one row of the batch at the first state of
# each. The loss is the mean squared error of the velocity at the ends of the stretches. The fit
# starts from μ = 0.4.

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


# %%
# The left panels show the record, and the right panel shows the progress of the fit.

figure, panels = plt.subplot_mosaic(
    "vf;nf", figsize=(11, 5), width_ratios=[2, 1], layout="constrained"
)
panels["v"].plot(tspan, y[:, 1], linewidth=0.8)
panels["v"].set(
    ylabel="velocity v", title="The block slides only when the force exceeds the friction"
)
panels["n"].plot(tspan, y[:, 2], linewidth=0.6)
panels["n"].axhspan(-1, 1, color="0.9", label="weaker than the friction")
panels["n"].set(xlabel="t", ylabel="force n")
panels["n"].legend()
panels["f"].plot(history, marker=".")
panels["f"].axhline(1, color="black", linestyle="--", label="truth")
panels["f"].set(xlabel="gradient step", ylabel="friction μ", title="Fitting the friction")
panels["f"].legend()
plt.show()

# %%
# The block sticks while the force is inside the grey band, and starts to slide when the force
# leaves it. Gradient descent brings the friction close to its true value of 1.
