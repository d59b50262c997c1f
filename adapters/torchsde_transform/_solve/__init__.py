"""From the arguments of a call to a treated SDE, through torchsde's solver, and back."""
