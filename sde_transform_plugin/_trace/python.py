"""Writing a tape out as a plain Python function of floats, for a solver that takes one path."""

from __future__ import annotations

import functools
import math
import types
from collections.abc import Callable, Sequence

from .graph import no_form
from .primitives import PRIMITIVES
from .tape import Reference, Tape


def as_function(
    tape: Tape, inputs: int, callees: Sequence[Callable[..., Sequence[float]]] = ()
) -> Callable[..., tuple[float, ...]]:
    """A function of the inputs that returns the outputs, with the ``callees`` for its calls.

    Python's floats raise ``ArithmeticError`` or ``ValueError`` where NumPy's give infinity or NaN.
    """

    def name(reference: Reference) -> str:
        kind, value = reference
        if kind == "v" and tape.operations[value].op == "input":
            return f"input{tape.operations[value].args[0][1]}"
        return f"{kind}{value}" if kind else f"({value!r})"

    lines = [
        f"v{n} = {_formula(op, list(map(name, args)))}"
        for n, (op, args, _) in enumerate(tape.operations)
        if op != "input"
    ]
    lines.append("return " + "".join(f"{name(each)}, " for each in tape.outputs))
    source = f"def function({', '.join(f'input{n}' for n in range(inputs))}):\n " + "\n ".join(
        lines
    )
    space: dict[str, object] = {f"c{n}": value for n, value in enumerate(tape.constants.tolist())}
    space |= {"callees": callees}
    space |= {f"table{n}": table.tolist() for n, table in enumerate(tape.tables)}
    return types.FunctionType(
        _compiled(source), vars(math) | {"__builtins__": __builtins__} | space
    )


def _formula(op: str, args: list[str]) -> str:
    if op == "call":
        return f"callees[{args[0]}]({', '.join(args[1:])})"
    if op == "item":
        return f"{args[0]}[{args[1]}]"
    if (form := PRIMITIVES[op].python) is None:
        raise no_form(op)
    return form.format(*args)


@functools.lru_cache(maxsize=64)
def _compiled(source: str) -> types.CodeType:
    constants = compile(source, "<traced>", "exec").co_consts
    return next(each for each in constants if isinstance(each, types.CodeType))
