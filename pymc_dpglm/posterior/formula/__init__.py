"""The distributions that a formula's fit gives, at the fitted rows and at new ones."""
