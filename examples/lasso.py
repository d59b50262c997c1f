"""
The Bayesian lasso
==================

Langevin sampling in 50 dimensions: dX = −∇U dt + √2 dW, with U = ‖Ax − b‖²/2 + λ‖x‖₁.
"""

import math

import matplotlib.pyplot as plt
import torch

import torchsde_transform as torchsde
from common import save, size

D, WEIGHT = 50, 3.0
torch.manual_seed(0)
design = 0.5 * torch.randn(80, D)
truth = torch.zeros(D).index_put((torch.tensor([4, 17, 31, 42]),), torch.tensor([2, -1.5, 3, -2.5]))
data = design @ truth + torch.randn(80)


class Langevin(torch.nn.Module):
    noise_type, sde_type = "diagonal", "ito"

    def f(self, t, y):
        return (data - y @ design.T) @ design - WEIGHT * torch.sign(y)

    def g(self, t, y):
        return torch.full_like(y, math.sqrt(2))


y0 = torch.zeros(size(2000, 300), D)
samples = torchsde.sdeint(Langevin(), y0, [0, 2], dt=2e-3)[-1]
low, median, high = samples.quantile(torch.tensor([0.025, 0.5, 0.975]), 0)
print("Coefficients whose 95% interval excludes 0:", (low * high > 0).nonzero()[:, 0].tolist())

figure, panels = plt.subplots(1, 2, figsize=(11, 3.6), layout="constrained", width_ratios=[2, 1])
panels[0].errorbar(
    range(D), median, torch.stack([median - low, high - median]), fmt=".", label="posterior, 95%"
)
panels[0].plot(truth, "kx", markersize=4, label="truth")
panels[0].set(xlabel="coefficient")
panels[0].legend()
panels[1].hist(samples[:, truth == 0].ravel(), 120, density=True)
panels[1].set(title="the coefficients that are truly 0", xlabel="value")
save(figure, "lasso")
