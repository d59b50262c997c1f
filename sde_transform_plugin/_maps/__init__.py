"""Changes of variables x = H(t, z), and the coefficients that Itô's formula gives for Z."""
