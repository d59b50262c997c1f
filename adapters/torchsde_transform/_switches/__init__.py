"""Find where a torch drift jumps, by watching the torch operations that it performs.

A *switch* is a comparison, sign or similar operation at which a model may jump. A *site* is one
such operation in the model's code; it has one switch for each entry of its result. The work has
four stages:

1. ``recording``, ``branches`` and ``reading`` record calls of the drift and list its sites.
2. ``examine`` and ``crossing`` move trial states across each switch, to see whether the drift
   jumps.
3. ``shapes``, ``recognise`` and ``declare`` describe each switch as a threshold, plane or surface.
4. ``finder`` has the core package measure the jumps there.
"""
