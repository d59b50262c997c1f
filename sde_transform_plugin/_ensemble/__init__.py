"""Many paths at once: the stepping rules, the back ends that run them, and the drivers."""
