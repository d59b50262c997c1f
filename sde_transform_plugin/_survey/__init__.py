"""From a model and its declared jumps to measured jumps, and from those to maps."""
