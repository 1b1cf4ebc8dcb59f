"""CPU kernels for the costliest features. The formulas are in the files of the same name, one folder up."""
