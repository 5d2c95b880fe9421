"""From a specification to posterior draws: by sampling, or from the Normal approximation that also starts NUTS."""
