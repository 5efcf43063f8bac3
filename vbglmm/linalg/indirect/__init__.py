"""Algebra without fill, by conjugate gradients and belief propagation."""
