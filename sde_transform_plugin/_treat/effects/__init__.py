"""Effects: everything that acts within a step besides the Euler–Maruyama increment.

The module ``step`` defines the interface of an effect. The effects are in ``resets`` (events at a
barrier), ``stops`` (ending a path at a barrier), ``arrivals`` (Poisson events), ``skew`` (jumps of
the noise), ``reflection`` (walls) and ``jump_time`` (output between two steps, around an event).
The modules ``interruptions``, ``interfaces`` and ``walls`` build the effects for a given model.
"""
