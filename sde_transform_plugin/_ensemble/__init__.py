"""Solve many paths at once. This package implements ``simulate`` and ``expectation``.

The modules ``programs`` and ``payoffs`` define one time step of a batch of paths, and ``backends``
runs those steps. The modules ``simulate`` and ``expectation`` organise a whole run.
"""
