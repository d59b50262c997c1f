"""A transformed model as the ensemble drivers need it, whichever host it came from."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._arrays import is_tensor, to_numpy
from .._declarations import Plane, StopArgument, Threshold, as_list
from .._errors import warn
from .._find.declared import read_jumps
from .._find.spot_check import quick_look
from .._switching import FlatSwitch
from .._treat.choice import TURNED_OFF
from .._treat.scheme import Scheme
from .._treat.treated import Treated, noise_sentence
from .backends import ArrayBackend, Backend
from .barriers import Barrier
from .programs import Program
from .select_backend import select_backend

WRITES_STATE = (
    "The model writes into its argument y, which moves the solution in the host's own solvers but "
    "cannot in an ensemble kernel. If that is to keep it within bounds, drop it and pass "
    "reflect=(low, high), or stop= to end paths there. Clipping a copy of y would remove the wall."
)


@dataclass
class EnsembleModel:
    """Makes schemes, barriers and back ends for one model.

    Attributes:
        symbolic: Makes a part of a program fit for tracing; None if the model is not to be traced.
        cost: Roughly the nanoseconds that the untraced model takes for one step of one path.
        matched_to: Gives the treatment for another step.
    """

    treated: Treated
    symbolic: Callable[[object], object] | None
    cost: float
    matched_to: Callable[[float], Treated]
    _noted: bool = False

    def __post_init__(self) -> None:
        probes = self.treated.probes
        unexamined = probes.model.stratonovich and self.treated.choice is TURNED_OFF
        if unexamined and (seen_at := quick_look(probes.signed_noise, probes)):
            warn(noise_sentence(str(seen_at), "jumps=[] turns that off", probes.model))

    def scheme(self, dt: float, method: str | None) -> Scheme:
        """The scheme matched to ``dt``; by default with Milstein's term where that applies."""
        if method not in (None, "euler", "milstein"):
            raise ValueError(f'method must be "euler" or "milstein", got {method!r}.')
        treated = self.treated
        noise = treated.noise
        applies = noise.channels == 1 or noise.elementwise
        if method == "milstein" and not (applies or noise.constant):
            raise ValueError(
                "Milstein's correction needs a single noise, or one for each coordinate that "
                'depends on that coordinate alone. Use method="euler".'
            )
        milstein = method != "euler" and applies
        matched = treated if dt == treated.probes.dt else self.matched_to(dt)
        return Scheme.of(matched, milstein and not noise.constant)

    def barriers(self, stop: StopArgument) -> tuple[Barrier, ...]:
        probes, barriers = self.treated.probes, []
        for each in [] if stop is None else as_list(stop):
            if isinstance(each, numbers.Real) and probes.starts.shape[1] == 1:
                each = Threshold(float(each))
            if not isinstance(each, (Threshold, Plane)) or getattr(each, "period", None):
                raise TypeError(
                    f"stop must be a Threshold without a period, a Plane, or a list of them; got "
                    f"{each!r}. For an interval, list its two ends."
                )
            declared = read_jumps([each], probes)
            if declared.per_row:
                raise ValueError("stop must lie at the same place for all paths. Give one value.")
            slots = np.argwhere(declared.points.axes)
            switch = declared.points.switch(*slots[0]) if len(slots) else declared.switches[0]
            assert isinstance(switch, FlatSwitch)
            normal = to_numpy(switch.normal)
            oblique = bool(np.count_nonzero(normal) > 1 or abs(normal).max() != 1)
            barriers.append(Barrier(switch, switch.normal / float((normal**2).sum()), oblique))
        return tuple(barriers)

    def trial_states(self, start: np.ndarray, columns: list[slice]) -> np.ndarray:
        """States like ``start`` with other values in the given ``columns``, to check a trace on."""
        probes = self.treated.probes
        trial = np.repeat(start[:, :1], 16, 1)
        for part in columns:
            trial[part, 1:] = probes.scatter(15)[:, 0].T
        return trial

    def backend(
        self,
        program: Program,
        trial: np.ndarray,
        times: tuple[float, int],
        own_times: bool = False,
        moving: bool = False,
    ) -> Backend:
        """``own_times`` says that the paths are at different times, and ``moving`` that the maps or
        barriers depend on time."""
        model = self.treated.probes.model
        by_row = own_times and (moving or not model.autonomous)
        if by_row and model.fixed_rows:
            raise ValueError(
                "adaptive=True gives each path its own time, but this model takes one time for a "
                "whole batch of a fixed size. Use fixed steps."
            )
        cost = 5e4 * (1 + 10 * is_tensor(model.start)) if by_row else self.cost
        direct = ArrayBackend(
            program, model.start[:0], by_row, cost, drops_finished=not model.fixed_rows
        )
        with model.probing():
            backend, reason = select_backend(direct, trial, times, self.symbolic)
        if reason and not self._noted and not self.treated.smoothed:
            self._noted = True
            warn(
                f"A slower path is taken, with the same results. Nothing is compiled, as {reason}."
            )
        return backend
