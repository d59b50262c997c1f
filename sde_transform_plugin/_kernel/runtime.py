"""The part of the compiled code that all models share: the loop over steps, noise, and matrices."""

from __future__ import annotations

from collections.abc import Callable

from . import random_numbers, transfers
from .elementary import Lanes
from .frame import BLOCK, FEW_PATHS, LANES, PITCH, Frame, Strided
from .ir import FLOAT, INTEGER, POINTER, WIDTH, Function, Module, Value, select
from .random_numbers import Noise


def runtime(register: int) -> str:
    """For a processor whose vector registers hold so many floats."""
    module = Module()
    _product(module)
    _outer(module)
    _Sweep(module, register).write()
    return str(module)


def _noise(module: Module, source: Callable[..., list[Lanes]], width: int) -> Function:
    """Fills the rows of ``count`` numbers a step, for ``NOISE_STEPS`` steps from ``step`` on.

    Each counter gives a path four numbers. Usually a vector holds one counter of several paths. If
    there are only a few paths, it holds several counters of one path, so that no lane is wasted.
    """
    one = f = module.function(
        f"vector_of_{source.__name__}", *[POINTER] * 3, INTEGER, INTEGER, width=width
    )
    frame, ids, out, counter, counter_step = f.arguments
    key0, key1, stream = ((frame + x).load(INTEGER) for x in (Frame.KEY0, Frame.KEY1, Frame.STREAM))
    counters = counter + f.lane_numbers() * counter_step
    noise = Noise(key0, key1, stream)  # type: ignore[arg-type]
    for k, numbers in enumerate(source(ids.load(INTEGER, True), counters, noise)):
        (out + k * PITCH).store(numbers)

    f = module.function(source.__name__, POINTER, POINTER, INTEGER, INTEGER)
    frame, out, step, count = f.arguments
    ids, spare = ((frame + x).load(POINTER) for x in (Frame.IDS, Frame.SPARE))
    paths, lanes, steps = (
        (frame + x).load(INTEGER) for x in (Frame.COUNT, Frame.LANES, Frame.NOISE_STEPS)
    )
    first, counters = (step // 4) * count, (steps // 4) * count
    with f.when(paths > FEW_PATHS):
        for n in f.loop(0, counters):
            for i in f.loop(0, lanes, width):
                f.call(one, frame, ids + i, out + (4 * n * PITCH + i), first + n, 0)
    with f.when(paths <= FEW_PATHS):
        for row in f.loop(0, 4 * counters):
            (out + row * PITCH).store(f.value(0.0, FLOAT, True))
        same_ids = spare + 4 * PITCH
        for path in f.loop(0, paths):
            for i in f.loop(0, width):
                (same_ids + i).store((ids + path).load(INTEGER))
            for n in f.loop(0, counters, width):
                f.call(one, frame, same_ids, spare, first + n, 1)
                for i in f.loop(0, select(counters - n < width, counters - n, width)):
                    for k in range(4):
                        number = (spare + (k * PITCH + i)).load()
                        (out + ((4 * (n + i) + k) * PITCH + path)).store(number)
    return f


class _Sweep:
    """Writes the function ``sweep``, which takes each block of paths through the steps.

    A forward sweep keeps two states and a few steps' noise, and writes the saved values as it goes.
    A backward sweep first keeps the states and the noise of all its steps, and then goes back.
    """

    start: Value
    """The index of the present block's first path."""
    used: Value
    """The number of paths in the present block."""

    def __init__(self, module: Module, register: int) -> None:
        # One register's worth would wait for its own results, so several go side by side.
        self.normals = _noise(module, random_numbers.normals, 4 * register)
        self.waits = _noise(module, random_numbers.waits, 4 * register)
        self.load_rows, self.store_rows = transfers.load_rows(module), transfers.store_rows(module)
        self.load_columns = transfers.move_columns(module, to_array=False)
        self.store_columns = transfers.move_columns(module, to_array=True)
        self.list_firings = transfers.list_firings(module)
        self.f = module.function("sweep", POINTER)
        self.frame = self.f.arguments[0]
        self.count, self.first, self.last, self.channels, self.wait_count = map(
            self.number, (Frame.COUNT, Frame.FIRST, Frame.LAST, Frame.CHANNELS, Frame.WAIT_COUNT)
        )
        self.goes_back = self.number(Frame.BACKWARD) != 0

    def write(self) -> None:
        f, count = self.f, self.count
        for start in f.loop(0, count, LANES):
            self.start, self.used = start, select(count - start < LANES, count - start, LANES)
            self.begin_block()
            stop = self.go_forward()
            with f.when(~self.goes_back):
                self.copy(self.store_rows, self.state(stop), Frame.SOURCE, Frame.MOVING_ROWS)
            with f.when(self.goes_back):
                self.go_back(stop)

    def begin_block(self) -> None:
        used = self.used
        self.set(Frame.LANES, (used + (WIDTH - 1)) & -WIDTH)
        for i in self.f.loop(0, self.number(Frame.LANES)):
            path = self.pointer(Frame.PATHS) + (self.start + select(i < used, i, used - 1))
            (self.pointer(Frame.IDS) + i).store(path.load(INTEGER))
        self.copy(self.load_rows, self.pointer(Frame.ALL_FIXED), Frame.SOURCE, Frame.FIXED_ROWS, 1)
        self.copy(self.load_rows, self.state(self.first), Frame.SOURCE, Frame.MOVING_ROWS, 1)

    def go_forward(self) -> Value:
        """Returns the step at which it stops, which is early if all the paths have ended."""
        f, end = self.f, self.f.variable(self.last)
        saves = select(self.goes_back, 0, self.number(Frame.SAVE_COUNT))
        next_save = f.variable(f.value(0, INTEGER))
        for n in f.loop(self.first, end):
            due = lambda k: self.position(k) <= n  # noqa: B023, E731
            for k in f.loop(next_save.load(INTEGER), saves, only_while=due):
                self.save(k, n)
                next_save.store(k + 1)
            self.draw_noise(n)
            self.step(n)
            after = self.state(n + 1)
            for k in f.loop(0, self.number(Frame.FIRINGS)):
                rows = after + (self.number(Frame.FIRING_ROW) + 2 * k) * PITCH
                f.call(self.list_firings, self.frame, rows, self.used)
            with f.when((self.number(Frame.ENDS_EARLY) != 0) & ((n & 7) == 7)):
                active = [f.value(0, INTEGER)]
                for i in f.loop(0, self.used, carried=active):
                    active[0] += (after + i).load() > 0.0
                with f.when(active[0] == 0):
                    end.store(n + 1)
        stop = end.load(INTEGER)
        for k in f.loop(next_save.load(INTEGER), saves):
            self.save(k, stop)
        return stop

    def draw_noise(self, n: Value) -> None:
        """Generate several steps' numbers at a time, and overwrite any that are given."""
        f, steps = self.f, self.number(Frame.NOISE_STEPS)
        with f.when((n == self.first) | ((n & (steps - 1)) == 0)):
            first = n & (0 - steps)
            normals, waits = self.noise(first)
            with f.when(self.number(Frame.GIVEN_CHANNELS) < self.channels):
                f.call(self.normals, self.frame, normals, first, self.channels)
            with f.when(self.number(Frame.GIVEN_WAITS) == 0):
                f.call(self.waits, self.frame, waits, first, self.wait_count)
        with f.when(self.number(Frame.GIVEN) != 0):
            normals, waits = self.noise(n)
            self.move(self.load_columns, normals, Frame.GIVEN, n - self.first)
            with f.when(self.number(Frame.GIVEN_WAITS) != 0):
                others = (
                    normals + (self.pointer(Frame.GIVEN) + Strided.COLUMNS).load(INTEGER) * PITCH
                )
                self.move(self.load_columns, others, Frame.GIVEN_NORMALS, n - self.first)
                self.move(self.load_columns, waits, Frame.GIVEN_WAITS, n - self.first)

    def step(self, n: Value) -> None:
        """The usual step for all paths, and the whole one for each vector in which that fails."""
        f, out, lanes = self.f, self.state(n + 1), self.number(Frame.LANES)
        has_usual = self.number(Frame.USUAL) != 0
        with f.when(~has_usual):
            self.run(Frame.FORWARD, n, n, out)
        with f.when(has_usual):
            self.run(Frame.USUAL, n, n, out)
            self.set(Frame.LANES, f.value(WIDTH, INTEGER))
            flags = out + self.number(Frame.UNUSUAL_ROW) * PITCH
            for i in f.loop(0, lanes, WIDTH):
                with f.when(((flags + i).load(FLOAT, True) > 0.0).as_bits() != 0):
                    self.run(Frame.FORWARD, n, n, out, i)
            self.set(Frame.LANES, lanes)

    def save(self, k: Value, n: Value) -> None:
        """Write save number ``k`` from the state after ``n`` steps."""
        outputs = self.pointer(Frame.OUTPUTS)
        self.run(Frame.OUTPUT, self.position(k), n, outputs)
        self.move(self.store_columns, outputs, Frame.SAVED, k)

    def go_back(self, stop: Value) -> None:
        f, first, saves = self.f, self.first, self.number(Frame.SAVE_COUNT)
        slot = (self.pointer(Frame.IDS).load(INTEGER) // LANES) % self.number(Frame.SLOTS)
        self.set(Frame.SUMS, self.pointer(Frame.ALL_SUMS) + slot * self.number(Frame.SUMS_SIZE))
        self.copy(self.load_rows, self.adjoint(stop), Frame.WEIGHTS, Frame.ACTIVE_ROWS, 0)
        saves_done = f.variable(f.value(0, INTEGER))  # counted from the last
        for steps_done in f.loop(0, stop - first):
            n = stop - 1 - steps_done
            due = lambda k: self.position(saves - 1 - k) > n  # noqa: B023, E731
            for k in f.loop(saves_done.load(INTEGER), saves, only_while=due):
                self.save_back(saves - 1 - k, n + 1)
                saves_done.store(k + 1)
            self.set(Frame.ADJOINT, self.adjoint(n + 1))
            self.run(Frame.BACKWARD, n, n, self.adjoint(n))
        for k in f.loop(0, saves - saves_done.load(INTEGER)):
            self.save_back(k, first)
        self.copy(self.store_rows, self.adjoint(first), Frame.GRADIENT, Frame.ACTIVE_ROWS)

    def save_back(self, k: Value, n: Value) -> None:
        """Add the gradient of save number ``k`` to the adjoint of the state after ``n`` steps."""
        f, weights = self.f, self.pointer(Frame.OUTPUTS)
        adjoint, added = self.adjoint(n), self.adjoint(n + 1)  # the second is free by now
        self.move(self.load_columns, weights, Frame.SAVED, k)
        self.set(Frame.ADJOINT, weights)
        self.run(Frame.OUTPUT, self.position(k), n, added)
        for row in f.loop(0, self.pointer(Frame.ACTIVE_ROWS).load(INTEGER)):
            for i in f.loop(row * PITCH, row * PITCH + self.number(Frame.LANES), WIDTH):
                (adjoint + i).store((adjoint + i).load(FLOAT, True) + (added + i).load(FLOAT, True))

    def run(self, code: int, clock: Value, n: Value, out: Value, lane: Value | int = 0) -> None:
        """Call a tape's code on the state and the noise of step ``n``, from that ``lane`` on."""
        self.set(Frame.CLOCK, clock.astype(FLOAT))
        self.set(Frame.DATA, self.pointer(code + 1))
        words = Frame.FIXED, Frame.STATE, Frame.NORMALS, Frame.WAITS, Frame.OUT
        places = self.pointer(Frame.ALL_FIXED), self.state(n), *self.noise(n), out
        for word, rows in zip(words, places, strict=True):
            self.set(word, rows + lane)
        self.f.call(self.pointer(code), self.frame)

    def copy(self, function: Function, block: Value, array: int, rows: int, *repeats: int) -> None:
        paths = self.pointer(array) + self.start
        self.f.call(function, block, paths, self.pointer(rows), self.count, self.used, *repeats)

    def move(self, function: Function, block: Value, array: int, time: Value) -> None:
        ids = self.pointer(Frame.IDS)
        self.f.call(function, block, self.pointer(array), ids, self.used, time)

    def state(self, n: Value) -> Value:
        """The rows of the state before step ``n``."""
        slot = select(self.goes_back, n - self.first, (n - self.first) & 1)
        return self.pointer(Frame.STATES) + slot * self.number(Frame.STATE_SIZE)

    def adjoint(self, n: Value) -> Value:
        return self.pointer(Frame.ADJOINTS) + (n & 1) * self.number(Frame.STATE_SIZE)

    def noise(self, n: Value) -> tuple[Value, Value]:
        """The rows of the normal and of the exponential numbers of step ``n``."""
        steps = self.number(Frame.NOISE_STEPS)
        offset = select(self.goes_back, n - (self.first & (0 - steps)), n & (steps - 1)) * PITCH
        normals = self.pointer(Frame.ALL_NORMALS) + offset * self.channels
        return normals, self.pointer(Frame.ALL_WAITS) + offset * self.wait_count

    def position(self, k: Value) -> Value:
        return (self.pointer(Frame.POSITIONS) + k).load()

    def number(self, word: int) -> Value:
        return (self.frame + word).load(INTEGER)

    def pointer(self, word: int) -> Value:
        return (self.frame + word).load(POINTER)

    def set(self, word: int, value: Value) -> None:
        (self.frame + word).store(value)


def _matrix_function(module: Module, name: str) -> Function:
    """Its arguments are a matrix, rows for m values and for n, m, n, the two steps, and lanes."""
    return module.function(name, *[POINTER] * 3, *[INTEGER] * 5)


def _product(module: Module) -> None:
    """It may write a few rows beyond its m."""
    f = _matrix_function(module, "product")
    matrix, out, vector, m, n, down, across, lanes = f.arguments
    for i in f.loop(0, lanes, 2 * WIDTH):
        for top in f.loop(0, m, BLOCK):
            rows = [matrix + select(top + k < m, top + k, m - 1) * down for k in range(BLOCK)]
            sums = [f.value(-0.0, FLOAT, True)] * (2 * BLOCK)
            for j in f.loop(0, n, carried=sums):
                x = [(vector + (j * PITCH + i + k)).load(FLOAT, True) for k in (0, WIDTH)]
                entries = [f.value((row + j * across).load(), FLOAT, True) for row in rows]
                sums[:] = [total + entries[k // 2] * x[k % 2] for k, total in enumerate(sums)]
            for k, total in enumerate(sums):
                (out + ((top + k // 2) * PITCH + i + k % 2 * WIDTH)).store(total)


def _outer(module: Module) -> None:
    """Adds weightᵢ·xⱼ to the matrix's sums, each of which is a vector."""
    f = _matrix_function(module, "outer")
    matrix, weights, vector, m, n, down, across, lanes = f.arguments
    for top in f.loop(0, m, 2 * BLOCK):
        for j in f.loop(0, n):
            sums = [f.value(0.0, FLOAT, True)] * (2 * BLOCK)
            for i in f.loop(0, lanes, WIDTH, sums):
                x = (vector + (j * PITCH + i)).load(FLOAT, True)
                for k, total in enumerate(sums):
                    sums[k] = total + x * (weights + ((top + k) * PITCH + i)).load(FLOAT, True)
            for k, total in enumerate(sums):
                with f.when(top + k < m):
                    entry = matrix + ((top + k) * down + j * across) * WIDTH
                    entry.store(entry.load(FLOAT, True) + total)
