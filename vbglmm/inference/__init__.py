"""Algorithms: a model goes in, and an immutable posterior comes out."""
