"""CPU kernels for the costliest features. Their formulas are one folder up."""
