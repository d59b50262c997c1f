"""Run the steps of an ensemble, on this machine's threads or on a user's executor.

The paths are split into batches called *tasks*, and :class:`Runner` distributes those. The
functions here take one task's steps on a back end, forwards or backwards, in slices short enough
for Ctrl-C to work. States are arrays (columns, paths), where a *column* is one variable that a path
carries.
"""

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

from .._arrays import copy, to_device_of, to_numpy
from .._kernel.frame import LANES
from .._kernel.steps import Saves, Steps
from .._types import Array
from .backends import Backend, Reversible
from .programs import ACTIVE

_SLICE = 2e7
"""The time between two checks for cancellation, such as Ctrl-C, in nanoseconds."""
_CHUNK_NANOSECONDS = 1.5e8
"""The intended time for solving a *chunk*, the largest batch of paths that is solved at once."""

_MIN_NANOSECONDS_FOR_THREADS = 3e6
"""Work is divided evenly among threads only above this amount, since starting threads takes
time."""

_local = threading.local()
Task = TypeVar("Task")
Result = TypeVar("Result")


class Client(Protocol):
    """The part of Dask's ``Client`` that is used."""

    def get_executor(self, **options: bool) -> futures.Executor: ...


ExecutorArgument: TypeAlias = futures.Executor | Client | None


def chunk_size(backend: Backend, steps: float, columns: int) -> int:
    """Return how many paths to solve at once.

    The number does not depend on the machine, so sums over chunks round alike everywhere.
    """
    # The powers of 2 limit the number of values in a chunk's state, to bound the memory.
    minimum = max(1, min(backend.least_paths, 2**26 // columns))
    size = np.clip(
        _CHUNK_NANOSECONDS / backend.cost / steps // LANES * LANES,
        minimum,
        max(minimum, 2**19 // columns),
    )
    return int(min(size, backend.most_paths))


def integrate_steps(
    backend: Backend, state: Array, steps: Steps, drops_finished: bool = False
) -> Array:
    """Take the ``steps``, and return the final state. The argument ``state`` may be overwritten.

    With ``drops_finished``, the solve stops once all paths have ended. If the back end allows it,
    paths that have ended are also removed from the batch along the way.
    """
    paths = steps.paths
    n, last = steps.numbers.start, steps.numbers.stop
    # ``state`` holds only the paths with the indices ``alive``. ``all_states`` holds every path.
    all_states = state
    alive = np.arange(len(paths))
    while n < last and len(alive):
        _raise_if_cancelled()
        count = max(4, int(_SLICE / backend.cost / max(len(alive), 8)) // 4 * 4)
        if drops_finished:
            count = min(count, 128)
        part = steps.between(n, min(n + count, last))
        state = backend.advance(state, part._replace(paths=paths[alive]))
        n = part.numbers.stop
        if not drops_finished or n == last:
            continue
        active = to_numpy(state[ACTIVE]) > 0
        if not active.any() or (active.mean() < 0.8 and backend.drops_finished):
            if steps.saves is not None:  # write all later outputs of the finished paths now
                rest = steps.between(n, last)._replace(paths=paths[alive[~active]])
                backend.advance(
                    state[:, to_device_of(~active, state)], rest._replace(numbers=range(0))
                )
            all_states[:, to_device_of(alive, all_states)] = state
            state, alive = state[:, to_device_of(active, state)], alive[active]
    if len(alive) == len(paths):
        return state
    all_states[:, to_device_of(alive, all_states)] = state
    return all_states


def outputs_at(backend: Backend, position: float, state: Array) -> Array:
    """Return the outputs (paths, outputs) of a state at ``position``, a time counted in steps."""
    count = state.shape[1]
    saves = Saves(np.array([float(position)]), backend.array(np.empty((1, count, backend.outputs))))
    backend.advance(state, Steps(np.arange(count), range(0), saves=saves))
    return saves.values[0]


def sample_states(
    backend: Backend, state: Array, steps: Steps, count: int
) -> list[tuple[int, np.ndarray]]:
    """Solve, and return the states before about ``count`` evenly spaced steps.

    Each entry of the result is a step's number and the state before that step.
    """
    last = steps.numbers.stop
    numbers = range(0, last, -(-last // count))
    samples = [(0, to_numpy(state).copy())]
    for first, later in itertools.pairwise(numbers):
        state = integrate_steps(backend, copy(state), steps.between(first, later))
        samples.append((later, to_numpy(state).copy()))
    return samples


def sweep_back(
    backend: Backend, start: Array, steps: Steps, weights: Array, sums: np.ndarray
) -> Array:
    """Backpropagate through the ``steps``, and return the gradient with respect to ``start``.

    ``weights`` is the gradient with respect to the final state, and ``steps.saves`` holds the
    gradients with respect to the saved outputs. The parameters' gradients are added to ``sums``.

    To save memory, only one checkpoint is kept for each stretch of steps. The stretch is solved
    again from there, with the same noise.
    """
    reversible = cast(Reversible, backend)
    numbers = steps.numbers
    stretches = list(itertools.pairwise([*numbers[:: reversible.stretch], numbers.stop]))
    checkpoints = [start]
    unsaved = steps._replace(saves=None)
    for stretch in stretches[:-1]:
        checkpoints.append(
            integrate_steps(backend, copy(checkpoints[-1]), unsaved.between(*stretch))
        )
    for stretch in reversed(stretches):
        _raise_if_cancelled()
        weights = reversible.advance_back(checkpoints.pop(), steps.between(*stretch), weights, sums)
    return weights


def _raise_if_cancelled() -> None:
    if getattr(_local, "cancelled", None) and _local.cancelled.is_set():
        raise futures.CancelledError


class Runner:
    """Runs jobs on tasks, and yields the results in order. A job is a picklable callable."""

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
        """Return the number of workers to plan for. An executor is assumed to have 8."""
        if self._executor:
            return 8
        return thread_count() if backend.threaded else 1

    @property
    def shares_memory(self) -> bool:
        """Whether a task can write into this process's arrays."""
        return self._executor is None

    def split(self, backend: Backend, paths: int, steps: float, columns: int) -> list[slice]:
        """Return the paths of each task. Unless the work is small, all workers get equal shares."""
        size = chunk_size(backend, steps, columns)
        if size >= LANES and (
            backend.cost * steps * paths > _MIN_NANOSECONDS_FOR_THREADS or self._executor
        ):
            workers = self.workers(backend)
            tasks = math.ceil(paths / size / workers) * workers
            size = math.ceil(paths / tasks / LANES) * LANES
        return [slice(n, min(n + size, paths)) for n in range(0, paths, size)]

    def map(
        self, backend: Backend, calls: Iterable[tuple[Callable[[Task], Result], Task]]
    ) -> Iterator[Result]:
        """Yield ``job(task)`` for each pair in ``calls``, in order."""
        if (executor := self._executor) is not None:
            import cloudpickle  # plain pickle, which process pools use, refuses lambdas

            pickled: dict[int, bytes] = {}

            def submit(job: object, task: Task) -> futures.Future[Result]:
                pickled[id(job)] = pickled.get(id(job)) or cloudpickle.dumps(job)
                return executor.submit(_run_pickled, pickled[id(job)], task)

            yield from _in_order(submit, calls, 256)
        elif self.workers(backend) == 1 or (isinstance(calls, list) and len(calls) == 1):
            yield from (job(task) for job, task in calls)
        else:
            cancelled = threading.Event()
            threads = self.workers(backend)
            with futures.ThreadPoolExecutor(
                threads, initializer=_set_cancel_event, initargs=(cancelled,)
            ) as pool:
                try:
                    yield from _in_order(pool.submit, calls, 4 * threads)
                finally:
                    cancelled.set()


def _set_cancel_event(cancelled: threading.Event) -> None:
    """Give a new worker thread the event that tells it to stop."""
    _local.cancelled = cancelled


def _in_order(
    submit: Callable[..., futures.Future[Result]],
    calls: Iterable[tuple[object, object]],
    window: int,
) -> Iterator[Result]:
    """Submit the ``calls``, at most ``window`` at a time, and yield their results in order."""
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


def _run_pickled(job: bytes, task: object) -> Any:
    return _unpickled(job)(task)


@functools.lru_cache(maxsize=32)
def _unpickled(job: bytes) -> Callable[[object], object]:
    return pickle.loads(job)


def thread_count() -> int:
    """Return the number of threads that Numba would use, without importing or starting Numba."""
    if (numba := sys.modules.get("numba")) is not None:
        with contextlib.suppress(ValueError):  # there is no pool yet
            numba.threading_layer()
            return numba.get_num_threads()
    if (setting := os.environ.get("NUMBA_NUM_THREADS", "")).isdigit():
        return max(1, int(setting))
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
