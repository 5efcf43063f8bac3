"""Means, differences and slopes, averaged over rows."""
