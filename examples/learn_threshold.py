r"""
Learning a threshold
====================

Gradient descent recovers the threshold b, the strength θ and the noise σ of a controller from
simulated data. The model is

.. math:: dX = -\theta\,\mathrm{sign}(X - b)\,dt + \sigma\,dW.

We run the same fit twice, once with this package and once with plain torchsde.
"""

import os

import matplotlib.pyplot as plt
import torch
import torchsde

import torchsde_transform as tt

SMALL = "SMALL_EXAMPLES" in os.environ  # Set this variable for a quicker, rougher run.


# %%
# The model is an ordinary torchsde module with three parameters.

TRUTH = {"threshold": 0.4, "strength": 1.5, "noise": 0.6}
PATHS, TIMES, DT = 1024 if SMALL else 4096, torch.linspace(0, 1, 5), 1 / 64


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


# %%
# The data are paths of the true model from a range of starting points, solved with a fine step. We
# sort the values at each time, because the fit compares distributions and not individual paths.

torch.manual_seed(0)
y0 = torch.linspace(-1, 2, PATHS)[:, None]
with torch.no_grad():
    observed = tt.sdeint(Controller(**TRUTH), y0, TIMES, dt=1 / 1024).sort(1).values


# %%
# Both solvers take Euler steps of the same length. ``simulate`` compiles the model, which makes it
# fast in a training loop.


def ours(model):
    return tt.simulate(model, y0, TIMES, dt=DT, save_at=TIMES, grad=True).ys


def plain(model):
    bm = torchsde.BrownianInterval(0, 1, y0.shape, dt=DT)
    return torchsde.sdeint(model, y0, TIMES, bm, "euler", DT)


# %%
# The loss is the mean squared difference between the sorted simulated values and the sorted
# observed values. All three parameters start far from the truth.


def fit(solve):
    model, history = Controller(threshold=-0.3, strength=0.7, noise=0.9), []
    optimiser = torch.optim.Adam(model.parameters(), lr=0.08, betas=(0.7, 0.9))
    schedule = torch.optim.lr_scheduler.ExponentialLR(optimiser, 0.97)
    for _ in range(100):
        history.append([getattr(model, name).item() for name in TRUTH])
        ys = solve(model)
        optimiser.zero_grad()
        ((ys.sort(1).values - observed) ** 2).mean().backward()
        optimiser.step()
        schedule.step()
    return torch.tensor(history)


# %%
# We run both fits and plot each parameter against the optimiser's step.

figure, panels = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
for label, solve in (("this package", ours), ("plain torchsde", plain)):
    history = fit(solve)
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
plt.show()

# %%
# With this package, all three parameters approach the truth. Plain torchsde gives the
# threshold a gradient of exactly 0, so the threshold never moves, and the other two parameters
# settle at wrong values.
