"""Compiling a traced model to SIMD machine code with LLVM, and running it on many paths.

The input is a *tape*: the list of scalar operations for one path that ``_trace`` records. The
result is a ``kernel.Kernel``, in which each lane of a SIMD vector handles one path.

- ``writing`` translates a tape to LLVM IR, with the builder in ``ir`` and the functions in
  ``elementary``.
- ``runtime``, ``transfers`` and ``random_numbers`` generate the code that all models share.
- ``compiler`` turns the IR into machine code, and ``disk`` caches that code.
- ``steps`` describes a request, and ``frame`` how its data are passed to the compiled code.
"""
