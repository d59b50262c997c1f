"""Reading a torchsde model, and calling copies of it."""
