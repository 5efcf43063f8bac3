"""Sparse Cholesky factors of the precision of α = (b, β): pattern, factor, solve, selected inverse, sample."""
