"""
The paper's figures
===================

The transform comes from Leobacher and Szölgyenyi, *A numerical method for SDEs with discontinuous
drift* (BIT Numerical Mathematics, 2016). This example redraws the figures for the paper's three
models. It shows both the paper's map, a spline with a parameter κ, and this package's default map,
the ramp, whose width is matched to the step.
"""

import os
from types import SimpleNamespace

import matplotlib.pyplot as plt
import torch

import torchsde_transform as tt

SMALL = "SMALL_EXAMPLES" in os.environ  # Set this variable for a quicker, rougher run.

torch.set_default_dtype(torch.float64)


# %%
# The three models
# ----------------
#
# The first model has the drift −sign(x). The second has a drift in five pieces, and noise that
# depends on the state. The third is the surplus of an insurer that pays dividends above a
# threshold. Each is listed with its initial value.


def model(f, g=lambda t, y: torch.ones_like(y)):
    return SimpleNamespace(f=f, g=g, noise_type="diagonal", sde_type="ito")


def five_pieces(t, y):
    inner = torch.where(y < 0, 1 - y**2, torch.where(y < 1, y**2, -y - 1))
    return torch.where(y < -1, y - 2, torch.where(y < -0.5, 2.0, inner))


EXAMPLES = {
    "Example 1": (model(lambda t, y: -torch.sign(y)), 0.1),
    "Example 2": (model(five_pieces, lambda t, y: (1 + 1 / (1 + y**2)) / 2), 0.1),
    "Example 3": (model(lambda t, y: 1 - 1.8 * (y >= 0.895635)), 1.0),
}


# %%
# The spline beside a jump
# ------------------------
#
# The map g takes the original variable to the transformed one. Its second derivative jumps at the
# same point ξ as the drift, by the amount that cancels the drift's jump in Itô's formula. Further
# away, its first derivative returns to 1.


def derivatives(wrapped, x):
    """g, g′ and g″ of the map to the transformed variable."""
    x = x.clone().requires_grad_()
    g = wrapped.to_transformed(x)
    (slope,) = torch.autograd.grad(g.sum(), x, create_graph=True)
    return g.detach(), slope.detach(), torch.autograd.grad(slope.sum(), x)[0]


x = torch.linspace(1e-9, 0.4, 400)[:, None]
_, slope, bend = derivatives(tt.transform(EXAMPLES["Example 1"][0], 0.1, kappa=1 / 16), x)
figure, panels = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
for panel, values, name in zip(panels, (slope, bend), ("g′", "g″"), strict=True):
    panel.plot(x, values)
    panel.set(title=f"{name} to the right of a jump; α = 2, κ = 1/16", xlabel="x − ξ")
plt.show()


# %%
# The transform of the second model
# ---------------------------------
#
# The top row shows the drift μ and the noise σ, and then the same coefficients after the transform.
# The bottom row shows the map and its derivatives. Both maps make the drift continuous, at the
# price of steep slopes near the former jumps.

sde, x = EXAMPLES["Example 2"][0], torch.linspace(-2, 2, 8000)[:, None]
figure, panels = plt.subplots(2, 4, figsize=(15, 7), layout="constrained")
titles = ("μ", "σ", "μ̃", "σ̃", "g", "g − x", "g′", "g″")
for panel, values in zip(panels[0], (sde.f(0, x), sde.g(0, x)), strict=False):
    panel.plot(x, values, color="black")
for label, options in (
    ("spline, κ = 1/16", {"kappa": 1 / 16}),
    ("ramp, 256 steps", {"dt": 1 / 256}),
):
    wrapped = tt.transform(sde, 0.1, **options)
    g, slope, bend = derivatives(wrapped, x)
    curves = (*wrapped.f_and_g(0.0, x), g, g - x, slope, bend)
    for panel, values in zip(panels.flat[2:], curves, strict=True):
        panel.plot(x, values, label=label, linewidth=1)
for panel, title in zip(panels.flat, titles, strict=True):
    panel.set(title=title, xlabel="z" if title in ("μ̃", "σ̃") else "x")
panels[1, 0].legend()
plt.show()


# %%
# The errors
# ----------
#
# As in the paper, the error is estimated from the difference between solutions at consecutive step
# sizes, on the same Brownian paths. The second model repels paths from −1, so its root-mean-square
# error is dominated by the few paths that leave on the wrong side. The fourth panel shows its mean
# absolute error, which is steadier.

figure, panels = plt.subplots(2, 2, figsize=(10, 8), layout="constrained")
runs = [(name, *example, "rms", 2048) for name, example in EXAMPLES.items()]
runs.append(("Example 2, mean error", *EXAMPLES["Example 2"], "mean", 8192))
for panel, (name, sde, start, norm, paths) in zip(panels.flat, runs, strict=True):
    count = paths // 2 if SMALL else paths
    study = tt.convergence(
        sde,
        start,
        (0, 1),
        steps=[2**n for n in range(4, 8 if SMALL else 10)],
        paths=count,
        kappas=[1 / 16, 1 / 64, 1 / 256],
        treatment="transform",
        norm=norm,
        reference="consecutive",
    )
    print(f"\n{name}\n{study}")
    study.plot(panel)
    panel.set_title(f"{name}, {count:,} paths")
panels[0, 1].set_xlabel("steps; a few paths that go the wrong way make up this error")
plt.show()


# %%
# At these step sizes, the error of the spline is close to plain Euler's or somewhat larger. The
# ramp has a clearly smaller error, except in the second panel, where the uncertainty is too large
# to tell the schemes apart.
