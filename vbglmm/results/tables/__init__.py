"""Tables of effects, contrasts, marginal means and explained variance."""
