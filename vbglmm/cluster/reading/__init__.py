"""From the partitions of a Dask DataFrame to pieces that hold whole groups."""
