r"""
The gradient that plain torchsde misses
=======================================

If the drift jumps at a threshold, plain torchsde computes a gradient of 0 with respect to that
threshold, although the solution depends on it. This example shows the fault and its remedy for a
controller that pushes the state towards a threshold b:

.. math:: dX = -\mathrm{sign}(X - b)\,dt + dW.

The state starts at 0.5, and we want the derivative of its mean at t = 1 with respect to b.
"""

import math
import os

import matplotlib.pyplot as plt
import numpy as np
import torch
import torchsde

import torchsde_transform

SMALL = "SMALL_EXAMPLES" in os.environ  # Set this variable for a quicker, rougher run.
START, PATHS = 0.5, 2000 if SMALL else 20_000

# %%
# The model is an ordinary torchsde module. Both libraries get the same call, so the import is the
# only difference between the two results.


class BangBang(torch.nn.Module):
    noise_type, sde_type = "diagonal", "ito"

    def __init__(self, b):
        super().__init__()
        self.b = torch.nn.Parameter(torch.tensor(b))

    def f(self, t, y):
        return -torch.sign(y - self.b)

    def g(self, t, y):
        return torch.ones_like(y)


def mean_and_gradient(library, b):
    model, y0 = BangBang(b), torch.full((PATHS, 1), START)
    bm = torchsde.BrownianInterval(0, 1, y0.shape, dt=1 / 64, entropy=0)
    mean = library.sdeint(model, y0, [0.0, 1.0], bm, method="euler", dt=1 / 64)[-1].mean()
    mean.backward()
    return mean.item(), model.b.grad.item()


# %%
# The true gradient is 1 − E[exp(−2L)], where L is the local time of the path at the threshold up
# to t = 1. This equals the integral of 2 exp(−2l) P(L > l) over l > 0, and P(L > l) is known in
# closed form.


def true_gradient(b):
    width, erfc = 0.01, np.vectorize(math.erfc)
    local_time = np.arange(width / 2, 6, width)
    a = abs(START - b) + local_time
    tail = (erfc((a - 1) / 2**0.5) + np.exp(2 * a) * erfc((a + 1) / 2**0.5)) / 2  # P(L > l)
    return np.sum(2 * np.exp(-2 * local_time) * tail) * width


# %%
# We solve the model for several thresholds with each library. The results have one row for each
# threshold, which holds the mean and its gradient.

thresholds = np.linspace(-1.5, 2.5, 5 if SMALL else 9).tolist()
plain = np.array([mean_and_gradient(torchsde, b) for b in thresholds])
treated = np.array([mean_and_gradient(torchsde_transform, b) for b in thresholds])

print("The gradient of E[X₁] with respect to the threshold b")
print("    b  torchsde  torchsde_transform  truth")
for b, wrong, right in zip(thresholds, plain[:, 1], treated[:, 1], strict=True):
    print(f"{b:5.1f}  {wrong:8.2f}  {right:18.2f}  {true_gradient(b):5.2f}")

# %%
# The left panel draws each computed gradient as a short line through the computed mean. A correct
# gradient is tangent to the true curve. The right panel plots the gradients themselves.

grid = np.linspace(-1.8, 2.8, 231)
slopes = np.array([true_gradient(b) for b in grid])
means = (slopes.cumsum() - slopes / 2) * (grid[1] - grid[0])
means += START - np.interp(START, grid, means)  # By symmetry, the mean is START when b = START.

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.plot(grid, means, color="black", linewidth=1)
right.plot(grid, slopes, color="black", linewidth=1, label="truth")
offsets = np.array([[-0.17], [0.17]])
for label, results, color in (("plain torchsde", plain, "C1"), ("this package", treated, "C0")):
    mean, gradient = results.T
    left.plot(thresholds + offsets, mean + gradient * offsets, color=color, linewidth=2.5)
    right.plot(thresholds, gradient, "o", color=color, label=label)
left.set(title="The mean, with each computed slope", xlabel="threshold b", ylabel="E[X₁]")
right.set(title="The gradient", xlabel="threshold b", ylabel="∂E[X₁]/∂b")
right.legend()
plt.show()

# %%
# Both libraries get the mean right, but plain torchsde reports a slope of 0 everywhere, because the
# derivative of ``sign`` is 0 wherever it exists. The gradients of this package follow the truth.
