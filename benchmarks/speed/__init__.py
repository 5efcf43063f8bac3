"""Timings beside the point estimators. See docs/speed.md."""
