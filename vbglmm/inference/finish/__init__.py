"""From a sample of θ to a `MixturePosterior`, with its corrections and its warnings."""
