"""Error against time for every solver, on shared Brownian paths; and the adaptive steps' order.

Errors are RMS errors at t = 1 against plain Euler on the finest grid, except for Example 2, whose
RMS error is that of a few paths: it gets the mean absolute error. Times are for fresh noise.
"""

import functools
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torchsde

import sdeint_transform as st
import torchsde_transform as tt
from common import best_times, machine, row, table
from ensembles import fastest_diffrax
from models import SDEINT, TORCH, Given, increments_and_areas
from peers import ARRAYS, diffrax_solve, numpy_euler

FINE, PATHS, TIMED = 2**16, 1000, 2**16
STEPS = [2**n for n in range(4, 13, 2)]
ADAPTIVE = [8, 16, 32, 64, 128]


def error(name, ends, exact):
    gaps = np.linalg.norm(np.asarray(ends) - exact, axis=-1)
    return gaps.mean() if name == "Example 2" else np.sqrt((gaps**2).mean())


def ours(problem, steps, **options):
    return st.simulate(*problem, np.linspace(0, 1, steps + 1), progress=False, **options)


def our_curve(name, counts, dW, exact, **options):
    """Seconds a path, errors, and mean steps."""
    points = []
    for steps in counts:
        run = ours(SDEINT[name], steps, dW=dW, **options)
        fresh = functools.partial(ours, SDEINT[name], steps, paths=TIMED, **options)
        seconds = best_times(fresh, repeats=2)[0] / TIMED
        points.append((seconds, error(name, run.ys[0], exact), run.steps.mean()))
    return np.transpose(points)


def smooth_curve(name, dW, exact):
    model, errors = TORCH[name], []
    solve = functools.partial(tt.sdeint, model, ts=[0, 1], method="euler", treatment="smooth")
    for steps in STEPS:
        bm = Given(*for_diagonal_noise(name, increments_and_areas(dW, steps)))
        errors.append(error(name, solve(model.y0(PATHS), bm=bm, dt=1 / steps)[-1], exact))
    cost = best_times(functools.partial(solve, model.y0(2**15), dt=1 / 64), repeats=2)[0]
    return cost / 2**15 / 64 * np.array(STEPS), np.array(errors)


def for_diagonal_noise(name, parts):
    d = len(ARRAYS[name][2])
    return [np.pad(part, ((0, 0), (0, 0), (d - part.shape[-1], 0))) for part in parts]


def peer_curves(name, dW, exact):
    model = TORCH[name]
    better = "GeneralShARK" if name == "Example 2" else "ShARK"
    solvers = ["Euler", better, *(["SRA1"] if name != "Example 2" else [])]
    errors = {f"diffrax {solver}": [] for solver in solvers} | {"torchsde srk": []}
    for steps in STEPS:
        W, H = increments_and_areas(dW, steps)
        full = for_diagonal_noise(name, (W, H))
        for solver in solvers:
            given = tuple(part.swapaxes(1, 2) for part in ((W, H) if solver == "Euler" else full))
            ends = diffrax_solve(name, solver, PATHS, steps, given=given)
            errors[f"diffrax {solver}"].append(error(name, ends, exact))
        ends = torchsde.sdeint(model, model.y0(PATHS), [0, 1], Given(*full), "srk", 1 / steps)[-1]
        errors["torchsde srk"].append(error(name, ends, exact))
    costs = {f"diffrax {solver}": 1e-9 * fastest_diffrax(name, solver, 32) for solver in solvers}
    srk = functools.partial(
        torchsde.sdeint, model, model.y0(2**15), [0, 1], method="srk", dt=1 / 64
    )
    costs["torchsde srk"] = best_times(srk, repeats=2)[0] / 2**15 / 64
    return {key: (costs[key] * np.array(STEPS), np.array(errors[key])) for key in errors}


def along(x, xs, ys):
    """Read a curve at x, by the straight line through its log-log points."""
    return float(np.exp(np.polyval(np.polyfit(np.log(xs), np.log(ys), 1), np.log(x))))


def order(steps, errors):
    return float(-np.polyfit(np.log(steps), np.log(errors), 1)[0])


def main():
    figure, panels = plt.subplots(2, 3, figsize=(13, 7.5), layout="constrained")
    table(
        "Adaptive steps", "model", "order", "error ÷ plain Euler's at 800 steps",
        "gain in the time to 10⁻³ over diffrax's best: kernel", "× transform", "× adaptive",
        "= in all", "the bridge, in place of the last two",
    )  # fmt: skip
    styles = {}
    for panel, name in zip(panels.flat, SDEINT, strict=False):
        dW = np.random.default_rng(0).normal(0, FINE**-0.5, (FINE, PATHS, ARRAYS[name][3]))
        exact = numpy_euler(name, PATHS, FINE, dW)
        adaptive = our_curve(name, ADAPTIVE, dW, exact, adaptive=True, treatment="transform")
        curves = {
            "ours, transform and adaptive steps": adaptive[:2],
            "ours, transform": our_curve(name, STEPS, dW, exact, treatment="transform")[:2],
            "ours, bridge": our_curve(name, STEPS, dW, exact, treatment="bridge")[:2],
            "ours, jumps=[]": our_curve(name, STEPS, dW, exact, jumps=[])[:2],
            "ours, smooth (in torchsde)": smooth_curve(name, dW, exact),
        }
        curves |= peer_curves(name, dW, exact)
        for label, (seconds, errors) in curves.items():
            color = styles.setdefault(label, f"C{len(styles)}")
            panel.loglog(1e6 * seconds, errors, "o-" if "ours" in label else ".--", color=color)
        panel.set(title=name, xlabel="µs a path", ylabel="error")
        reach = {key: along(1e-3, curve[1][-3:], curve[0][-3:]) for key, curve in curves.items()}
        best = min(time for key, time in reach.items() if "diffrax" in key)
        plain = along(800, STEPS, curves["diffrax Euler"][1])
        kernel, fixed, bridged, adapted = (
            reach[f"ours, {key}"]
            for key in ("jumps=[]", "transform", "bridge", "transform and adaptive steps")
        )
        ratios = best / kernel, kernel / fixed, fixed / adapted, best / adapted, kernel / bridged
        row(
            name,
            order(adaptive[2], adaptive[1]),
            along(800, adaptive[2], adaptive[1]) / plain,
            *ratios,
        )

    dW = np.random.default_rng(0).normal(0, FINE**-0.5, (FINE, PATHS, 1))
    wavy = SDEINT["Example 1"][0], lambda y, t: 1 + 0.5 * np.sin(y), 0.1
    exact = ours(wavy, FINE, dW=dW, jumps=[], method="milstein").ys[0]
    runs = [ours(wavy, steps, dW=dW, adaptive=True, treatment="transform") for steps in ADAPTIVE]
    steps, errors = (
        [run.steps.mean() for run in runs],
        [error("", run.ys[0], exact) for run in runs],
    )
    plain = [error("", ours(wavy, n, dW=dW, jumps=[]).ys[0], exact) for n in STEPS]
    ratio = along(800, steps, errors) / along(800, STEPS, plain)
    row("Example 1 with σ = 1 + sin(x)/2", order(steps, errors), ratio, *[""] * 5)

    for label, color in styles.items():
        panels[1, 2].plot([], [], "o-" if "ours" in label else ".--", color=color, label=label)
    panels[1, 2].legend(loc="center", frameon=False)
    panels[1, 2].axis("off")
    figure.savefig(Path(__file__).parents[1] / "docs" / "work_precision.png", dpi=80)


if __name__ == "__main__":
    warnings.simplefilter("ignore", tt.JumpWarning)  # each treatment is insisted on at any step
    machine()
    main()
