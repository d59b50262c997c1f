"""Finding the jumps of a torch drift from the operations that it performs."""
