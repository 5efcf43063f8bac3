"""Cheap functions that stand in for log q(θ) where each value of it is costly."""
