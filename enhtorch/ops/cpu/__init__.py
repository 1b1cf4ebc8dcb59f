"""CPU kernels. Each gives what the general path gives, in one pass over memory."""
