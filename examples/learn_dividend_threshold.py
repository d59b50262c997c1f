r"""
The best dividend threshold
===========================

This example optimises a threshold with the gradient of an expected value. An insurer's surplus
starts at 1 and follows

.. math:: dX = (1 - 1.8 \cdot 1_{X \ge b})\,dt + dW.

The insurer pays dividends at the rate 1.8 while the surplus is above b, until it is ruined at 0. We
look for the b that maximises the expected dividends, discounted at the rate 0.5.
"""

import os

import matplotlib.pyplot as plt
import torch

import torchsde_transform as tt

SMALL = "SMALL_EXAMPLES" in os.environ  # Set this variable for a quicker, rougher run.


# %%
# The best threshold and its value are known in closed form. In the model, the threshold is a
# parameter that starts at 1.5 and appears in both the drift and the payoff.

BEST, BEST_VALUE = 0.895635, 1.621166


class Insurer(torch.nn.Module):
    noise_type, sde_type = "diagonal", "ito"

    def __init__(self):
        super().__init__()
        self.b = torch.nn.Parameter(torch.tensor(1.5))

    def f(self, t, y):
        return 1 - 1.8 * (y >= self.b)

    def g(self, t, y):
        return torch.ones_like(y)

    def dividends(self, t, y):
        return 1.8 * torch.exp(-t / 2) * (y >= self.b)


# %%
# With ``grad=True``, ``expectation`` also estimates the gradient. That gradient accounts for the
# jump of the drift, the jump of the payoff and the time of ruin. We take ten steps of gradient
# ascent.

torch.manual_seed(0)
model, history = Insurer(), []
for n in range(10):
    estimate = tt.expectation(
        model,
        [1.0],
        (0, 16),
        running=model.dividends,
        stop=0.0,
        tol=1e-2 if SMALL else 5e-3,
        grad=True,
    )
    history.append((model.b.item(), estimate.value, 2 * estimate.stderr))
    with torch.no_grad():  # Shrinking steps average out the noise of the gradients.
        model.b += 0.6 / max(1, n - 2) * estimate.gradients["b"]
print(f"threshold {model.b.item():.4f}; the best is {BEST}")


# %%
# We plot the threshold and the value at each step. The error bars are two standard errors.

thresholds, values, bars = zip(*history, strict=True)
figure, panels = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
panels[0].plot(thresholds, marker=".", label="learned")
panels[1].errorbar(range(10), values, bars, marker=".", capsize=2)
for panel, name, truth in zip(panels, ("threshold", "value"), (BEST, BEST_VALUE), strict=True):
    panel.axhline(truth, color="black", linestyle=":", label="optimum")
    panel.set(title=name, xlabel="gradient step")
panels[0].legend()
plt.show()

# %%
# The threshold reaches the optimum within a few steps, and the later steps only refine it.
