"""The dividend example through both hosts, with its errors beside plain Euler's.

An insurer's surplus grows at rate 1, and pays dividends at rate 1.8 while it is above b.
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


steps, start = size((16, 32, 64, 128, 256), (8, 16)), torch.ones(1, dtype=torch.float64)
studies = {
    "torchsde": tt.convergence(Surplus(), start, (0, 1), steps=steps, paths=size(4096, 64)),
    "sdeint": st.convergence(
        lambda y, t: 1 - 1.8 * (y >= B),
        lambda y, t: 1.0,
        1.0,
        (0, 1),
        steps=steps,
        paths=size(300, 16),
    ),
}
figure, panels = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained", sharey=True)
for panel, (host, study) in zip(panels, studies.items(), strict=True):
    ratio = study.errors["ramp"][-1] / study.errors["plain Euler"][-1]
    print(f"\nThrough {host}\n{study}\nAt {steps[-1]} steps: {ratio:.2f} of plain Euler's error.")
    study.plot(panel)
    panel.set_title(f"Dividend example through {host}")
save(figure, "demo")
