"""The approximation for rows that have several predictors, and at most one grouping factor.

Each group's effects are integrated out by adaptive quadrature. That leaves the *population*, ξ = (working β, θ), whose
posterior is taken as normal. Probes of the true density then correct its mean, and tell whether that will do.
"""
