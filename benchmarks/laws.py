"""Noise that jumps, and walls: the bias of a mean, and what it costs, beside plain Euler."""

import functools

import numpy as np
from scipy import integrate, stats

import sdeint_transform as st
from common import best_times, main, row, table, timed


def queue(y, t):
    return -0.3 if y < 0.6 else -2.0


def _reflected_mean(start, drift):
    """E X₁ for a Brownian motion with a drift and a wall at 0."""

    def beyond(x):
        return stats.norm.sf(x - start - drift) + np.exp(2 * drift * x) * stats.norm.sf(
            x + start + drift
        )

    return integrate.quad(beyond, 0, 20)[0]


# name: f, G, y0, our options, and E X₁ from the backward equation
MODELS = {
    "threshold OU": (
        lambda y, t: 1 - y / 2 if y < 0 else -0.5 - y,
        lambda y, t: 0.5 if y < 0 else 1.5,
        0.1,
        {},
        0.23343,
    ),
    "queue": (queue, lambda y, t: 1.0, 0.2, {"reflect": (0, None)}, 0.42265),
    "plain queue": (
        lambda y, t: -0.5, lambda y, t: 1.0, 0.2, {"reflect": (0, None)},
        _reflected_mean(0.2, -0.5),
    ),
}  # fmt: skip


def run(name, steps, paths, plain=False):
    f, G, y0, options, _ = MODELS[name]
    options = {"jumps": []} if plain else options
    return st.simulate(f, G, y0, np.linspace(0, 1, steps + 1), paths=paths, seed=0, **options).ys


def bias(name, steps, plain):
    """The queue's control is clamped after each step, as people write it."""
    if not (plain and "queue" in name):
        return (
            run(name, steps, 10**9 // steps // (1 + 3 * plain) // 2, plain).mean()
            - MODELS[name][-1]
        )
    rng, y = np.random.default_rng(0), np.full(200_000, 0.2)
    for _ in range(steps):
        y += (np.where(y < 0.6, -0.3, -2.0) if name == "queue" else -0.5) / steps + rng.normal(
            0, steps**-0.5, len(y)
        )
        y.clip(0, out=y)
    return y.mean() - MODELS[name][-1]


def biases():
    counts = np.array([16, 32, 64, 128])
    table(
        "The bias of E X₁", "model", "scheme", *(f"{n} steps" for n in counts),
        "ns a step", "steps to 10⁻³", "time to 10⁻³ ÷ Euler's",
    )  # fmt: skip
    for name in MODELS:
        runs = [functools.partial(run, name, 1000, 2**16, plain) for plain in (True, False)]
        costs, times = np.array(best_times(*runs)) * 1e6 / 2**16, []
        for plain, cost in zip((True, False), costs, strict=True):
            values = np.array([bias(name, n, plain) for n in counts])
            slope, level = np.polyfit(np.log(counts), np.log(abs(values)), 1)
            steps = (
                np.exp((np.log(1e-3) - level) / slope) if plain else counts[abs(values) < 1e-3][0]
            )
            times.append(steps * cost)
            shown = (f"{each:+.4f}" for each in values)
            scheme = "Euler" if plain else "ours"
            row(name, scheme, *shown, cost, f"{steps:,.0f}", times[-1] / times[0])


def volatility_switch():
    def estimate():
        return st.expectation(
            lambda y, t: 0.03 * y, lambda y, t: (0.2 if y < 110 else 0.3) * y, 100.0, (0, 1),
            terminal=lambda y: max(y - 100, 0), tol=0.02, seed=0,
        )  # fmt: skip

    table("A call under a volatility switch, tol = 0.02", "what", "value")
    row("first call, s", timed(estimate))
    row("error", estimate().value - 10.064)


if __name__ == "__main__":
    main(biases, volatility_switch)
