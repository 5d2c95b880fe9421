"""Checks of a fit: its chains, its baseline and its residuals."""
