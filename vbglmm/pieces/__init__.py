"""Divide and recombine: the groups are split into pieces, which are fitted apart on threads or on Dask."""
