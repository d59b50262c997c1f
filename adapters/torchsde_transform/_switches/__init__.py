"""The switches of a torch drift: the operations that can make it jump."""
