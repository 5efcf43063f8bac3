"""From a sample of θ to a `Posterior`, with its corrections and its warnings."""
