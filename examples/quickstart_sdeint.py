"""dX = −sign(X) dt + dW through sdeint: one path, then the mean of many."""

import numpy as np

import sdeint_transform as sdeint


def f(y, t):
    return -np.sign(y)


def G(y, t):
    return 1.0


tspan, generator = np.linspace(0, 1, 257), np.random.default_rng(0)
print(sdeint.transform(f, G, 0.1, tspan).report())
ends = [sdeint.itoEuler(f, G, 0.1, tspan, generator=generator)[-1, 0] for _ in range(500)]
print(f"E X² at t = 1: {np.mean(np.square(ends)):.2f} from 500 paths; the truth is 0.335")
