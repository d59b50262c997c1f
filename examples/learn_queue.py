"""
A queue's best switching level
==============================

This example optimises a model that has both a reflecting wall and a drift that jumps. The length of
a queue follows dX = μ dt + dW, and a wall at 0 keeps it from becoming negative. The server works
slowly (μ = −0.3) up to a level b, and fast (μ = −2) above it. Each waiting job costs 1 per unit of
time, and fast work costs 1.5 per unit of time. We look for the level with the lowest long-run cost.
"""

import os

import matplotlib.pyplot as plt
import numpy as np
import torch

import torchsde_transform as tt

SMALL = "SMALL_EXAMPLES" in os.environ  # Set this variable for a quicker, rougher run.


# %%
# The level is a parameter of the model. To approximate the long run, we average the cost from t = 4
# to t = 8.

SLOW, FAST, PRICE, SETTLED, END = 0.3, 2.0, 1.5, 4.0, 8.0


class Queue(torch.nn.Module):
    noise_type, sde_type = "diagonal", "ito"

    def __init__(self):
        super().__init__()
        self.b = torch.nn.Parameter(torch.tensor(0.2))

    def f(self, t, y):
        return torch.where(y > self.b, -FAST, -SLOW)

    def g(self, t, y):
        return torch.ones_like(y)

    def cost(self, t, y):
        """Return the cost rate, scaled so that its integral is the average from SETTLED to END."""
        return (y + PRICE * (y > self.b)) * (t > SETTLED) / (END - SETTLED)


# %%
# We compare with the exact cost, and with a plain Euler loop that clamps the length at 0.


def exact(b):
    """Return the long-run cost. The stationary density is exponential on each side of b."""
    low, high, at_b = 2 * SLOW, 2 * FAST, np.exp(-2 * SLOW * b)
    below, above = (1 - at_b) / low, at_b / high
    length = (below - b * at_b) / low + above * (b + 1 / high)
    return (length + PRICE * above) / (below + above)


def clamped_euler(b, dt=1 / 32):
    rng, y = np.random.default_rng(0), np.full(20_000 if SMALL else 60_000, 0.5)
    for _ in range(round(END / dt)):
        y = np.maximum(y - np.where(y > b, FAST, SLOW) * dt + rng.normal(0, dt**0.5, len(y)), 0)
    return np.mean(y + PRICE * (y > b))


# %%
# ``expectation`` estimates the mean of the time integral of ``running``. ``reflect`` adds the wall,
# and ``grad=True`` asks for the gradient of that mean. We take twelve steps of gradient descent
# from b = 0.2, with a decreasing learning rate, and move b by at most 0.15 in each.

torch.manual_seed(0)
model, history = Queue(), []
for n in range(12):
    estimate = tt.expectation(
        model,
        [0.5],
        (0, END),
        running=model.cost,
        reflect=(0, None),
        tol=1e-2 if SMALL else 4e-3,
        grad=True,
    )
    history.append((model.b.item(), estimate.value))
    with torch.no_grad():
        model.b -= (5 / max(3, n) * estimate.gradients["b"]).clip(-0.15, 0.15)


# %%
# Finally we plot the exact cost, and the estimated cost at each level that the descent visited.

levels = np.linspace(0.15, 1.7, 400)
best = levels[exact(levels).argmin()]
print(f"level {model.b.item():.2f}; the best is {best:.2f}")

figure, panel = plt.subplots(figsize=(6.5, 4), layout="constrained")
panel.plot(*zip(*history, strict=True), "o", markersize=4, label="gradient descent, from the left")
panel.plot(
    levels[::57],
    [clamped_euler(b) for b in levels[::57]],
    "s",
    label="Euler with clamping, dt = 1/32",
)
panel.plot(levels, exact(levels), color="black", linewidth=1, label="exact")
panel.axvline(best, color="black", linestyle=":", label="the best level")
panel.set(xlabel="switching level b", ylabel="cost per unit of time")
panel.legend()
plt.show()

# %%
# The descent follows the exact curve down to its minimum. Clamping underestimates the cost, with a
# bias of order √dt, and ``clamped_euler`` gives no gradient with respect to b.
