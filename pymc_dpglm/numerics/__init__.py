"""Tilting, mixture sums and Levy tails: arrays in, arrays out, and no PyMC."""
