"""Writing a tape out as a plain Python function of floats, for a solver that takes one path."""

from __future__ import annotations

import functools
import math
import types
from collections.abc import Callable

from .graph import no_form
from .primitives import PRIMITIVES, written
from .tape import Reference, Tape


def as_function(
    tape: Tape, early: int, late: int = 0, asked: int = 0
) -> Callable[..., tuple[float, ...]]:
    """A function of the first ``early`` inputs that returns the outputs.

    With ``late`` inputs it takes one more argument, a function. That is called with the first
    ``asked`` outputs and returns those inputs, and only the other outputs are returned. Python's
    floats raise ``ArithmeticError`` or ``ValueError`` where NumPy's give infinity or NaN.
    """

    def name(reference: Reference) -> str:
        kind, value = reference
        if kind == "v" and tape.operations[value].op == "input":
            return f"input{tape.operations[value].args[0][1]}"
        return f"{kind}{value}" if kind else f"({value!r})"

    def listed(references: tuple[Reference, ...]) -> str:
        return "".join(f"{name(each)}, " for each in references)

    waits: set[Reference] = set()
    before: list[str] = []
    after: list[str] = []
    for n, (op, args, _) in enumerate(tape.operations):
        if args[0][1] >= early if op == "input" else not waits.isdisjoint(args):
            waits.add(("v", n))
        if op != "input":
            (after if ("v", n) in waits else before).append(
                f"v{n} = {_formula(op, list(map(name, args)))}"
            )
    inputs = [f"input{n}" for n in range(early + late)]
    call = [f"{', '.join(inputs[early:])}, = ask({listed(tape.outputs[:asked])})"] * (late > 0)
    lines = [*before, *call, *after, f"return {listed(tape.outputs[asked:])}"]
    source = f"def function({', '.join(inputs[:early] + ['ask'] * (late > 0))}):\n " + "\n ".join(
        lines
    )
    space = {f"c{n}": value for n, value in enumerate(tape.constants.tolist())}
    space |= {f"table{n}": table.tolist() for n, table in enumerate(tape.tables)}
    return types.FunctionType(
        _compiled(source), vars(math) | {"__builtins__": __builtins__} | space
    )


def _formula(op: str, args: list[str]) -> str:
    if (form := PRIMITIVES[op].python) is None:
        raise no_form(op)
    return written(form, args)


@functools.lru_cache(maxsize=64)
def _compiled(source: str) -> types.CodeType:
    constants = compile(source, "<traced>", "exec").co_consts
    return next(each for each in constants if isinstance(each, types.CodeType))
