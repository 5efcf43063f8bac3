"""Sparse algebra on the precision of α = (b, β). Other parts know a `Pattern`, a `Solver` and a `Factorization`."""
