"""Hand-written vector code: it uses the internals of Numba and LLVM."""
