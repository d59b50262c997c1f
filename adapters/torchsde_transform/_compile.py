"""``torch.compile``: with a cache of its own for each kind of model, or turned off for a while."""

from __future__ import annotations

import contextlib
import functools
import sys
import threading
import types
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import torch

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def compiled(function: Callable[..., Any], sde: object) -> Callable[..., Any]:
    kind: Any = type(sde)
    return _compiled(function, kind)


@functools.lru_cache(maxsize=64)
def _compiled(function: Any, kind: Any) -> Callable[..., Any]:
    # Torch keeps a few graphs for each code object and then stops compiling, so models must not
    # share one.
    code = function.__code__.replace(co_name=f"{function.__name__}_{kind.__name__}")
    return torch.compile(types.FunctionType(code, function.__globals__), dynamic=False)


def outside_torch_compile(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Have ``torch.compile`` of the caller's code leave this function out, since examining a model
    cannot be captured in a graph. Torch's own decorator would import the compiler, which is slow.
    """

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        may_be_compiling = "torch._dynamo" in sys.modules
        return (torch.compiler.disable(function) if may_be_compiling else function)(*args, **kwargs)

    return call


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


_eager, _eager_lock, _eager_calls = contextlib.ExitStack(), threading.Lock(), 0


@contextlib.contextmanager
def uncompiled() -> Iterator[None]:
    """A model that compiles parts of itself must show its operations, not try to compile ours.

    Torch has one such setting for all threads, so the first call sets it and the last restores it.
    """
    global _eager_calls
    with _eager_lock:
        if not _eager_calls and "torch._dynamo" in sys.modules:
            _eager.enter_context(_set_stance("force_eager"))
        _eager_calls += 1
    try:
        yield
    finally:
        with _eager_lock:
            _eager_calls -= 1
            if not _eager_calls:
                _eager.close()


_set_stance = getattr(torch.compiler, "set_stance", contextlib.nullcontext)  # since torch 2.6
