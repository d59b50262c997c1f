"""The convergence study behind ``convergence``, for both torchsde and sdeint.

The study solves a model with several numbers of steps and several *schemes*: plain Euler, and Euler
with each treatment of the jumps. All solves use the same Brownian paths, so their final states can
be compared path by path. The result gives each scheme's strong error and fitted order of
convergence, with bootstrap confidence intervals.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from .._arguments import check_kappa, whole_number
from .._display import Displayed, progress_bar, subplots
from .._find.measure import Jumps
from .._policy.table import Treatment

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FinalStates = Callable[[np.ndarray], np.ndarray]
"""A solver: it maps Brownian increments (steps, paths, channels) to final states (paths, d)."""

PLAIN, RAMP = "plain Euler", "ramp"
"""The names of two schemes: no treatment, and the transform with its default map, the ramp."""
TRIAL_STEPS = 1024
"""The number of steps for which the model is first examined, to see which treatments apply."""
_REFERENCE_REFINEMENT = 16
"""The reference solution has this many times as many steps as the finest solve that is studied."""
_RESAMPLES = 400
"""The number of bootstrap resamples."""
_MOST_INCREMENTS = 2**24
"""The largest number of Brownian increments that are drawn at once, which bounds the memory."""
_FIELDS_BY_SCHEME = "errors", "bands", "orders", "order_bands"


Value = TypeVar("Value")


class _ByScheme(dict[str, Value]):
    """A dictionary keyed by scheme, whose first entry is for plain Euler.

    Looking up "ramp" in a study that lacks that scheme gives the first scheme after plain Euler.
    """

    def __missing__(self, key: str) -> Value:
        if key != RAMP or len(self) < 2:
            raise KeyError(key)
        return list(self.values())[1]


@dataclass(frozen=True, repr=False)
class Study(Displayed):
    """The result of ``convergence``. It prints as a table.

    The dictionaries are keyed by scheme. The keys are "plain Euler", "ramp" for the transform,
    "smooth", "bridge", and names such as "κ = 1/16" for the transform with a given ``kappa``.

    Attributes:
        steps: The numbers of steps.
        errors: The error at the final time, for each number of steps.
        bands: The 95% bootstrap interval of each error, (2, len(steps)).
        orders: The order of convergence: the slope of log error against log step size.
        order_bands: The 95% bootstrap interval of the order.
        measure: A description of how the errors were measured.
    """

    steps: np.ndarray
    errors: dict[str, np.ndarray]
    bands: dict[str, np.ndarray]
    orders: dict[str, float]
    order_bands: dict[str, tuple[float, float]]
    measure: str

    def __post_init__(self) -> None:
        for name in _FIELDS_BY_SCHEME:
            object.__setattr__(self, name, _ByScheme(getattr(self, name)))

    def __reduce__(self) -> tuple[type[Study], tuple[object, ...]]:
        return Study, (
            self.steps,
            *(dict(getattr(self, name)) for name in _FIELDS_BY_SCHEME),
            self.measure,
        )

    def _table(self) -> tuple[list[str], list[list[str]], list[str]]:
        """Return the header, the rows, and the sentences below the table, for printing."""

        def cell(name: str, n: int) -> str:
            return f"{self.errors[name][n]:.2e} ± {np.ptp(self.bands[name][:, n]) / 2:.0e}"

        rows = [
            [str(count), *(cell(name, n) for name in self.errors)]
            for n, count in enumerate(self.steps)
        ]
        orders = [
            f"{order:.2f} ± {np.ptp(self.order_bands[name]) / 2:.2f}"
            for name, order in self.orders.items()
        ]
        return (
            ["steps", *self.errors],
            [*rows, ["order", *orders]],
            [f"{self.measure}; ± is a 95% band."],
        )

    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw the errors and their bands on Matplotlib axes, new by default; return the figure."""
        ax = ax or subplots(1)[1][0]
        for name, errors in self.errors.items():
            style = {"color": "black", "linestyle": "--"} if name == PLAIN else {}
            label = f"{name}, order {self.orders[name]:.2f}"
            (line,) = ax.loglog(self.steps, errors, marker="o", markersize=4, label=label, **style)
            ax.fill_between(self.steps, *self.bands[name], color=line.get_color(), alpha=0.15, lw=0)
        ax.set_xticks(self.steps, list(map(str, self.steps)))
        ax.set_xticks([], minor=True)
        ax.set(xlabel="steps", ylabel=self.measure.partition(" over")[0])
        ax.legend(fontsize="small")
        return ax.figure  # type: ignore[return-value]


def applicable(measured: Jumps) -> list[Treatment]:
    """Return which of the treatments "transform" and "bridge" can be applied to these jumps.

    The transform needs noise across every jump of the drift, and a noise that does not itself jump.
    """
    with_noise = replace(measured, strict=False).crossed_by_noise()
    transform_exists = len(with_noise.drift) == len(measured.drift) and not measured.noise
    return ["transform", "bridge"] if transform_exists else ["bridge"]


def run_study(
    solver: Callable[[int, Treatment | None, float | None], FinalStates],
    treatments: Sequence[Treatment],
    duration: float,
    channels: int,
    *,
    steps: Sequence[int],
    paths: int,
    kappas: Sequence[float],
    norm: str,
    reference: str,
    seed: int,
    progress: bool | None,
    together: bool = False,
) -> Study:
    """Run a convergence study. The keywords from ``steps`` to ``progress`` are the user's.

    Args:
        solver: ``solver(steps, treatment, kappa)`` returns a function that solves the model. A
            treatment of None means plain Euler.
        treatments: The treatments to compare with plain Euler.
        duration: The length of the time span.
        channels: The number of independent Brownian motions.
        reference: "fine" compares each solve with a much finer plain Euler solve. "consecutive"
            compares it with the same scheme at half as many steps.
        together: Whether all paths must be solved in one batch. Otherwise they are solved in
            blocks, to bound the memory.
    """
    counts = sorted({whole_number("steps", count) for count in np.atleast_1d(steps).tolist()})
    paths = whole_number("paths", paths, least=2)
    _check_options(counts, norm, reference)
    consecutive = reference == "consecutive"
    schemes = _schemes(treatments, kappas)

    # The solvers and their final states are keyed by (scheme name, number of steps).
    needed = sorted({*counts, *(count // 2 for count in counts)}) if consecutive else counts
    finest = counts[-1] if consecutive else counts[-1] * _REFERENCE_REFINEMENT
    solvers = {(name, n): solver(n, *scheme) for name, scheme in schemes.items() for n in needed}
    if not consecutive:
        solvers[PLAIN, finest] = solver(finest, None, None)

    rng = np.random.default_rng(whole_number("seed", seed, least=0))
    block_size = paths if together else max(1, _MOST_INCREMENTS // (finest * channels))
    blocks: dict[tuple[str, int], list[np.ndarray]] = {key: [] for key in solvers}
    with progress_bar(paths * sum(n for _, n in solvers), "step", progress) as bar:
        for first_path in range(0, paths, block_size):
            size = min(block_size, paths - first_path)
            dW = rng.normal(0.0, math.sqrt(duration / finest), (size, finest, channels))
            for (name, n), solve in solvers.items():
                # Sum the finest increments into n steps, with the axes (n, paths, channels).
                increments = dW.reshape(size, n, -1, channels).sum(2).swapaxes(0, 1)
                blocks[name, n].append(solve(increments))
                bar.update(size * n)
    final_states = {key: np.concatenate(parts) for key, parts in blocks.items()}

    path_errors = {}
    for name in schemes:
        results = np.array([final_states[name, n] for n in counts])
        references = [
            final_states[(name, n // 2) if consecutive else (PLAIN, finest)] for n in counts
        ]
        path_errors[name] = np.linalg.norm(results - references, axis=-1)
        if not np.isfinite(path_errors[name]).all():
            raise ValueError(f"Some paths of the scheme '{name}' are not finite. Use more steps.")
    average = "RMS" if norm == "rms" else "Mean absolute"
    if consecutive:
        measure = f"{average} change from half the steps over {paths:,} paths"
    else:
        measure = f"{average} error over {paths:,} paths, against plain Euler with {finest:,} steps"
    return _summarise(np.array(counts), path_errors, 2 if norm == "rms" else 1, measure, rng)


def _check_options(counts: list[int], norm: str, reference: str) -> None:
    """Raise a ``ValueError`` if an option, or the sorted numbers of steps, cannot be used."""
    if norm not in ("rms", "mean") or reference not in ("fine", "consecutive"):
        raise ValueError(
            f'norm must be "rms" or "mean", and reference "fine" or "consecutive"; got {norm!r} '
            f"and {reference!r}."
        )
    if (
        len(counts) < 2
        or any(counts[-1] % count != 0 for count in counts)
        or (reference == "consecutive" and any(count % 2 != 0 for count in counts))
    ):
        raise ValueError(
            f"steps must hold at least two numbers that divide the largest, and are even for "
            f"consecutive errors; got {counts}. Use powers of 2."
        )


def _schemes(
    treatments: Sequence[Treatment], kappas: Sequence[float]
) -> dict[str, tuple[Treatment | None, float | None]]:
    """Return the treatment and the kappa of each scheme, keyed by the scheme's name."""
    schemes: dict[str, tuple[Treatment | None, float | None]] = {PLAIN: (None, None)}
    for treatment in treatments:
        name = RAMP if treatment in ("transform", "auto") else treatment
        schemes[name] = treatment, None
    for kappa in map(check_kappa, np.atleast_1d(kappas).tolist()):
        assert kappa is not None
        schemes[f"κ = 1/{1 / kappa:g}"] = "transform", kappa
    return schemes


def _summarise(
    steps: np.ndarray,
    path_errors: dict[str, np.ndarray],
    power: int,
    measure: str,
    rng: np.random.Generator,
) -> Study:
    """Average the errors over the paths, fit the orders, and bootstrap the intervals of both.

    ``path_errors`` holds an array (len(steps), paths) for each scheme. The average is the
    ``power``-th root of the mean of the ``power``-th powers.
    """
    study = Study(steps, {}, {}, {}, {}, measure)
    for name, scheme_errors in path_errors.items():
        values = scheme_errors**power
        paths = scheme_errors.shape[1]
        # The first entry uses the paths as they are, and the others are bootstrap resamples.
        means = [values.mean(1)]
        means += [values[:, rng.integers(paths, size=paths)].mean(1) for _ in range(_RESAMPLES)]
        errors = np.array(means) ** (1 / power)  # (1 + resamples, len(steps))
        orders = np.polyfit(-np.log(steps), np.log(np.maximum(errors, 1e-300)).T, 1)[0]
        study.errors[name], study.orders[name] = errors[0], float(orders[0])
        study.bands[name] = np.percentile(errors[1:], [2.5, 97.5], axis=0)
        study.order_bands[name] = tuple(np.percentile(orders[1:], [2.5, 97.5]).tolist())
    return study
