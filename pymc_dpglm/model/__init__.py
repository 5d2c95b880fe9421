"""What a user puts into a PyMC model."""
