"""Tracing a torch model: recording its scalar operations so that they can be compiled.

``tracer`` runs the model, and ``symbols`` follows each torch operation with symbols, using the
rules in ``operations``. ``inputs`` handles the tensors whose values may change between runs.
"""
