"""``torch.compile`` with a cache of its own for each kind of model."""

from __future__ import annotations

import contextlib
import functools
import types
from collections.abc import Callable, Iterator
from typing import Any

import torch


def compiled(function: Callable[..., Any], sde: Any) -> Callable[..., Any]:
    kind: Any = type(sde)
    return _compiled(function, kind)


@functools.lru_cache(maxsize=64)
def _compiled(function: Any, kind: Any) -> Callable[..., Any]:
    # Torch keeps a few graphs for each code object and then stops compiling, so models must not
    # share one.
    code = function.__code__.replace(co_name=f"{function.__name__}_{kind.__name__}")
    return torch.compile(types.FunctionType(code, function.__globals__), dynamic=False)


@contextlib.contextmanager
def compiler_settings(enabled: bool) -> Iterator[None]:
    """Allow a graph for each dtype, batch size and gradient mode, and a repeated backward pass."""
    if not enabled:
        yield
        return
    import torch._dynamo.config as dynamo
    import torch._functorch.config as functorch

    donation = {"donated_buffer": False} if hasattr(functorch, "donated_buffer") else {}
    with dynamo.patch(cache_size_limit=64), functorch.patch(donation):
        yield
