"""Following the operations of one call of a drift."""

from __future__ import annotations

import sys
from collections import Counter
from typing import Any

from torch.overrides import TorchFunctionMode

from .._model.graph import Arguments, Function, Keywords
from .forms import composite
from .operations import Key, operation

_OURS = ("_model.graph", "_model.state", "_switches.", "_smooth.")
_PLUMBING = ("torch.", *(f"torchsde_transform.{module}" for module in _OURS))


class KeyedMode(TorchFunctionMode):
    """A mode for one call of a drift, which knows each switch again in the next call.

    Counting operations would not do, as a Python branch can skip some. So it reads the call stack.
    """

    def __init__(self) -> None:
        super().__init__()
        self._repeats: Counter[tuple[str, str, int, int]] = Counter()
        self.line = 0

    def __torch_function__(
        self, func: Function, types: object, args: Arguments = (), kwargs: Keywords | None = None
    ) -> Any:
        kwargs = kwargs or {}
        name, writes = operation(func, args, kwargs)
        if written_out := composite(name, args, kwargs):
            with self:
                return written_out(*args, **kwargs)
        return self.perform(name, writes, func, args, kwargs)

    def perform(
        self, name: str, writes: bool, func: Function, args: Arguments, kwargs: Keywords
    ) -> Any:
        """The result of the operation ``name``, which ``writes`` into its first argument or not."""
        raise NotImplementedError

    def key(self, name: str) -> Key:
        frame = sys._getframe()
        while frame.f_back and frame.f_globals.get("__name__", "").startswith(_PLUMBING):
            frame = frame.f_back
        site = name, frame.f_code.co_filename, frame.f_code.co_firstlineno, frame.f_lasti
        self._repeats[site] += 1
        self.line = frame.f_lineno
        return Key(*site, self._repeats[site])
