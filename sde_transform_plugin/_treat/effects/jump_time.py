"""Keeps an event's jump sharp when the output is interpolated between two steps.

Output times between steps normally get a linear interpolation. If an event changed the state in
that step, this would give states that the path never had, such as 0.4 for a coordinate that is
either 0 or 1. ``step.Effect`` documents the methods of an effect.
"""

from __future__ import annotations

from dataclasses import dataclass

from ..._arrays import detach, namespace
from ..._types import Array, Real, Time
from .step import Effect, Memory, Moment, Step


@dataclass(frozen=True)
class JumpTime(Effect):
    """Replaces the interpolation in a step that has an event.

    Output times before the event get the step's starting state, and the others get its final state.

    The memory "jump_time" (paths, 1) is the time of the last event, measured from the start of the
    latest step. It is −1 if the path had no event in that step.
    """

    def start(self, t: Time, x: Array) -> Memory:
        return {"jump_time": namespace(x).zeros_like(x[:, :1])}

    def act(self, step: Step) -> None:
        # Adding to zeros gives one value for each path, even if jump_time is a single number.
        zeros = namespace(step.z).zeros_like(step.z[:, 0])
        step.memory["jump_time"] = (zeros + step.jump_time)[:, None]

    def share_of_move(self, moment: Moment, share: Real, memory: Memory) -> Real:
        time = memory["jump_time"]
        xp = namespace(time)
        zero = 0 * detach(time)
        time_into_step = moment.way * moment.h
        before_event = time_into_step < time
        return xp.where(time < 0, share, xp.where(before_event, zero, 1 + zero))
