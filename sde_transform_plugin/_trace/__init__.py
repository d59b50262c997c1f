"""Tracing: running a model on symbols in order to record the scalar operations that it performs.

The model is called for one path, with arrays whose entries are symbols (``graph.Node``). Each
operation adds a node to a ``Graph``. The finished record, a ``Tape``, is a list of scalar
operations without loops or branches, which ``_kernel`` compiles to SIMD code for many paths.
Because arrays are broken up into scalars, the compiled code allocates no memory. Only a product
with a large, dense matrix stays a single operation.

This module exports the names that the adapters use. Importing it also gives the symbols their
operators.
"""

# ruff: noqa: F401
from .arrays import bare, elementwise, first_node, is_symbolic, merged, traced
from .calling import call_on_symbols
from .graph import Address, Graph, Node, UntraceableError, in_single_if_of_time, unsupported_call
from .indexing import put
from .kinds import UFUNCS, held, kind_of
from .library import along_axis, argmax, argmin, argsort, cut_off, is_active, sort
from .operators import install_operators
from .python import as_function
from .rebind import Rebinder
from .scalars import LONGEST_SELECTED, multiply
from .tabulating import TabulatingCopier
from .tape import Tape

install_operators()
