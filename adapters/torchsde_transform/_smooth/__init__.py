"""Smooth the jumps of a torch drift, by replacing its switching operations while it runs.

A *switch* is a comparison, sign or similar operation at which the drift may jump. Near a switch,
smoothing replaces the operation's result by a *blend*: a weighted mean of the results on the two
sides. The weights are treated as probabilities, and change smoothly over about one solver step.

``plan`` decides how each operation is smoothed, with a width from ``widths``. ``drift`` is the
smoothed drift, and ``blend`` runs one call of it. ``rules``, ``outcomes`` and ``indexing`` carry
the probabilities through the operations that follow a switch.
"""
