"""From a posterior and some rows to predictions, simulations and residuals."""
