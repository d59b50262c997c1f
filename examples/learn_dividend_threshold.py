"""
The best dividend threshold
===========================

An insurer's surplus is dX = (1 − 1.8·1{X ≥ b}) dt + dW from 1. It pays 1.8 a unit of time while it
is above b, discounted at the rate 1/2, until it is ruined at 0. Gradient ascent finds the best b.
The gradient passes through the drift's jump, the payoff's jump and the time of ruin.
"""

import matplotlib.pyplot as plt
import torch

import torchsde_transform as tt
from common import save, size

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


torch.manual_seed(0)
model, history = Insurer(), []
for n in range(10):
    found = tt.expectation(
        model, [1.0], (0, 16), running=model.dividends, stop=0.0, tol=size(5e-3, 1e-2), grad=True
    )
    history.append((model.b.item(), found.value, 2 * found.stderr))
    with torch.no_grad():  # ever shorter steps average the gradients' noise away
        model.b += 0.6 / max(1, n - 2) * found.gradients["b"]
print(f"threshold {model.b.item():.4f}; the best is {BEST}")

thresholds, values, bars = zip(*history, strict=True)
figure, panels = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
panels[0].plot(thresholds, marker=".", label="learned")
panels[1].errorbar(range(10), values, bars, marker=".", capsize=2)
for panel, name, truth in zip(panels, ("threshold", "value"), (BEST, BEST_VALUE), strict=True):
    panel.axhline(truth, color="black", linestyle=":", label="optimum")
    panel.set(title=name, xlabel="gradient step")
panels[0].legend()
save(figure, "learn_dividend_threshold")
