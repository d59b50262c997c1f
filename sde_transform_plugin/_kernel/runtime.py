"""Generating the compiled code that all models share: the step loop, noise and matrix products.

The Python code here does not simulate anything. It emits LLVM IR through ``ir``, where ``f.loop``
and ``f.when`` emit a loop and an ``if``. The generated loop calls the compiled *tapes* (traced
functions) of a particular model, whose addresses it finds in the *frame*, its array of arguments.

Paths are simulated in *blocks* of up to 128. A *row* holds one value for each path of a block, and
is processed in SIMD vectors with one path per *lane*. A *save* is an output time, and its
*position* is that time measured in steps. An *adjoint* is a gradient with respect to a state.
*Waits* are standard exponential draws. A *word* is one 8-byte entry of the frame, whose layout the
module ``frame`` describes in full.
"""

from __future__ import annotations

from collections.abc import Callable

from . import random_numbers, transfers
from .elementary import Lanes
from .frame import BLOCK, FEW_PATHS, LANES, PITCH, Frame, Strided
from .ir import FLOAT, INTEGER, POINTER, WIDTH, Function, Module, Value, select
from .random_numbers import Noise


def runtime(register_width: int) -> str:
    """Return the IR of the shared code, for vector registers that hold
    ``register_width`` floats."""
    module = Module()
    _product(module)
    _outer(module)
    _Sweep(module, register_width).write()
    return str(module)


def _noise_vector(module: Module, source: Callable[..., list[Lanes]], width: int) -> Function:
    """Emit a function that writes four rows of draws from ``source``, for ``width`` lanes.

    Lane i uses the path number ``ids[i]`` and the counter ``counter + i * counter_step``.
    """
    f = module.function(
        f"vector_of_{source.__name__}", *[POINTER] * 3, INTEGER, INTEGER, width=width
    )
    frame, ids, out, counter, counter_step = f.arguments
    key0, key1, stream = ((frame + x).load(INTEGER) for x in (Frame.KEY0, Frame.KEY1, Frame.STREAM))
    counters = counter + f.lane_numbers() * counter_step
    noise = Noise(key0, key1, stream)  # type: ignore[arg-type]
    for k, numbers in enumerate(source(ids.load(INTEGER, True), counters, noise)):
        (out + k * PITCH).store(numbers)
    return f


def _noise(module: Module, source: Callable[..., list[Lanes]], width: int) -> Function:
    """Emit a function that generates the draws for ``NOISE_STEPS`` steps, from ``step`` on.

    It fills ``count`` rows for each step. Each value of the generator's counter gives a path four
    draws. Usually the lanes of a vector hold different paths with the same counter. If there are
    only a few paths, the lanes hold different counters of one path, so that no lane is wasted.
    """
    fill_vector = _noise_vector(module, source, width)
    f = module.function(source.__name__, POINTER, POINTER, INTEGER, INTEGER)
    frame, out, step, count = f.arguments
    ids, spare = ((frame + x).load(POINTER) for x in (Frame.IDS, Frame.SPARE))
    paths, lanes, steps = (
        (frame + x).load(INTEGER) for x in (Frame.COUNT, Frame.LANES, Frame.NOISE_STEPS)
    )
    first_counter = (step // 4) * count
    counter_count = (steps // 4) * count
    with f.when(paths > FEW_PATHS):
        for n in f.loop(0, counter_count):
            for i in f.loop(0, lanes, width):
                f.call(fill_vector, frame, ids + i, out + (4 * n * PITCH + i), first_counter + n, 0)
    with f.when(paths <= FEW_PATHS):
        for row in f.loop(0, 4 * counter_count):
            (out + row * PITCH).store(f.value(0.0, FLOAT, True))
        same_ids = spare + 4 * PITCH
        for path in f.loop(0, paths):
            for i in f.loop(0, width):
                (same_ids + i).store((ids + path).load(INTEGER))
            for n in f.loop(0, counter_count, width):
                f.call(fill_vector, frame, same_ids, spare, first_counter + n, 1)
                for i in f.loop(0, select(counter_count - n < width, counter_count - n, width)):
                    for k in range(4):
                        number = (spare + (k * PITCH + i)).load()
                        (out + ((4 * (n + i) + k) * PITCH + path)).store(number)
    return f


class _Sweep:
    """Emits the function ``sweep``, which takes each block of paths through the steps.

    A forward sweep stores only two states and the noise of a few steps, and writes the saved values
    as it goes. A backward sweep first runs forward and stores the states and the noise of all its
    steps, and then backpropagates through them.
    """

    start: Value
    """The index of the current block's first path."""
    used: Value
    """The number of paths in the current block."""

    def __init__(self, module: Module, register_width: int) -> None:
        # Each generator instruction depends on the previous one, so four registers are processed at
        # once to keep the processor busy.
        self.normals = _noise(module, random_numbers.normals, 4 * register_width)
        self.waits = _noise(module, random_numbers.waits, 4 * register_width)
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
            self.start = start
            self.used = select(count - start < LANES, count - start, LANES)
            self.begin_block()
            stop = self.go_forward()
            with f.when(~self.goes_back):
                self.copy_rows(self.store_rows, self.state(stop), Frame.SOURCE, Frame.MOVING_ROWS)
            with f.when(self.goes_back):
                self.go_back(stop)

    def begin_block(self) -> None:
        """Load the block's path numbers and initial state. Unused lanes repeat the last path."""
        used = self.used
        self.set(Frame.LANES, (used + (WIDTH - 1)) & -WIDTH)
        for i in self.f.loop(0, self.number(Frame.LANES)):
            path = self.pointer(Frame.PATHS) + (self.start + select(i < used, i, used - 1))
            (self.pointer(Frame.IDS) + i).store(path.load(INTEGER))
        self.copy_rows(
            self.load_rows, self.pointer(Frame.ALL_FIXED), Frame.SOURCE, Frame.FIXED_ROWS, 1
        )
        self.copy_rows(self.load_rows, self.state(self.first), Frame.SOURCE, Frame.MOVING_ROWS, 1)

    def go_forward(self) -> Value:
        """Take the steps, and return the number of the first step that was not taken.

        The loop stops early if all the block's paths have ended.
        """
        f = self.f
        end = f.variable(self.last)
        save_count = select(self.goes_back, 0, self.number(Frame.SAVE_COUNT))
        next_save = f.variable(f.value(0, INTEGER))
        for n in f.loop(self.first, end):
            is_due = lambda k: self.position(k) <= n  # noqa: B023, E731
            for k in f.loop(next_save.load(INTEGER), save_count, only_while=is_due):
                self.save(k, n)
                next_save.store(k + 1)
            self.draw_noise(n)
            self.step(n)
            next_state = self.state(n + 1)
            for k in f.loop(0, self.number(Frame.FIRINGS)):
                rows = next_state + (self.number(Frame.FIRING_ROW) + 2 * k) * PITCH
                f.call(self.list_firings, self.frame, rows, self.used)
            self.stop_if_all_ended(n, next_state, end)
        stop = end.load(INTEGER)
        for k in f.loop(next_save.load(INTEGER), save_count):
            self.save(k, stop)
        return stop

    def stop_if_all_ended(self, n: Value, state: Value, end: Value) -> None:
        """At every eighth step, set the loop's bound ``end`` to n + 1 if no path is running."""
        f = self.f
        with f.when((self.number(Frame.ENDS_EARLY) != 0) & ((n & 7) == 7)):
            running = [f.value(0, INTEGER)]
            for i in f.loop(0, self.used, carried=running):
                running[0] += (state + i).load() > 0.0
            with f.when(running[0] == 0):
                end.store(n + 1)

    def draw_noise(self, n: Value) -> None:
        """Provide the draws for step ``n``. They are generated for several steps at a time, and any
        that the caller has supplied are then copied over them."""
        f = self.f
        steps = self.number(Frame.NOISE_STEPS)
        with f.when((n == self.first) | ((n & (steps - 1)) == 0)):
            first = n & (0 - steps)  # Round n down to a multiple of steps, a power of 2.
            normals, waits = self.noise(first)
            with f.when(self.number(Frame.GIVEN_CHANNELS) < self.channels):
                f.call(self.normals, self.frame, normals, first, self.channels)
            with f.when(self.number(Frame.GIVEN_WAITS) == 0):
                f.call(self.waits, self.frame, waits, first, self.wait_count)
        with f.when(self.number(Frame.GIVEN) != 0):
            normals, waits = self.noise(n)
            self.copy_columns(self.load_columns, normals, Frame.GIVEN, n - self.first)
            with f.when(self.number(Frame.GIVEN_WAITS) != 0):
                remaining_normals = (
                    normals + (self.pointer(Frame.GIVEN) + Strided.COLUMNS).load(INTEGER) * PITCH
                )
                self.copy_columns(
                    self.load_columns, remaining_normals, Frame.GIVEN_NORMALS, n - self.first
                )
                self.copy_columns(self.load_columns, waits, Frame.GIVEN_WAITS, n - self.first)

    def step(self, n: Value) -> None:
        """Take step ``n``.

        A model may have a shorter tape, ``USUAL``, that leaves out rare cases such as events, and
        flags the paths that meet one. The complete step then runs only for vectors with a flag.
        """
        f = self.f
        out = self.state(n + 1)
        lanes = self.number(Frame.LANES)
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
        self.copy_columns(self.store_columns, outputs, Frame.SAVED, k)

    def go_back(self, stop: Value) -> None:
        """Backpropagate from the state after ``stop`` steps to the initial state."""
        f = self.f
        first = self.first
        save_count = self.number(Frame.SAVE_COUNT)
        slot = (self.pointer(Frame.IDS).load(INTEGER) // LANES) % self.number(Frame.SLOTS)
        self.set(Frame.SUMS, self.pointer(Frame.ALL_SUMS) + slot * self.number(Frame.SUMS_SIZE))
        self.copy_rows(self.load_rows, self.adjoint(stop), Frame.WEIGHTS, Frame.ACTIVE_ROWS, 0)
        saves_done = f.variable(f.value(0, INTEGER))  # The saves are handled in reverse order.
        for steps_done in f.loop(0, stop - first):
            n = stop - 1 - steps_done
            is_due = lambda k: self.position(save_count - 1 - k) > n  # noqa: B023, E731
            for k in f.loop(saves_done.load(INTEGER), save_count, only_while=is_due):
                self.save_back(save_count - 1 - k, n + 1)
                saves_done.store(k + 1)
            self.set(Frame.ADJOINT, self.adjoint(n + 1))
            self.run(Frame.BACKWARD, n, n, self.adjoint(n))
        for k in f.loop(0, save_count - saves_done.load(INTEGER)):
            self.save_back(k, first)
        self.copy_rows(self.store_rows, self.adjoint(first), Frame.GRADIENT, Frame.ACTIVE_ROWS)

    def save_back(self, k: Value, n: Value) -> None:
        """Add the gradient of save number ``k`` to the adjoint of the state after ``n`` steps."""
        f = self.f
        weights = self.pointer(Frame.OUTPUTS)
        adjoint = self.adjoint(n)
        added = self.adjoint(n + 1)  # That adjoint is no longer needed, so its memory is reused.
        self.copy_columns(self.load_columns, weights, Frame.SAVED, k)
        self.set(Frame.ADJOINT, weights)
        self.run(Frame.OUTPUT, self.position(k), n, added)
        for row in f.loop(0, self.pointer(Frame.ACTIVE_ROWS).load(INTEGER)):
            for i in f.loop(row * PITCH, row * PITCH + self.number(Frame.LANES), WIDTH):
                (adjoint + i).store((adjoint + i).load(FLOAT, True) + (added + i).load(FLOAT, True))

    def run(self, code: int, clock: Value, n: Value, out: Value, lane: Value | int = 0) -> None:
        """Call the tape at the frame's word ``code`` on the state and the draws of step ``n``.

        The tape starts at the given ``lane``, and writes its outputs to the rows ``out``.
        """
        self.set(Frame.CLOCK, clock.astype(FLOAT))
        self.set(Frame.DATA, self.pointer(code + 1))  # The next word locates the tape's constants.
        words = Frame.FIXED, Frame.STATE, Frame.NORMALS, Frame.WAITS, Frame.OUT
        places = self.pointer(Frame.ALL_FIXED), self.state(n), *self.noise(n), out
        for word, rows in zip(words, places, strict=True):
            self.set(word, rows + lane)
        self.f.call(self.pointer(code), self.frame)

    def copy_rows(
        self, function: Function, block: Value, array: int, rows: int, *repeats: int
    ) -> None:
        """Call ``load_rows`` or ``store_rows``. ``array`` and ``rows`` are words of the frame."""
        paths = self.pointer(array) + self.start
        self.f.call(function, block, paths, self.pointer(rows), self.count, self.used, *repeats)

    def copy_columns(self, function: Function, block: Value, array: int, time: Value) -> None:
        """Call ``load_columns`` or ``store_columns``. ``array`` is a word of the frame."""
        ids = self.pointer(Frame.IDS)
        self.f.call(function, block, self.pointer(array), ids, self.used, time)

    def state(self, n: Value) -> Value:
        """Return a pointer to the rows of the state before step ``n``."""
        slot = select(self.goes_back, n - self.first, (n - self.first) & 1)
        return self.pointer(Frame.STATES) + slot * self.number(Frame.STATE_SIZE)

    def adjoint(self, n: Value) -> Value:
        """Return a pointer to the adjoint of the state before step ``n``. Two buffers alternate."""
        return self.pointer(Frame.ADJOINTS) + (n & 1) * self.number(Frame.STATE_SIZE)

    def noise(self, n: Value) -> tuple[Value, Value]:
        """Return pointers to the rows of the normal and the exponential draws of step ``n``."""
        steps = self.number(Frame.NOISE_STEPS)
        offset = select(self.goes_back, n - (self.first & (0 - steps)), n & (steps - 1)) * PITCH
        normals = self.pointer(Frame.ALL_NORMALS) + offset * self.channels
        return normals, self.pointer(Frame.ALL_WAITS) + offset * self.wait_count

    def position(self, k: Value) -> Value:
        """Load the position of save number ``k``."""
        return (self.pointer(Frame.POSITIONS) + k).load()

    def number(self, word: int) -> Value:
        """Load a word of the frame as an integer."""
        return (self.frame + word).load(INTEGER)

    def pointer(self, word: int) -> Value:
        """Load a word of the frame as an address."""
        return (self.frame + word).load(POINTER)

    def set(self, word: int, value: Value) -> None:
        (self.frame + word).store(value)


def _matrix_function(module: Module, name: str) -> Function:
    """Add a function with the signature that ``product`` and ``outer`` share.

    The arguments are pointers to an m × n matrix, to m rows and to n rows; then m and n; the
    matrix's row and column strides; and the number of lanes.
    """
    return module.function(name, *[POINTER] * 3, *[INTEGER] * 5)


def _product(module: Module) -> None:
    """Emit ``product``, which computes out = matrix · vector for each path.

    It handles ``BLOCK`` matrix rows and two vectors of paths at a time, so it may write up to
    ``BLOCK`` − 1 rows beyond the m rows of ``out``.
    """
    f = _matrix_function(module, "product")
    matrix, out, vector, m, n, row_stride, column_stride, lanes = f.arguments
    for i in f.loop(0, lanes, 2 * WIDTH):
        for first_row in f.loop(0, m, BLOCK):
            rows = [
                matrix + select(first_row + k < m, first_row + k, m - 1) * row_stride
                for k in range(BLOCK)
            ]
            sums = [f.value(-0.0, FLOAT, True)] * (2 * BLOCK)
            for j in f.loop(0, n, carried=sums):
                x = [(vector + (j * PITCH + i + k)).load(FLOAT, True) for k in (0, WIDTH)]
                entries = [f.value((row + j * column_stride).load(), FLOAT, True) for row in rows]
                sums[:] = [total + entries[k // 2] * x[k % 2] for k, total in enumerate(sums)]
            for k, total in enumerate(sums):
                (out + ((first_row + k // 2) * PITCH + i + k % 2 * WIDTH)).store(total)


def _outer(module: Module) -> None:
    """Emit ``outer``, which adds weightᵢ·xⱼ to entry (i, j) of a matrix's gradient.

    Each entry of that gradient is a vector, with a separate sum for each lane.
    """
    f = _matrix_function(module, "outer")
    gradient, weights, vector, m, n, row_stride, column_stride, lanes = f.arguments
    for first_row in f.loop(0, m, 2 * BLOCK):
        for j in f.loop(0, n):
            sums = [f.value(0.0, FLOAT, True)] * (2 * BLOCK)
            for i in f.loop(0, lanes, WIDTH, sums):
                x = (vector + (j * PITCH + i)).load(FLOAT, True)
                for k, total in enumerate(sums):
                    sums[k] = total + x * (weights + ((first_row + k) * PITCH + i)).load(
                        FLOAT, True
                    )
            for k, total in enumerate(sums):
                with f.when(first_row + k < m):
                    entry = gradient + ((first_row + k) * row_stride + j * column_stride) * WIDTH
                    entry.store(entry.load(FLOAT, True) + total)
