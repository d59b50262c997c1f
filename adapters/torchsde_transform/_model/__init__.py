"""Access to the user's torchsde model: its methods, its tensors, and copies for trial calls."""
