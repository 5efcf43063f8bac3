"""The exact sampler: NUTS on the joint posterior, in coordinates that make it nearly standard normal."""
