"""The random baseline that the tilted and the varying family share: its two priors, and its tilting."""
