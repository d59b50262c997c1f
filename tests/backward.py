"""Means of scalar Itô equations from the backward Kolmogorov equation, by finite differences."""

import numpy as np
from scipy.linalg import solve_banded


def mean_at_one(mu, sigma, payoff, start, low, high, cells=4000, steps=400):
    """E payoff(X₁), with reflection at both ends. Jumps of μ and σ must lie on the grid.

    Divided by σ², the equation has the term u″/2, so u′ is continuous and the other coefficients
    can be averaged over each node's two cells.
    """
    x, dx = np.linspace(low, high, cells + 1, retstep=True)
    beside = np.stack([x - dx / 4, x + dx / 4]).clip(low + dx / 4, high - dx / 4)
    weight, slope = ((top / sigma(beside) ** 2).mean(0) for top in (1.0, mu(beside)))
    down, up = ((0.5 / dx**2 + sign * slope / (2 * dx)) / weight for sign in (-1, 1))
    up[0], down[0], down[-1], up[-1] = up[0] + down[0], 0, up[-1] + down[-1], 0
    u = (payoff(beside) / sigma(beside) ** 2).mean(0) / weight

    def implicit(h, right):
        bands = [np.roll(-h * up, 1), 1 + h * (up + down), np.roll(-h * down, -1)]
        return solve_banded((1, 1), np.array(bands), right)

    for n in range(steps):  # Crank–Nicolson, after a damped start
        half = implicit(0.5 / steps, u)
        u = implicit(0.5 / steps, half) if n < 2 else 2 * half - u
    return float(np.interp(start, x, u))
