"""From rows, parameters and options to a posterior: the choice of method, the review of the priors, the checks."""
