"""The summary of what the recorded calls of a torch drift did.

Each call is recorded as a graph of its torch operations. The module ``reading`` fills in a
``DriftRecord`` from the graphs, and the later stages of finding jumps consult that record.

The record's main content is its *sites*: the comparisons, signs and similar operations in the
drift's code that depend on the state. A site has one *switch* for each entry of its result, and
each switch has a *switching function* of the state, at whose zeros the drift may jump.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from torch import Tensor

from .operations import Key


@dataclass(frozen=True)
class Site:
    """One switching operation of the drift that depends on the state and can change the result.

    Attributes:
        key: Identifies the operation from one call to the next.
        t: A time at which the drift performs the operation.
        place: The operation and its source line, for messages.
        count: The number of its switches divided by the number of batch rows.
        guard: Whether it looks like a guard against a singularity, as ``r > 1e-9`` does.
        jumps: Whether the drift uses a discontinuous result of the operation.
        bends: Whether a result that has only a kink, like that of ``abs``, is used in a way that
            can cause a jump: it is differentiated, divided by or compared.
        differentiated: Whether the drift itself takes a derivative through the operation.
        in_drift: Whether the result enters the drift's value, and does not only decide a branch.
        branch: How the result decides a Python branch: "direct" as in ``if y > b``, "verdict" if a
            whole mask is reduced to one truth value as in ``if (y > b).any()``, or "" if it decides
            none.
        answers: For each earlier Python branch, the truth value that its condition must have for a
            call to reach this site.
    """

    key: Key
    t: float
    place: str
    count: float
    guard: bool
    jumps: bool
    bends: bool
    differentiated: bool
    in_drift: bool = True
    branch: Literal["", "direct", "verdict"] = ""
    answers: Mapping[Key, bool] = field(default_factory=dict)


@dataclass
class Switches:
    """Facts about the drift's switching operations as a whole.

    Attributes:
        seen: The keys of all recorded switching operations, including those that are not sites.
        repeaters: The operations whose input comes only from the results of other switches, such as
            the ``>`` in ``sign(y) > 0``. Each maps to the keys of those other switches.
        constant: Whether the switches only add constants to the drift.
        checkpointed: Whether a switch runs inside ``torch.utils.checkpoint``.
        mapped: Whether the drift uses ``torch.func``, so that a switch may run inside vmap.
    """

    seen: set[Key] = field(default_factory=set)
    repeaters: dict[Key, frozenset[Key]] = field(default_factory=dict)
    constant: bool = True
    checkpointed: bool = False
    mapped: bool = False


@dataclass
class HiddenParts:
    """The ways in which the drift might jump elsewhere than at a recorded site.

    Attributes:
        opaque: Whether the state entered code whose switches cannot be recorded, such as NumPy.
        doubtful: Whether the state entered an operation that can hide a jump but seldom does, such
            as a division by a square root.
        python_saw_state: Whether a function of the state was converted to a Python or NumPy value,
            as by ``item()`` or ``if``. Other states may then run other code.
        python_saw_trained: Whether the value of a tensor that requires a gradient was so converted.
    """

    opaque: bool = False
    doubtful: bool = False
    python_saw_state: bool = False
    python_saw_trained: bool = False

    @property
    def may_jump(self) -> bool:
        return self.opaque or self.doubtful


@dataclass
class TimeUse:
    """How the model depends on the time.

    Attributes:
        read: Whether the model uses the time at all.
        branches: Whether a function of the time was converted to a Python or NumPy value, so that
            other times may run other code.
        switches: Whether ``branches`` is true, or a switching operation was applied to the time.
        trained: The state-independent switches that may depend on the time and depend on a tensor
            that requires a gradient, as ``t > self.onset`` does.
    """

    read: bool = False
    branches: bool = False
    switches: bool = False
    trained: dict[Key, Site] = field(default_factory=dict)


@dataclass
class NoiseUse:
    """How the diffusion coefficient σ depends on the state and the time.

    Attributes:
        varies: Whether σ depends on the state or the time.
        switches: Whether σ contains a discontinuous operation on the state, such as a comparison.
        may_jump: Whether σ could jump, at a switch or in code that cannot be recorded.
        bends: Whether σ contains any switching operation on the state, even a mere kink like
            ``abs``.
    """

    varies: bool = False
    switches: bool = False
    may_jump: bool = False
    bends: bool = False


@dataclass
class CallSize:
    """The cost of the largest recorded call.

    Attributes:
        operations: The number of torch operations.
        values: The number of tensor entries written per batch row.
    """

    operations: int = 0
    values: float = 0.0


@dataclass
class DriftRecord:
    """Everything that the recorded calls showed about a model.

    Attributes:
        outside: The tensors that the calls used but did not create, such as parameters, by id.
        ways: One entry for each route through the drift's Python branches on the state, with the
            truth value of each branch on that route.
        way_times: The time at which each route was recorded.
    """

    sites: dict[Key, Site] = field(default_factory=dict)
    switches: Switches = field(default_factory=Switches)
    hidden: HiddenParts = field(default_factory=HiddenParts)
    time: TimeUse = field(default_factory=TimeUse)
    noise: NoiseUse = field(default_factory=NoiseUse)
    size: CallSize = field(default_factory=CallSize)
    outside: dict[int, Tensor] = field(default_factory=dict)
    ways: list[Mapping[Key, bool]] = field(default_factory=list)
    way_times: list[float] = field(default_factory=list)

    @property
    def is_continuous(self) -> bool:
        """Whether the recorded operations rule out any jump in the state, of the drift or of σ."""
        return not (self.sites or self.hidden.may_jump or self.noise.may_jump)

    @property
    def branches(self) -> bool:
        """Whether one call may run other code than another."""
        return self.hidden.python_saw_state or self.time.branches

    @property
    def has_constant_jumps(self) -> bool:
        """Whether the recorded operations show that the size of each jump is constant."""
        return self.switches.constant and not (self.hidden.may_jump or self.branches)

    def general_answers(self) -> dict[Key, bool]:
        """Return the truth value that leads to sites, for each branch where only one value does.

        In a branch such as ``if mask.any()``, the side with the sites is taken to be the general
        code, and the other side to be a shortcut for a special case.
        """
        leading_to_sites = {
            pair for site in self.sites.values() if site.in_drift for pair in site.answers.items()
        }
        return {
            key: answer
            for key, answer in leading_to_sites
            if (key, not answer) not in leading_to_sites
        }
