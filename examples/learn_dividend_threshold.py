"""Find the best dividend threshold by gradient descent through torchsde.

The dividends are a second coordinate without noise, so that their jump is transformed too. Ruin
would cut a path off, which has no derivative; each payment is weighted instead by the chance that
the Brownian bridges between the steps so far have stayed above 0.
"""

import matplotlib.pyplot as plt
import torch

import torchsde_transform as tt
from common import save, size

BEST, RATE, DISCOUNT, DT = 0.895635, 1.8, 0.5, 1 / 32
TIMES = torch.arange(size(385, 9)) * DT


class Insurer(torch.nn.Module):
    noise_type, sde_type = "scalar", "ito"

    def __init__(self):
        super().__init__()
        self.b = torch.nn.Parameter(torch.tensor(1.5))

    def f(self, t, y):
        paid = RATE * (y[:, 0] >= self.b)
        return torch.stack([1 - paid, paid], 1)

    def g(self, t, y):
        return y.new_tensor([[1.0], [0.0]]).expand(len(y), 2, 1)


def value(model, paths):
    y0 = torch.tensor([1.0, 0.0]).expand(paths, 2)
    surplus, paid = tt.sdeint(model, y0, TIMES, dt=DT).unbind(2)
    above = surplus.relu()
    survival = (1 - torch.exp(-2 * above[:-1] * above[1:] / DT)).cumprod(0)
    discount = torch.exp(-DISCOUNT * (TIMES[1:, None] - DT / 2))
    return (discount * survival * paid.diff(dim=0)).sum(0).mean()


torch.manual_seed(0)
model, history, rounds = Insurer(), [], size(60, 2)
optimiser = torch.optim.SGD(model.parameters(), lr=0.3, maximize=True)
for _ in range(rounds):
    estimate = value(model, size(4096, 32))
    history.append((model.b.item(), estimate.item()))
    optimiser.zero_grad()
    estimate.backward()
    optimiser.step()

thresholds, values = torch.tensor(history).T
print(f"threshold {thresholds[rounds // 2 :].mean():.4f}; the best is {BEST}")
figure, panels = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
for panel, name, curve, truth in zip(
    panels, ("threshold", "value"), (thresholds, values), (BEST, 1.621166), strict=True
):
    panel.plot(curve, label="learned")
    panel.axhline(truth, color="black", linestyle=":", label="optimum")
    panel.set(title=name, xlabel="optimiser step")
panels[0].legend()
save(figure, "learn_dividend_threshold")
