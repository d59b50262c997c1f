"""Finding the jumps of a function from its values alone, when its code cannot be analysed.

``lines`` lays lines through the region that the solution can reach, ``scan`` locates the jumps
along each line, and ``recognise`` finds the threshold or plane to which a jump belongs. ``search``
drives these steps.
"""
