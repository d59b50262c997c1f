"""Turning a tape, the recorded list of a model's scalar operations, into a Python function.

The function works on Python floats. For a solver that advances a single path, this is faster than
calling NumPy on tiny arrays, and it needs no compiler.
"""

from __future__ import annotations

import functools
import math
import types
from collections.abc import Callable, Sequence

from .graph import unsupported_call
from .primitives import PRIMITIVES
from .tape import Reference, Tape


def as_function(
    tape: Tape, inputs: int, callees: Sequence[Callable[..., Sequence[float]]] = ()
) -> Callable[..., tuple[float, ...]]:
    """Return the tape as a function of floats, which returns the tape's outputs as a tuple.

    ``inputs`` is the number of arguments. ``callees`` are the untraced functions that the tape's
    "call" operations refer to by number. The returned function may raise ``ArithmeticError`` or
    ``ValueError`` where NumPy would give infinity or NaN.
    """

    def name(reference: Reference) -> str:
        """Return the reference as source text, such as input0, v3, c1, table0 or (2.5)."""
        kind, value = reference
        if kind == "v" and tape.operations[value].op == "input":
            return f"input{tape.operations[value].args[0][1]}"
        return f"{kind}{value}" if kind else f"({value!r})"

    lines = [
        f"v{n} = {_formula(op, list(map(name, args)))}"
        for n, (op, args, _) in enumerate(tape.operations)
        if op != "input"
    ]
    lines.append("return " + "".join(f"{name(output)}, " for output in tape.outputs))
    parameters = ", ".join(f"input{n}" for n in range(inputs))
    source = f"def function({parameters}):\n " + "\n ".join(lines)
    namespace: dict[str, object] = {
        f"c{n}": value for n, value in enumerate(tape.constants.tolist())
    }
    namespace |= {"callees": callees}
    namespace |= {f"table{n}": table.tolist() for n, table in enumerate(tape.tables)}
    return types.FunctionType(
        _compiled(source), vars(math) | {"__builtins__": __builtins__} | namespace
    )


def _formula(op: str, args: list[str]) -> str:
    """Return the Python expression for an operation on the arguments with these names."""
    if op == "call":
        return f"callees[{args[0]}]({', '.join(args[1:])})"
    if op == "item":
        return f"{args[0]}[{args[1]}]"
    if (form := PRIMITIVES[op].python) is None:
        raise unsupported_call(op)
    return form.format(*args)


@functools.lru_cache(maxsize=64)
def _compiled(source: str) -> types.CodeType:
    """Return the code object of the one function that ``source`` defines."""
    constants = compile(source, "<traced>", "exec").co_consts
    return next(constant for constant in constants if isinstance(constant, types.CodeType))
