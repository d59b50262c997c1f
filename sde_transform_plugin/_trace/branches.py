"""Keeping the number of traced branches small when a model has many ``if`` statements.

A model is traced by running it on symbols, once for each combination of outcomes of the tests that
depend on a symbol. With n tests, that can take 2ⁿ runs. This module avoids that in two ways.

- A pure function or expression (one without side effects) is run for all of its own branches on the
  spot, and their results are merged with ``where``. Its caller then sees no branch.
- If the source code is available, an ``if`` is rewritten when it is inside a loop and its branches
  only make assignments. ``if c: x = a`` becomes, in effect, ``x = where(c, a, x)``.

Both apply only to the copy of the model that ``rebind`` makes for tracing.
"""

from __future__ import annotations

import ast
import copy
import dis
import functools
import itertools
import linecache
import types
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .arrays import traced
from .graph import EXPLORED, Node, Scalar, is_boolean, is_refusal
from .kinds import held, is_python, is_whole
from .scalars import both, negation, where

_NUMBERS = (Node, int, float, np.number, np.bool_)
_MUTATORS = frozenset(("pop", "popleft", "setdefault", "send", "next", "append"))
"""The names of common methods and functions that change an object."""
_STORES = ("STORE_ATTR", "STORE_SUBSCR", "STORE_SLICE", "STORE_GLOBAL", "STORE_DEREF", "DELETE")
"""Prefixes of the bytecode instructions that delete, or assign to anything but a local variable."""
_EFFECTS = (*_STORES, "INPLACE", "YIELD", "RETURN_GENERATOR")
"""Prefixes of the bytecode instructions that make a function impure."""


class _Fork(NamedTuple):
    """A node in a tree of results: a symbolic test, and the subtrees for its two outcomes."""

    test: Node
    yes: object
    no: object


def _merge(test: Any, yes: Any, no: Any) -> Any:
    """Return ``yes if test else no``, as a ``where`` if the test is a symbol.

    If the two values cannot be merged, the test is evaluated, and so the caller's trace branches.
    """
    if not isinstance(test, Node) or yes is no:
        return yes if test is not False else no
    if isinstance(yes, _NUMBERS) and isinstance(no, _NUMBERS) and is_boolean(yes) == is_boolean(no):
        # Keep the type that both values share: integer or float, and Python or NumPy.
        python = is_python(yes) if is_python(yes) == is_python(no) else None  # type: ignore[arg-type]
        return held(where(test, yes, no), is_whole(yes) and is_whole(no), python)  # type: ignore[arg-type]
    if type(yes) is type(no) is tuple and len(yes) == len(no):
        return tuple(_merge(test, *pair) for pair in zip(yes, no, strict=True))
    arrays = [x for x in (yes, no) if isinstance(x, np.ndarray)]
    shapes = {tuple(x.shape) for x in arrays}
    if len(shapes) == 1 and (len(arrays) == 2 or any(isinstance(x, _NUMBERS) for x in (yes, no))):
        return np.where(traced(test), yes, no)
    return yes if test else no


def _locally(function: Callable[[], object]) -> Any:
    """Run a pure ``function`` for all of its branches, and return the merged result."""

    def result_or_error() -> object:
        try:
            return function()
        except (AssertionError, ValueError) as error:
            if not is_refusal(error):
                raise
            return error

    def merge_tree(tree: object) -> object:
        if isinstance(tree, Exception):
            raise tree
        if not isinstance(tree, _Fork):
            return tree
        # An error cannot be merged, so the caller's trace has to branch on this test.
        if contains_error(tree):
            return merge_tree(tree.yes if tree.test else tree.no)
        return _merge(tree.test, merge_tree(tree.yes), merge_tree(tree.no))

    def contains_error(tree: object) -> bool:
        return (
            any(map(contains_error, tree[1:]))
            if isinstance(tree, _Fork)
            else isinstance(tree, Exception)
        )

    graph = EXPLORED.get()
    return function() if graph is None else merge_tree(graph.explore(result_or_error, _Fork))


def _sides(outer: Scalar, test: Callable[[], object]) -> tuple[Scalar, Scalar]:
    """Return the conditions under which the body and the ``else`` part of an ``if`` run.

    ``outer`` is the condition under which the ``if`` statement is reached.
    """
    holds = _locally(lambda: bool(test()))
    return both(outer, holds), both(outer, negation(holds))


def _update(test: Scalar, new: object, old: Any) -> object:
    """Return the merged value for ``name += ...``. An array is updated in place, as ``+=`` does."""
    merged = _merge(test, new, old)
    if not isinstance(old, np.ndarray):
        return merged
    old[...] = merged
    return old


HELPERS = {"_merge_": _merge, "_locally_": _locally, "_sides_": _sides, "_update_": _update}
"""The global names that rewritten code uses."""


@functools.lru_cache(maxsize=1024)
def is_pure_choice(code: types.CodeType) -> bool:
    """Return whether a function's bytecode branches and shows no side effects.

    A call whose result is discarded counts as a side effect.
    """
    instructions = list(dis.get_instructions(code))
    discards_result = any(
        a.opname.startswith("CALL") and b.opname == "POP_TOP"
        for a, b in itertools.pairwise(instructions)
    )
    in_place = any(x.opname == "BINARY_OP" and x.argrepr.endswith("=") for x in instructions)
    effects = (
        discards_result or in_place or any(x.opname.startswith(_EFFECTS) for x in instructions)
    )
    if effects or _MUTATORS & {*code.co_names}:
        return False
    return any("JUMP" in x.opname for x in instructions)


def with_effects(codes: Collection[types.CodeType]) -> set[str]:
    """Return the names of those functions among ``codes`` that have side effects.

    These are the functions that assign to something other than a local variable, and the functions
    that refer to one of them, directly or indirectly.
    """
    names = {code.co_name for code in codes if _assigns(code)}
    while more := {x.co_name for x in codes if names & {*x.co_names, *x.co_freevars}} - names:
        names |= more
    return names


@functools.lru_cache(maxsize=1024)
def _assigns(code: types.CodeType) -> bool:
    stores = any(
        instruction.opname.startswith(_STORES) for instruction in dis.get_instructions(code)
    )
    return stores and code.co_name != "__init__"


@dataclass(frozen=True)
class Merging:
    """Wraps a function so that its branches are merged when it returns.

    ``is_pure`` says whether the function and all that it calls are free of side effects. If they
    are not, the function is called normally.
    """

    function: Callable[..., object]
    is_pure: Callable[[], bool]

    def __call__(self, *args: object, **kwargs: object) -> object:
        call = functools.partial(self.function, *args, **kwargs)
        return _locally(call) if self.is_pure() else call()

    def __getattr__(self, name: str) -> object:
        return getattr(self.function, name)

    def copied_by(self, copier: Callable[[Any], Any]) -> Merging:
        """Return the copy of this wrapper that a ``Copier`` is to use."""
        return Merging(copier(self.function), self.is_pure)


@functools.lru_cache(maxsize=1024)
def converted(code: types.CodeType) -> types.CodeType:
    """Return the code with the ``if`` statements in its loops rewritten as conditional assignments.

    The code is returned unchanged if it has no loop or no branch, assigns to a global, or has no
    matching source.
    """
    opnames = {x.opname for nested in _nested_codes(code) for x in dis.get_instructions(nested)}
    if (
        "STORE_GLOBAL" in opnames
        or "FOR_ITER" not in opnames
        or not any("JUMP" in x and "_IF_" in x for x in opnames)
    ):
        return code
    try:
        tree = ast.parse("".join(linecache.getlines(code.co_filename)))
    except (SyntaxError, ValueError):
        return code

    def candidates(tree: ast.Module) -> list[types.CodeType]:
        module_code = compile(tree, code.co_filename, "exec", dont_inherit=True)
        identity = code.co_name, code.co_firstlineno
        return [x for x in _nested_codes(module_code) if (x.co_name, x.co_firstlineno) == identity]

    # The file may have been edited since it was imported, so check that it still gives this code.
    before = candidates(tree)
    if len(before) != 1 or _comparable_bytecode(before[0]) != _comparable_bytecode(code):
        return code
    for node in ast.walk(tree):
        if isinstance(node, (ast.FunctionDef, ast.Lambda)):
            first = min(x.lineno for x in (node, *getattr(node, "decorator_list", ())))
            if first == code.co_firstlineno:
                _Rewriter().generic_visit(node)
                break
    after = candidates(ast.fix_missing_locations(tree))
    return next((x for x in after if x.co_freevars == code.co_freevars), code)


def _nested_codes(code: types.CodeType) -> Iterator[types.CodeType]:
    """Yield ``code`` and the code of all functions that are defined inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested_codes(constant)


def _comparable_bytecode(code: types.CodeType) -> list[object]:
    """Return the instructions in a form that is equal for two compilations of the same function.

    The instruction that loads a method depends on the rest of the file, so that detail is left out,
    and so are jump targets.
    """
    instructions = (x for nested in _nested_codes(code) for x in dis.get_instructions(nested))
    loads = ("LOAD_METHOD", "LOAD_ATTR")
    return [
        (x.opname in loads or x.opname, None if _is_jump_or_code(x) else repr(x.argval))
        for x in instructions
        if x.opname not in ("PUSH_NULL", "EXTENDED_ARG")
    ]


def _is_jump_or_code(instruction: dis.Instruction) -> bool:
    return instruction.opcode in dis.hasjrel + dis.hasjabs or isinstance(
        instruction.argval, types.CodeType
    )


def _from_template(template: str, **parts: ast.expr) -> list[ast.stmt]:
    """Parse the ``template``, with the expressions ``parts`` in its ``{}`` fields.

    The statements have no line numbers, so that they later inherit those of the surrounding code.
    """
    body = ast.parse(template.format(**{k: f"({ast.unparse(x)})" for k, x in parts.items()})).body
    for node in (node for statement in body for node in ast.walk(statement)):
        for name in set(node._attributes) & vars(node).keys():
            delattr(node, name)
    return body


def _is_pure(node: ast.AST) -> bool:
    """Return whether the syntax shows no side effects, and is safe to move into a lambda."""
    names = (getattr(x, "attr", None) or getattr(x, "id", "") for x in ast.walk(node))
    unsupported = (ast.NamedExpr, ast.Yield, ast.YieldFrom, ast.Await, ast.Starred)
    return _MUTATORS.isdisjoint(names) and not any(
        isinstance(x, unsupported) for x in ast.walk(node)
    )


def _only_assigns(node: ast.stmt) -> bool:
    """Return whether a statement only assigns to names or subscripts, possibly inside ``if`` and
    ``for`` statements."""
    if isinstance(node, (ast.If, ast.For)):
        return all(map(_only_assigns, node.body + node.orelse))
    targets = getattr(node, "targets", [getattr(node, "target", None)])
    has_simple_target = len(targets) == 1 and isinstance(targets[0], (ast.Name, ast.Subscript))
    return isinstance(node, ast.Pass) or (
        has_simple_target and isinstance(node, (ast.Assign, ast.AugAssign))
    )


class _Rewriter(ast.NodeTransformer):
    """Rewrites the branches inside the loops of one function, so that tracing need not branch."""

    def __init__(self) -> None:
        self._loop_depth = 0
        self._variable_numbers = itertools.count()

    def visit_For(self, node: Any) -> ast.AST:
        if isinstance(node, ast.For):
            node.body = self._without_continue(node.body)
        self._loop_depth += 1
        self.generic_visit(node)
        self._loop_depth -= 1
        return node

    visit_ListComp = visit_GeneratorExp = visit_For

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """Rewrite ``sum(x for ... if test)`` as ``sum(x if test else 0 for ...)``."""
        terms = node.args[0] if getattr(node.func, "id", "") == "sum" and node.args else None
        if isinstance(terms, (ast.GeneratorExp, ast.ListComp)):
            while (filters := terms.generators[-1].ifs) and _is_pure(filters[-1]):
                terms.elt = ast.IfExp(filters.pop(), terms.elt, ast.Constant(0))
        return self.generic_visit(node)

    def visit_IfExp(self, node: ast.IfExp) -> ast.AST:
        if not (self._loop_depth and _is_pure(node)):
            return self.generic_visit(node)
        return _from_template("_locally_(lambda: {choice})", choice=node)[0].value  # type: ignore[attr-defined]

    def visit_If(self, node: ast.If) -> ast.AST | list[ast.stmt]:
        """Rewrite an ``if`` so that a symbolic test leads to conditional assignments.

        The new code first evaluates the test. If the outcome is a known boolean, the original body
        or ``else`` part runs. Otherwise both run, as conditional assignments.
        """
        if not (self._loop_depth and _only_assigns(node) and _is_pure(node)):
            return self.generic_visit(node)
        (evaluate_test, *masked), yes, no = self._masked_if(copy.deepcopy(node), "True")
        if_true, if_false = (_from_template(f"if {name} is True: pass")[0] for name in (yes, no))
        self.generic_visit(node)
        if_true.body, if_true.orelse = node.body, [if_false]  # type: ignore[attr-defined]
        if_false.body, if_false.orelse = node.orelse or [ast.Pass()], masked  # type: ignore[attr-defined]
        return [evaluate_test, if_true]

    def _without_continue(self, body: list[ast.stmt]) -> list[ast.stmt]:
        """Turn ``if test: ...; continue`` into an ``if`` with the rest of the loop as
        its ``else``."""
        for n, node in enumerate(body):
            if (
                isinstance(node, ast.If)
                and isinstance(node.body[-1], ast.Continue)
                and not node.orelse
            ):
                rest = self._without_continue(body[n + 1 :])
                return [*body[:n], ast.If(node.test, node.body[:-1] or [ast.Pass()], rest)]
        return body

    def _masked_if(self, node: ast.If, outer: str) -> tuple[list[ast.stmt], str, str]:
        """Return statements that run both parts of an ``if`` as conditional assignments, and the
        names of the two variables that hold the parts' conditions.

        ``outer`` is the source code of the condition under which the ``if`` is reached.
        """
        yes, no = (f"_side{next(self._variable_numbers)}_" for _ in range(2))
        statements = _from_template(
            f"{yes}, {no} = _sides_({outer}, lambda: {{test}})", test=node.test
        )
        for name, body in ((yes, node.body), (no, node.orelse)):
            if body:
                statements += _from_template(f"if {name} is not False: pass")
                statements[-1].body = self._masked(body, name)  # type: ignore[attr-defined]
        return statements, yes, no

    def _masked(self, body: list[ast.stmt], test: str) -> list[ast.stmt]:
        """Return the ``body`` with each assignment made conditional on the variable ``test``."""
        statements: list[ast.stmt] = []
        for node in body:
            if isinstance(node, ast.If):
                statements += self._masked_if(node, test)[0]
            elif isinstance(node, (ast.Assign, ast.AugAssign)):
                statements += self._assignment(node, test)
            else:
                if isinstance(node, ast.For):
                    node.body, node.orelse = (
                        self._masked(x, test) for x in (node.body, node.orelse)
                    )
                statements.append(node)
        return statements

    def _assignment(self, node: ast.Assign | ast.AugAssign, test: str) -> list[ast.stmt]:
        """Return statements that assign the new value where ``test`` holds, and else
        the old one."""
        target = node.targets[0] if isinstance(node, ast.Assign) else node.target
        value = node.value
        if isinstance(node, ast.AugAssign):
            value = ast.BinOp(target, node.op, value)
        if not isinstance(target, ast.Name):
            merged = f"_merge_({test}, _new_, {{target}})"
        elif isinstance(node, ast.AugAssign):
            merged = f"_update_({test}, _new_, {{target}})"
        else:  # The variable may not have a value yet.
            merged = f"_merge_({test}, _new_, locals().get({target.id!r}, _new_))"
        return _from_template(
            f"_new_ = {{value}}\n{{target}} = {merged}", target=target, value=value
        )
