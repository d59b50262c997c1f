"""Many paths at once: the stepping rules, the engines that run them, and the drivers."""
