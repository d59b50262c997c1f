"""Helpers for working with ``torch.compile``.

The package meets ``torch.compile`` in three ways. With ``compile=True`` it may compile the
coefficients of an SDE itself (:func:`compiled` and :func:`compiler_settings`). The user may call a
solver from compiled code (:func:`outside_torch_compile`). And the user's model may contain compiled
parts, whose operations have to be visible while jumps are looked for (:func:`uncompiled`).
"""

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
    """Return ``function`` compiled, with a separate cache of graphs for each class of model."""
    model_class: Any = type(sde)
    return _compiled(function, model_class)


@functools.lru_cache(maxsize=64)
def _compiled(function: Any, model_class: Any) -> Callable[..., Any]:
    # Torch caches a limited number of graphs for each code object and then stops compiling. So each
    # model class gets its own copy of the function's code.
    code = function.__code__.replace(co_name=f"{function.__name__}_{model_class.__name__}")
    return torch.compile(types.FunctionType(code, function.__globals__), dynamic=False)


def outside_torch_compile(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate a function so that it runs eagerly even when its caller is compiled.

    The solvers need this because the search for jumps cannot be captured in a graph. Applying
    ``torch.compiler.disable`` directly would import the compiler, which is slow, so it is applied
    only if something else has already imported the compiler.
    """

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        may_be_compiling = "torch._dynamo" in sys.modules
        return (torch.compiler.disable(function) if may_be_compiling else function)(*args, **kwargs)

    return call


@contextlib.contextmanager
def compiler_settings(enabled: bool) -> Iterator[None]:
    """If ``enabled``, configure the compiler for a solve while the context is active.

    The cache is made large enough to hold a graph for each dtype, batch size and gradient mode.
    Buffer donation is turned off, so that the backward pass can be run more than once.
    """
    if not enabled:
        yield
        return
    import torch._dynamo.config as dynamo
    import torch._functorch.config as functorch

    donation = {"donated_buffer": False} if hasattr(functorch, "donated_buffer") else {}
    with dynamo.patch(cache_size_limit=64), functorch.patch(donation):
        yield


# The state of `uncompiled`: the active setting, and the number of open contexts in all threads.
_eager = contextlib.ExitStack()
_eager_calls = 0
_eager_lock = threading.Lock()


@contextlib.contextmanager
def uncompiled() -> Iterator[None]:
    """Make all compiled functions run eagerly while the context is active.

    If a model contains compiled parts, their operations would otherwise be hidden, and torch would
    try to compile the code that records them. The setting is shared by all threads, so the first
    context to open sets it and the last context to close restores it.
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


# Versions of torch before 2.6 have no `set_stance`. There, `uncompiled` has no effect.
_set_stance = getattr(torch.compiler, "set_stance", contextlib.nullcontext)
