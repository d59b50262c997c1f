"""Models with large matrices, in the kernel and in a batched NumPy loop."""

import functools

import numpy as np

import sdeint_transform as st
from common import best_times, main, row, table

STEPS = 256


def dense(name):
    """f for one path, f for rows of paths, and the dimension."""
    rng = np.random.default_rng(0)
    if name == "lasso":
        design = rng.normal(size=(100, 50)) / 10
        Q = design.T @ design
        return (
            lambda y, t: -Q @ (y - 1) - 3 * np.sign(y),
            lambda y: -(y - 1) @ Q - 3 * np.sign(y),
            50,
        )
    first, second = rng.normal(size=(2, 100, 100)) / 10
    return (
        lambda y, t: second @ np.tanh(first @ y) - y - np.sign(y),
        lambda y: np.tanh(y @ first.T) @ second.T - y - np.sign(y),
        100,
    )


def ours(name, paths):
    f, _, d = dense(name)
    noise, grid = np.eye(d), np.linspace(0, 1, STEPS + 1)
    return functools.partial(st.simulate, f, lambda y, t: noise, np.zeros(d), grid, paths=paths)


def numpy_loop(name, paths):
    _, f, d = dense(name)
    rng, y = np.random.Generator(np.random.SFC64(0)), np.zeros((paths, d))
    for _ in range(STEPS):
        y += f(y) * (1 / STEPS) + rng.normal(0, STEPS**-0.5, y.shape)


def against_numpy():
    table(
        "Dense models ÷ a batched NumPy loop of plain Euler",
        "model",
        "2 paths",
        "128",
        "1,024",
        "8,192",
    )
    for name in ("lasso", "network"):
        ratios = []
        for paths in (2, 128, 1024, 8192):
            run = ours(name, paths)
            run(), run()
            (mine,), (loop,) = (
                best_times(x, repeats=2) for x in (run, functools.partial(numpy_loop, name, paths))
            )
            ratios.append(mine / loop)
        row(name, *ratios)


if __name__ == "__main__":
    main(against_numpy)
