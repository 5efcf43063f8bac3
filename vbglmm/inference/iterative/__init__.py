"""`solver="iterative"`: q(α | θ) for large crossed factors, in time and memory that are linear in the rows."""
