"""Keeping a jump sharp in the output between two steps."""

from __future__ import annotations

from dataclasses import dataclass

from ..._arrays import detach, namespace
from ..._types import Array, Real, Time
from .step import Effect, Memory, Moment, Step


@dataclass(frozen=True)
class JumpTime(Effect):
    """Within a step in which a path jumps, it shows its earlier state until the jump, and then its
    later one. A straight line would give a mode that lies between two modes."""

    def start(self, t: Time, x: Array) -> Memory:
        return {"jump_time": namespace(x).zeros_like(x[:, :1])}

    def act(self, step: Step) -> None:
        step.memory["jump_time"] = (namespace(step.z).zeros_like(step.z[:, 0]) + step.jump_time)[
            :, None
        ]

    def share_of_move(self, moment: Moment, share: Real, memory: Memory) -> Real:
        time = memory["jump_time"]
        xp, zero = namespace(time), 0 * detach(time)
        return xp.where(time < 0, share, xp.where(moment.way * moment.h < time, zero, 1 + zero))
