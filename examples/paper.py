"""
The paper's figures
===================

The three examples and all figures of Leobacher and Szölgyenyi, with the ramp added.
"""

from types import SimpleNamespace

import matplotlib.pyplot as plt
import torch

import torchsde_transform as tt
from common import save, size

torch.set_default_dtype(torch.float64)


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


def derivatives(wrapped, x):
    """g, g′ and g″ of the map to the transformed variable."""
    x = x.clone().requires_grad_()
    g = wrapped.to_transformed(x)
    (slope,) = torch.autograd.grad(g.sum(), x, create_graph=True)
    return g.detach(), slope.detach(), torch.autograd.grad(slope.sum(), x)[0]


def spline_beside_a_jump():
    x = torch.linspace(1e-9, 0.4, 400)[:, None]
    _, slope, bend = derivatives(tt.transform(EXAMPLES["Example 1"][0], 0.1, kappa=1 / 16), x)
    figure, panels = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
    for panel, values, name in zip(panels, (slope, bend), ("g′", "g″"), strict=True):
        panel.plot(x, values)
        panel.set(title=f"{name} to the right of a jump; α = 2, κ = 1/16", xlabel="x − ξ")
    save(figure, "paper_spline")


def transform_of_example_2():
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
    save(figure, "paper_transform")


def errors():
    figure, panels = plt.subplots(2, 2, figsize=(10, 8), layout="constrained")
    runs = [(name, *example, "rms", 2048) for name, example in EXAMPLES.items()]
    # Example 2 repels at −1, so its L² error is that of a few paths. The mean is steadier.
    runs.append(("Example 2, mean error", *EXAMPLES["Example 2"], "mean", 8192))
    for panel, (name, sde, start, norm, paths) in zip(panels.flat, runs, strict=True):
        study = tt.convergence(
            sde,
            start,
            (0, 1),
            steps=[2**n for n in range(4, size(10, 8))],
            paths=size(paths, paths // 2),
            kappas=[1 / 16, 1 / 64, 1 / 256],
            treatment="transform",
            norm=norm,
            reference="consecutive",
        )
        print(f"\n{name}\n{study}")
        study.plot(panel)
        panel.set_title(f"{name}, {size(paths, paths // 2):,} paths")
    panels[0, 1].set_xlabel("steps; a few paths that go the wrong way make up this error")
    save(figure, "paper_errors")


spline_beside_a_jump()
transform_of_example_2()
errors()
