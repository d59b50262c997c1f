"""Recover a threshold, a jump's size and a noise level from simulated data by gradient descent.

The loss compares the sorted values of simulated and observed paths at four times. Plain torchsde
gives the threshold a gradient of exactly 0, so there it never moves.
"""

import matplotlib.pyplot as plt
import torch
import torchsde

import torchsde_transform as tt
from common import save, size

TRUTH = {"threshold": 0.4, "strength": 1.5, "noise": 0.6}
PATHS, TIMES = size(2048, 64), torch.linspace(0, 1, 5)


class Controller(torch.nn.Module):
    noise_type, sde_type = "diagonal", "ito"

    def __init__(self, **values):
        super().__init__()
        for name, value in values.items():
            setattr(self, name, torch.nn.Parameter(torch.tensor(value)))

    def f(self, t, y):
        return -self.strength * torch.sign(y - self.threshold)

    def g(self, t, y):
        return self.noise.expand_as(y)


def fit(host):
    model, history = Controller(threshold=-0.3, strength=0.7, noise=0.9), []
    optimiser, rounds = torch.optim.SGD(model.parameters(), lr=0.5, momentum=0.5), size(160, 2)
    for _ in range(rounds):
        history.append([getattr(model, name).item() for name in TRUTH])
        ys = host.sdeint(model, y0, TIMES, dt=1 / 256, method="euler")
        optimiser.zero_grad()
        ((ys.sort(1).values - observed) ** 2).mean().backward()
        optimiser.step()
    return torch.tensor(history)


torch.manual_seed(0)
y0 = torch.linspace(-1, 2, PATHS)[:, None]
with torch.no_grad():
    observed = tt.sdeint(Controller(**TRUTH), y0, TIMES, dt=1 / 1024).sort(1).values

figure, panels = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
for label, host in (("with the transform", tt), ("plain torchsde", torchsde)):
    history = fit(host)
    print(
        label,
        {name: round(float(value), 3) for name, value in zip(TRUTH, history[-1], strict=True)},
    )
    for panel, values in zip(panels, history.T, strict=True):
        panel.plot(values, label=label)
print("truth", TRUTH)
for panel, (name, value) in zip(panels, TRUTH.items(), strict=True):
    panel.axhline(value, color="black", linestyle=":", label="truth")
    panel.set(title=name, xlabel="optimiser step")
panels[0].legend()
save(figure, "learn_threshold")
