"""What users do with a posterior. `Fit` is a thin front over the other modules."""
