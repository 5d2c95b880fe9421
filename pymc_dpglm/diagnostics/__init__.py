"""Checks of a fit: its chains, its baseline and its leave-one-out residuals."""
