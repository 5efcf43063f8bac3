"""Fits on Dask, with the rows left where they are. The only home of `dask` and `distributed`."""
