"""From a model to a list of measured jumps."""
