"""Timings beside the point estimators. See docs/measurements/speed.md."""
