"""Bayesian generalized linear mixed models by variational inference."""
