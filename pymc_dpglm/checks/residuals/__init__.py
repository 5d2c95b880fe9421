"""Checks of a fit's residuals, for a mean or a shape that the model misses."""
