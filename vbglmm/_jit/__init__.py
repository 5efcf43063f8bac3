"""How kernels are compiled, cached, vectorised and spread over threads. Importing any but `threads` loads Numba."""
