"""Conditional distributions, diagnostics and plots."""
