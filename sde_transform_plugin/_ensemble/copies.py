"""Run a model that is not compiled on private copies of the user's object.

A model may keep state between calls (*memory*) or draw its own random numbers. Copies keep the
paths independent of each other, and leave the user's object unchanged. A *task* is a batch of paths
that one worker solves. Depending on the model, each task or each path gets its own copy.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from .. import _tolerances as tolerances
from .._arrays import namespace, to_numpy
from .._copying import Behaviour
from .._find.behaviour import are_same, far_states, values_of
from .._find.probes import Probes
from .._model import Model, ModelCopy
from .._treat.scheme import Scheme
from .._treat.transform.map import with_model
from .._types import Array, Time
from .programs import Program

_CHECKED_ROWS = 32
"""The number of states at which a used copy is compared with a fresh copy."""
_UNREPEATABLE = (
    "The model returns different values for the same input, and its state or its random numbers "
    "lie where they cannot be copied: in a class, a Python generator, a file or compiled code. So "
    "the paths would not be independent solves. Keep that state in an attribute, a closure or a "
    "global, and draw from NumPy's, Python's or torch's generators; or solve the paths one by one."
)


class MemoryFoundError(Exception):
    """A model that seemed to have no memory returned different values after solving a task."""


@dataclass(frozen=True)
class Copying:
    """Gives each task its copies of the model.

    Attributes:
        probes: The model, and the trial states at which it is tested.
        behaviour: Whether the model has memory, and whether it draws random numbers.
        per_path: Whether each path needs a copy of its own. Otherwise a task's paths share one.
        checking_calls: How often torchsde or sdeint would call the model before the first step.
    """

    probes: Probes
    behaviour: Behaviour
    per_path: bool
    checking_calls: int

    def check_repeatable(self) -> None:
        """Raise unless two copies with the same seed return the same values for the same calls."""
        probes = self.probes
        with probes.model.probing():
            copies = [probes.model.copy((0,)) for _ in range(2)]
            for y in (probes.base, *far_states(probes, 1), probes.base):
                first, second = (values_of(model, probes.times[0], y, probes) for model in copies)
                if not are_same(first, second, probes):
                    raise ValueError(_UNREPEATABLE)

    def begin(
        self, program: Program, starts: Array, paths: np.ndarray, seed: tuple[int, ...]
    ) -> tuple[Program, Callable[[], None]]:
        """Return the program with fresh copies of the model, and a check to call after the task.

        ``program`` steps the paths, and each ``Scheme`` in it gets its own copies.
        ``starts`` holds the initial states, (paths, d), and ``paths`` the numbers of the paths.
        """
        schemes: dict[str, Scheme] = {}
        copies_to_check: list[ModelCopy] = []
        last_call: list[Any] = []
        owners = paths.tolist() if self.per_path else paths[:1].tolist()
        for number, field in enumerate(fields(program)):  # type: ignore[arg-type]
            scheme = getattr(program, field.name)
            if not isinstance(scheme, Scheme):
                continue
            seeds = [(*seed, number, path) if self.behaviour.draws else () for path in owners]
            copies = [scheme.model.copy(copy_seed) for copy_seed in seeds]
            model = _on_copies(scheme.model, copies, self.per_path, last_call)
            if self.behaviour.remembers:
                # Make the calls with which torchsde or sdeint checks a model before a solve, so
                # that the copies start with the same memory as they would there.
                for _ in range(self.checking_calls):
                    model.coefficients(self.probes.times[0], starts)
            else:
                copies_to_check += copies[:1]
            schemes[field.name] = with_model(scheme, model)

        def check() -> None:
            self._check_unchanged(copies_to_check, *last_call)

        return replace(program, **schemes), check  # type: ignore[type-var]

    def _check_unchanged(
        self, copies: list[ModelCopy], t: Time = 0.0, x: Array | None = None
    ) -> None:
        """Raise :class:`MemoryFoundError` if a used copy returns other values than a fresh copy.

        The two are compared at the start state, and at the arguments (t, x) of the task's last
        call. The fresh copy gets the rows of x in reverse order if the model allows it, which
        exposes a dependence on earlier rows.
        """
        if x is None or self.behaviour.draws:
            return
        probes = self.probes
        if probes.model.fixed_rows:
            y, order = to_numpy(x), slice(None)
        else:
            y, order = to_numpy(x[:_CHECKED_ROWS]), slice(None, None, -1)
        for used in copies:
            with probes.model.probing():
                fresh = probes.model.copy()
                at_start = (
                    values_of(used, probes.times[0], probes.base, probes),
                    values_of(fresh, probes.times[0], probes.base, probes),
                )
                at_last_call = (
                    values_of(used, float(t), y, probes),
                    values_of(fresh, float(t), y[order].copy(), probes)[order],
                )
            if used.copier.has_drawn():
                continue
            for used_values, fresh_values in (at_start, at_last_call):
                slack = tolerances.TRACE * np.nan_to_num(abs(used_values)).max(0)
                if (abs(used_values - fresh_values) > slack).any():
                    raise MemoryFoundError


def _on_copies(
    model: Model, copies: list[ModelCopy], per_path: bool, last_call: list[Any]
) -> Model:
    """Return a model that forwards its calls to the ``copies``, one per row if ``per_path``.

    Each call of its ``coefficients`` stores the arguments (t, x) in the list ``last_call``.
    """

    def by_row(functions: list[Callable[[Time, Array], Any]]) -> Callable[[Time, Array], Any]:
        def call(t: Time, x: Array) -> Any:
            rows = [functions[n % len(functions)](t, x[n : n + 1]) for n in range(len(x))]
            join = namespace(x).concatenate
            if isinstance(rows[0], (tuple, list)):
                return tuple(map(join, zip(*rows, strict=True)))
            return join(rows)

        return call if per_path else functions[0]

    copied_coefficients = by_row([model_copy.coefficients for model_copy in copies])

    def coefficients(t: Time, x: Array) -> Any:
        last_call[:] = t, x
        return copied_coefficients(t, x)

    return replace(
        model,
        coefficients=coefficients,
        drift=by_row([model_copy.drift for model_copy in copies]),
        diffusion=by_row([model_copy.diffusion for model_copy in copies]),
    ).within(model.walls)
