"""
Errors through both hosts
=========================

An insurer's surplus grows at rate 1, and pays dividends at rate 1.8 while it is above b:

    dX = (1 − 1.8·1{X ≥ b}) dt + dW,  b = 0.895635,  X₀ = 1.

Each treatment's error at t = 1 stands beside plain Euler's, on the same Brownian paths.
"""

import matplotlib.pyplot as plt
import torch

import sdeint_transform as st
import torchsde_transform as tt
from common import save, size

B = 0.895635


class Surplus(torch.nn.Module):
    noise_type, sde_type = "diagonal", "ito"

    def f(self, t, y):
        return 1 - 1.8 * (y >= B).to(y.dtype)

    def g(self, t, y):
        return torch.ones_like(y)


steps, start = size((16, 32, 64, 128, 256), (16, 32, 64)), torch.ones(1, dtype=torch.float64)
studies = {
    "torchsde": tt.convergence(Surplus(), start, (0, 1), steps=steps, paths=size(4096, 1024)),
    "sdeint": st.convergence(
        lambda y, t: 1 - 1.8 * (y >= B),
        lambda y, t: 1.0,
        1.0,
        (0, 1),
        steps=steps,
        paths=size(300, 100),
    ),
}
figure, panels = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained", sharey=True)
for panel, (host, study) in zip(panels, studies.items(), strict=True):
    ratio = study.errors["ramp"][-1] / study.errors["plain Euler"][-1]
    print(f"\nThrough {host}\n{study}\nAt {steps[-1]} steps: {ratio:.2f} of plain Euler's error.")
    study.plot(panel)
    panel.set_title(f"Dividend example through {host}")
save(figure, "demo")
