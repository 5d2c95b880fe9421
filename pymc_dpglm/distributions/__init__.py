"""`DPGLM` as a PyMC distribution: its arguments, its random variable and its censoring."""
