"""Errors as a ratio to plain Euler's, on the same Brownian paths."""

import numpy as np
import torch
import torchsde

import torchsde_transform as tt
from common import machine, row, table
from models import TORCH, Given, Torch, increments_and_areas, lasso

MODELS = TORCH | {
    "lasso, d = 50": lasso(50),
    "repelling": Torch(lambda t, y: 5 * torch.sign(y), lambda t, y: 2 + 0 * y, [0.3]),
    "circle, additive noise": Torch(TORCH["circle"].f, y0=[0.5, 0.5], jumps=TORCH["circle"].jumps),
}
# Where a jump repels, a rare path goes the wrong way, and many are needed for a steady RMS.
PATHS = {"lasso, d = 50": 100} | dict.fromkeys(
    ("Example 2", "repelling", "ratchet", "periodic"), 20_000
)


def against_euler():
    table(
        "Error ÷ plain Euler's", "model", "paths", "ramp: 16 steps", "64", "256", "order",
        "bridge, 256", "smooth, 256",
    )  # fmt: skip
    for name, model in MODELS.items():
        paths = PATHS.get(name, 4000)
        study = tt.convergence(
            model, model.y0(1), (0, 1), jumps=model.jumps, steps=(16, 64, 256), paths=paths,
            norm="mean" if name == "Example 2" else "rms", progress=False,
        )  # fmt: skip
        ratios = {key: each / study.errors["plain Euler"] for key, each in study.errors.items()}
        others = [ratios[key][-1] if key in ratios else np.nan for key in ("bridge", "smooth")]
        values = *ratios["ramp"], study.orders["ramp"], *others
        row(name, f"{paths:,}", *(f"{value:.2f}" for value in values))


@torch.no_grad()
def schemes():
    model, paths = TORCH["Example 1"], 4000
    dW = np.random.default_rng(0).normal(0, 2**-7, (2**14, paths, 1))

    def end(solver, steps, sde=model, **options):
        bm = Given(*increments_and_areas(dW, steps))
        return solver(sde, model.y0(paths), [0, 1], bm, dt=1 / steps, **options)[-1]

    exact = end(torchsde.sdeint, 2**14, method="euler")

    def error(solver, **options):
        return float((end(solver, 256, **options) - exact).square().mean().sqrt())

    euler = error(torchsde.sdeint, method="euler")
    table("Example 1 at 256 steps, error ÷ plain Euler's", "method", "untransformed", "transformed")
    for method in ("euler", "milstein", "srk"):
        row(
            method,
            *(error(solver, method=method) / euler for solver in (torchsde.sdeint, tt.sdeint)),
        )
    heun = Torch(model.f)
    heun.sde_type = "stratonovich"  # the same equation, as the noise is constant
    row("heun", error(torchsde.sdeint, sde=heun, method="heun") / euler, np.nan)
    row("euler, bridge", 1.0, error(tt.sdeint, treatment="bridge") / euler)
    for inverse in (16, 64, 256):
        row(f"euler, κ = 1/{inverse}", 1.0, error(tt.sdeint, kappa=1 / inverse) / euler)


if __name__ == "__main__":
    machine()
    against_euler()
    schemes()
