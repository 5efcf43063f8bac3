"""Cross-validation over groups: held-out marginal likelihoods, and the estimates that leave a fold out."""
