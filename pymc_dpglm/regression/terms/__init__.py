"""The kinds of term in a linear predictor, each with its prior and the sampler's coordinates."""
