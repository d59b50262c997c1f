"""
A queue's best switching level
==============================

A queue's length is dX = μ dt + dW with a wall at 0. The server works slowly, μ = −0.3, up to a
level b, and fast above it, μ = −2. Each job costs 1 a unit of time, and fast work 1.5. Gradient
descent finds the b with the least cost in the long run. The usual loop clamps at 0, which biases
the cost, and it has no gradient by b.
"""

import matplotlib.pyplot as plt
import numpy as np
import torch

import torchsde_transform as tt
from common import save, size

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
        """Averaged over the time after the queue has settled."""
        return (y + PRICE * (y > self.b)) * (t > SETTLED) / (END - SETTLED)


def exact(b):
    """From the stationary density, which is exponential on each side of b."""
    low, high, at_b = 2 * SLOW, 2 * FAST, np.exp(-2 * SLOW * b)
    below, above = (1 - at_b) / low, at_b / high
    length = (below - b * at_b) / low + above * (b + 1 / high)
    return (length + PRICE * above) / (below + above)


def by_hand(b, dt=1 / 32):
    rng, y = np.random.default_rng(0), np.full(size(60_000, 20_000), 0.5)
    for _ in range(round(END / dt)):
        y = np.maximum(y - np.where(y > b, FAST, SLOW) * dt + rng.normal(0, dt**0.5, len(y)), 0)
    return np.mean(y + PRICE * (y > b))


torch.manual_seed(0)
model, history = Queue(), []
for n in range(12):
    found = tt.expectation(
        model,
        [0.5],
        (0, END),
        running=model.cost,
        reflect=(0, None),
        tol=size(4e-3, 1e-2),
        grad=True,
    )
    history.append((model.b.item(), found.value))
    with torch.no_grad():
        model.b -= (5 / max(3, n) * found.gradients["b"]).clip(-0.15, 0.15)

levels = np.linspace(0.15, 1.7, 400)
best = levels[exact(levels).argmin()]
print(f"level {model.b.item():.2f}; the best is {best:.2f}")

figure, panel = plt.subplots(figsize=(6.5, 4), layout="constrained")
panel.plot(*zip(*history, strict=True), "o", markersize=4, label="gradient descent, from the left")
panel.plot(
    levels[::57], [by_hand(b) for b in levels[::57]], "s", label="clamping by hand, dt = 1/32"
)
panel.plot(levels, exact(levels), color="black", linewidth=1, label="exact")
panel.axvline(best, color="black", linestyle=":", label="the best level")
panel.set(xlabel="switching level b", ylabel="cost a unit of time")
panel.legend()
save(figure, "learn_queue")
