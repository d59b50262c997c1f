"""The base class for intercepting the torch operations of one call of a drift.

Recording a drift, testing it and smoothing it all need to recognise the same *switch* (a
comparison, sign or similar operation) in different calls. ``KeyedMode`` gives each switch a ``Key``
for that purpose, and can also force the drift's Python branches to go a given way.
"""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Mapping
from types import FrameType
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._model.graph import Arguments, Function, Keywords
from .forms import composite
from .operations import VERDICTS, Key, operation

_INTERCEPTING_MODULES = tuple(
    f"torchsde_transform.{module}"
    for module in ("_model.graph", "_model.state", "_switches.", "_smooth.")
)
"""The prefixes of this package's modules that can lie on the call stack between a model's code and
a mode. All their frames are skipped, so the depth of calls within them does not affect a key."""


class KeyedMode(TorchFunctionMode):
    """A torch function mode for one call of a drift. Subclasses override :meth:`perform`.

    A switch is identified by the instruction in the model's code that runs it, which is read from
    the call stack. Numbering the operations in order would fail, because a Python branch can skip
    some.

    Args:
        forced: Maps the key of a Python branch to the truth value that replaces its condition.

    Attributes:
        branch: The key of the Python branch whose condition the current operation evaluates, or
            None if the operation is anything else.
        line: The source line of the operation for which :meth:`key` was last called.
    """

    def __init__(self, forced: Mapping[Key, bool] | None = None) -> None:
        super().__init__()
        # How often each instruction has run since the last call such as `mask.any()`; see `Key`.
        self._repeats: Counter[tuple[str, str, int, int]] = Counter()
        self._mask_reductions = 0
        self.forced = forced or {}
        self.line = 0
        self.branch: Key | None = None

    def __torch_function__(
        self, func: Function, types: object, args: Arguments = (), kwargs: Keywords | None = None
    ) -> Any:
        kwargs = kwargs or {}
        name, writes = operation(func, args, kwargs)
        if expanded := composite(name, args, kwargs):
            # Run the operation as its elementary steps, with this mode active to intercept them.
            with self:
                return expanded(*args, **kwargs)
        if name in VERDICTS and args and getattr(args[0], "dtype", None) is torch.bool:
            self._mask_reductions += 1
            self._repeats.clear()
        is_models_branch = func is Tensor.__bool__ and not _is_called_by_torch()
        self.branch = self.key("branch") if is_models_branch else None
        result = self.perform(name, writes, func, args, kwargs)
        return result if self.branch is None else self.forced.get(self.branch, result)

    def perform(
        self, name: str, writes: bool, func: Function, args: Arguments, kwargs: Keywords
    ) -> Any:
        """Run the operation ``name`` and return its result.

        ``writes`` says whether the operation modifies its first argument in place.
        """
        return func(*args, **kwargs)

    def key(self, name: str) -> Key:
        """Return the key of the current operation. Call this at most once per operation, because
        each call counts as one more run of the model's instruction."""
        frame = _caller((*_INTERCEPTING_MODULES, "torch."))
        instruction = name, frame.f_code.co_filename, frame.f_code.co_firstlineno, frame.f_lasti
        self._repeats[instruction] += 1
        self.line = frame.f_lineno
        return Key(*instruction, self._repeats[instruction], self._mask_reductions)


def _is_called_by_torch() -> bool:
    """Return whether the current operation comes from torch's Python code, and not the model's."""
    return _caller(_INTERCEPTING_MODULES) is not _caller((*_INTERCEPTING_MODULES, "torch."))


def _caller(skipped: tuple[str, ...]) -> FrameType:
    """Return the innermost frame whose module name starts with none of the ``skipped`` prefixes."""
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(skipped):
        frame = frame.f_back
    return frame
