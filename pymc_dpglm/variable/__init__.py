"""The DPGLM as a PyTensor random variable: its density, its censoring, and adding it to a model."""
