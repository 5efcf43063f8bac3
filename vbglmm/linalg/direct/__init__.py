"""Exact factorizations, by Cholesky's method."""
