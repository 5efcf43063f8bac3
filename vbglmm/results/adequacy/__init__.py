"""Whether a model suits its data: residuals, and posterior predictive checks."""
