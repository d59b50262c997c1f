"""Running tasks: on this machine's threads, or on any executor."""

from __future__ import annotations

import concurrent.futures as futures
import contextlib
import functools
import itertools
import math
import os
import pickle
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol, TypeAlias, TypeVar, cast

import numpy as np

from .._arrays import beside, copy, to_numpy
from .._kernel.frame import LANES
from .._kernel.steps import Saves, Steps
from .._types import Array
from .backends import Backend, Reversible
from .programs import ACTIVE

_SLICE = 2e7
"""Nanoseconds of work between two looks at Ctrl-C."""
_CHUNK = 1.5e8
"""Nanoseconds of work in a chunk of paths, if memory allows."""

_WORTH_SHARING = 3e6
"""The nanoseconds of work that repay starting threads."""

_local = threading.local()
Task = TypeVar("Task")
Result = TypeVar("Result")


class Client(Protocol):
    """Dask's."""

    def get_executor(self, **options: bool) -> futures.Executor: ...


ExecutorArgument: TypeAlias = futures.Executor | Client | None


def chunk_size(backend: Backend, steps: float, columns: int) -> int:
    """The paths solved at once. It does not depend on the machine, so neither do sums over them."""
    least = max(1, min(backend.least_paths, 2**26 // columns))
    size = np.clip(
        _CHUNK / backend.cost / steps // LANES * LANES, least, max(least, 2**19 // columns)
    )
    return int(min(size, backend.most_paths))


def integrate_steps(
    backend: Backend, state: Array, steps: Steps, drops_finished: bool = False
) -> Array:
    """Take ``steps``. With ``drops_finished``, paths leave the work as they end."""
    paths, n, last = steps.paths, steps.numbers.start, steps.numbers.stop
    whole, alive = state, np.arange(len(paths))
    while n < last and len(alive):
        _end_if_cancelled()
        count = max(4, int(_SLICE / backend.cost / max(len(alive), 8)) // 4 * 4)
        part = steps.between(n, min(n + (min(count, 128) if drops_finished else count), last))
        state, n = backend.advance(state, part._replace(paths=paths[alive])), part.numbers.stop
        if not drops_finished or n == last:
            continue
        active = to_numpy(state[ACTIVE]) > 0
        if not active.any() or (active.mean() < 0.8 and backend.drops_finished):
            if steps.saves is not None:  # the paths that leave get all their later saves now
                rest = steps.between(n, last)._replace(paths=paths[alive[~active]])
                backend.advance(state[:, beside(~active, state)], rest._replace(numbers=range(0)))
            whole[:, beside(alive, whole)] = state
            state, alive = state[:, beside(active, state)], alive[active]
    if len(alive) == len(paths):
        return state
    whole[:, beside(alive, whole)] = state
    return whole


def outputs_at(backend: Backend, position: float, state: Array) -> Array:
    """What is saved of a state at that position, (paths, outputs)."""
    count = state.shape[1]
    saves = Saves(np.array([float(position)]), backend.array(np.empty((1, count, backend.outputs))))
    backend.advance(state, Steps(np.arange(count), range(0), saves=saves))
    return saves.values[0]


def sample_states(
    backend: Backend, state: Array, steps: Steps, count: int
) -> list[tuple[int, np.ndarray]]:
    """The states before about ``count`` evenly spaced ones of the ``steps``, with their numbers."""
    last = steps.numbers.stop
    numbers, samples = range(0, last, -(-last // count)), [(0, to_numpy(state).copy())]
    for first, later in itertools.pairwise(numbers):
        state = integrate_steps(backend, copy(state), steps.between(first, later))
        samples.append((later, to_numpy(state).copy()))
    return samples


def sweep_back(
    backend: Backend, start: Array, steps: Steps, weights: Array, sums: np.ndarray
) -> Array:
    """The gradient by the state at the ``start`` of the ``steps``.

    ``weights`` are those of the last state, and the saved values of the ``steps`` hold the weights
    of the saves. Only one state is kept for each stretch of steps, since the noise can be drawn
    again.
    """
    back, numbers = cast(Reversible, backend), steps.numbers
    stretches = list(itertools.pairwise([*numbers[:: back.stretch], numbers.stop]))
    states, unsaved = [start], steps._replace(saves=None)
    for stretch in stretches[:-1]:
        states.append(integrate_steps(backend, copy(states[-1]), unsaved.between(*stretch)))
    for stretch in reversed(stretches):
        _end_if_cancelled()
        weights = back.advance_back(states.pop(), steps.between(*stretch), weights, sums)
    return weights


def _end_if_cancelled() -> None:
    if getattr(_local, "cancelled", None) and _local.cancelled.is_set():
        raise futures.CancelledError


class Runner:
    """Maps jobs over tasks, and yields the results in order. A job is a picklable callable."""

    def __init__(self, executor: ExecutorArgument) -> None:
        if isinstance(executor, type):
            raise TypeError(
                f"executor must be an instance, got the class {executor.__name__}. Pass "
                f"{executor.__name__}(), best in a with statement."
            )
        if executor is not None and hasattr(executor, "get_executor"):  # a Dask client
            executor = executor.get_executor(pure=False)
        if executor is not None and not hasattr(executor, "submit"):
            raise TypeError(
                "executor must be a concurrent.futures executor or a Dask Client, got "
                f"{executor!r}. For a Dask cluster, pass Client(cluster)."
            )
        self._executor = cast("futures.Executor | None", executor)

    def workers(self, backend: Backend) -> int:
        """How many tasks should be ready at once, at the least."""
        return 8 if self._executor else thread_count() if backend.threaded else 1

    @property
    def shares_memory(self) -> bool:
        """Whether a task can write into this process's arrays."""
        return self._executor is None

    def split(self, backend: Backend, paths: int, steps: float, columns: int) -> list[slice]:
        """The paths of each task. Each worker gets an equal share, if that repays the sharing."""
        size = chunk_size(backend, steps, columns)
        if size >= LANES and (backend.cost * steps * paths > _WORTH_SHARING or self._executor):
            workers = self.workers(backend)
            tasks = math.ceil(paths / size / workers) * workers
            size = math.ceil(paths / tasks / LANES) * LANES
        return [slice(n, min(n + size, paths)) for n in range(0, paths, size)]

    def map(
        self, backend: Backend, calls: Iterable[tuple[Callable[[Task], Result], Task]]
    ) -> Iterator[Result]:
        """``job(task)`` for each pair in ``calls``."""
        if (executor := self._executor) is not None:
            import cloudpickle  # plain pickle, which process pools use, refuses lambdas

            packed: dict[int, bytes] = {}

            def submit(job: object, task: Task) -> futures.Future[Result]:
                packed[id(job)] = packed.get(id(job)) or cloudpickle.dumps(job)
                return executor.submit(_run_packed, packed[id(job)], task)

            yield from _in_order(submit, calls, 256)
        elif self.workers(backend) == 1 or (isinstance(calls, list) and len(calls) == 1):
            yield from (job(task) for job, task in calls)
        else:
            cancelled, threads = threading.Event(), self.workers(backend)
            with futures.ThreadPoolExecutor(threads, "", _adopt, (cancelled,)) as pool:
                try:
                    yield from _in_order(pool.submit, calls, 4 * threads)
                finally:
                    cancelled.set()


def _adopt(cancelled: threading.Event) -> None:
    _local.cancelled = cancelled


def _in_order(
    submit: Callable[..., futures.Future[Result]],
    calls: Iterable[tuple[object, object]],
    window: int,
) -> Iterator[Result]:
    pending: deque[futures.Future[Result]] = deque()
    try:
        for call in calls:
            pending.append(submit(*call))
            if len(pending) >= window:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


def _run_packed(job: bytes, task: object) -> Any:
    return _unpacked(job)(task)


@functools.lru_cache(maxsize=32)
def _unpacked(job: bytes) -> Callable[[object], object]:
    return pickle.loads(job)


def thread_count() -> int:
    """As many as Numba would use, without importing it or starting its pool to ask."""
    if (numba := sys.modules.get("numba")) is not None:
        with contextlib.suppress(ValueError):  # there is no pool yet
            numba.threading_layer()
            return numba.get_num_threads()
    if (setting := os.environ.get("NUMBA_NUM_THREADS", "")).isdigit():
        return max(1, int(setting))
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
