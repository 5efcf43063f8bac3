"""Holds a fitted model against its data: priors that are too narrow or in conflict, and what cannot be identified."""
