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
from .._kernel import compiler
from .._kernel.elementary import AS_COMPILED
from .._kernel.kernel import Kernel
from .._switching import FlatSwitch
from .._trace.tape import IN_NUMPY
from .._treat.choice import TURNED_OFF
from .._treat.scheme import Scheme
from .._treat.treated import Treated, noise_sentence
from .._types import Array
from .backends import ArrayBackend, Backend
from .barriers import Barrier
from .programs import Program
from .tracing import Host, Traced, Trial, trace

WRITES_STATE = (
    "The model writes into its argument y, which moves the solution in the host's own solvers but "
    "cannot in an ensemble kernel. If that is to keep it within bounds, drop it and pass "
    "reflect=(low, high), or stop= to end paths there. Clipping a copy of y would remove the wall."
)

MOST_INSTRUCTIONS = 200_000
"""Past this, compiling would take more than some ten seconds."""
# In nanoseconds: compiling, and each instruction of it; a call of NumPy, and each value in it.
_COMPILING, _INSTRUCTION, _CALL, _VALUE = 2e7, 5e4, 1.5e3, 1.0
_NOISE_CALLS, _STEP_CALLS = 60, 10


@dataclass
class EnsembleModel:
    """Makes schemes, barriers and back ends for one model.

    Attributes:
        cost: Roughly the nanoseconds that the untraced model takes for one step of one path.
        matched_to: Gives the treatment for another step.
    """

    treated: Treated
    host: Host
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
        matched = treated if dt == treated.probes.dt else self.matched_to(dt)
        if method == "euler":
            return Scheme.of(matched)
        noise = treated.noise
        applies = noise.channels == 1 or noise.elementwise
        if method == "milstein" and not (applies or noise.constant):
            raise ValueError(
                "Milstein's correction needs a single noise, or one for each coordinate that "
                'depends on that coordinate alone. Use method="euler".'
            )
        return Scheme.of(matched, applies and not noise.constant)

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

    def trial(self, start: np.ndarray, columns: list[slice], end: float, steps: int) -> Trial:
        """States like ``start`` with other values in the given ``columns``, to check a trace on."""
        probes = self.treated.probes

        def states() -> list[np.ndarray]:
            fixed = probes.model.fixed_rows
            both = np.stack([start if fixed else np.repeat(start[:, :1], 8, 1)] * 2)
            for part in columns:
                if fixed:
                    both[1, part] = probes.scatter(1)[0].T
                else:
                    both[:, part, 1:] = probes.scatter(14).reshape(2, 7, -1).swapaxes(1, 2)
            return list(both)

        return Trial(states, end, steps)

    def backend(
        self,
        program: Program,
        trial: Trial,
        paths: int | None = None,
        own_times: bool = False,
        moving: bool = False,
    ) -> tuple[Backend, Array]:
        """The fastest back end for so many ``paths``, or for a great many; and its trained values.

        ``own_times`` says that the paths are at different times, and ``moving`` that the maps or
        barriers depend on time.
        """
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
        if not self.host.traces:
            return self.host.untraced(direct, trial)
        traced, found = trace(direct, self.host, trial)
        if reason := traced.refusal or _why_not_compiled(traced):
            if not (self._noted or self.treated.smoothed or model.fixed_rows):
                self._noted = True
                warn(
                    f"A slower path is taken, with the same results. Nothing is compiled, as "
                    f"{reason}."
                )
            if traced.refusal or (is_tensor(direct.template) and not by_row):
                return self.host.untraced(direct, trial)
        compiled, trained = traced.at(found)
        if reason:
            return compiled.in_numpy(IN_NUMPY), trained
        if paths is None or own_times or self.host.differentiates:
            return compiled, trained
        small = not _repays_compiling(traced, compiled.stepping, paths, trial.steps)
        return compiled.in_numpy(AS_COMPILED) if small else compiled, trained


def _why_not_compiled(traced: Traced) -> str:
    assert traced.backend is not None
    if (size := traced.backend.stepping.size) > MOST_INSTRUCTIONS:
        return (
            f"a step takes {size:,} instructions, and only {MOST_INSTRUCTIONS:,} compile in good "
            "time. Write its sums as matrix products, or expect this speed"
        )
    if not compiler.is_available():
        return 'llvmlite is missing or old. Install sde-transform-plugin with its "numba" extra'
    return ""


def _repays_compiling(traced: Traced, kernel: Kernel, paths: int, steps: int) -> bool:
    """Whether this job, with the program's earlier ones, would take NumPy longer than that.

    Both give the very same numbers, so the choice cannot be seen in a result.
    """
    calls = len(kernel.tape.operations) + _STEP_CALLS
    values = 30 * kernel.cost + _NOISE_CALLS * (kernel.channels + kernel.waits)
    traced.uncompiled += steps * (calls * _CALL + values * paths * _VALUE)
    return traced.uncompiled > _COMPILING + _INSTRUCTION * kernel.size
