r"""
The Bayesian lasso
==================

Langevin sampling from a posterior with an L1 penalty gives a drift that jumps wherever a coordinate
changes sign. This example samples the 50 coefficients of a sparse linear regression with

.. math:: dX = -\nabla U(X)\,dt + \sqrt{2}\,dW,

where the negative log-posterior is

.. math:: U(x) = \frac12 \|Ax - b\|^2 + \lambda \|x\|_1.
"""

import math
import os

import matplotlib.pyplot as plt
import torch

import torchsde_transform as torchsde

SMALL = "SMALL_EXAMPLES" in os.environ  # Set this variable for a quicker, rougher run.


# %%
# We make 80 noisy observations from coefficients of which only four are not zero.

D, WEIGHT = 50, 3.0
torch.manual_seed(0)
design = 0.5 * torch.randn(80, D)
truth = torch.zeros(D).index_put((torch.tensor([4, 17, 31, 42]),), torch.tensor([2, -1.5, 3, -2.5]))
data = design @ truth + torch.randn(80)


# %%
# The drift is written with ``torch.sign``. The solver finds the 50 jumps by itself.


class Langevin(torch.nn.Module):
    noise_type, sde_type = "diagonal", "ito"

    def f(self, t, y):
        return (data - y @ design.T) @ design - WEIGHT * torch.sign(y)

    def g(self, t, y):
        return torch.full_like(y, math.sqrt(2))


# %%
# Each row of the batch is an independent chain, and its state at t = 2 is one sample.

y0 = torch.zeros(300 if SMALL else 2000, D)
samples = torchsde.sdeint(Langevin(), y0, [0, 2], dt=2e-3)[-1]
low, median, high = samples.quantile(torch.tensor([0.025, 0.5, 0.975]), 0)
print("Coefficients whose 95% interval excludes 0:", (low * high > 0).nonzero()[:, 0].tolist())


# %%
# We plot each coefficient's 95% interval, and the pooled samples of the coefficients that are truly
# zero.

figure, panels = plt.subplots(1, 2, figsize=(11, 3.6), layout="constrained", width_ratios=[2, 1])
panels[0].errorbar(
    range(D), median, torch.stack([median - low, high - median]), fmt=".", label="posterior, 95%"
)
panels[0].plot(truth, "kx", markersize=4, label="truth")
panels[0].set(xlabel="coefficient")
panels[0].legend()
panels[1].hist(samples[:, truth == 0].ravel(), 120, density=True)
panels[1].set(title="the coefficients that are truly 0", xlabel="value")
plt.show()

# %%
# The four true coefficients stand out, and the penalty pulls the others towards zero. The histogram
# has a sharp peak at zero, where the drift jumps.
