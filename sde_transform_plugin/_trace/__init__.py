"""Tracing array code for one path into straight-line scalar code, which compiles to vector lanes.

Arrays dissolve into scalars, so a small system costs no allocation. A dense matrix stays whole.
The names here are those that the adapters' tracers use.
"""

# ruff: noqa: F401
from .arrays import bare, elementwise, first_node, is_symbolic, merged, traced
from .calling import call_on_symbols
from .graph import Address, Graph, Node, UntraceableError, in_single_if_of_time, no_form
from .indexing import put
from .kinds import UFUNCS, held, kind_of
from .library import along_axis, argmax, argmin, argsort, cut_off, is_active, sort
from .operators import equip
from .python import as_function
from .rebind import Rebinder
from .scalars import LONGEST_SELECTED, multiply
from .tabulating import TabulatingCopier
from .tape import Tape

equip()
