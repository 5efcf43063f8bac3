"""How kernels are compiled, cached, vectorised and spread over threads. Importing any of it loads Numba."""
