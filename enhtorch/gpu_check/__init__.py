"""`./run gpu`: the whole GPU path, checked against the CPU and timed."""
