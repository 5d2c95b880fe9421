"""The rows of a fit: reading them, their matrices, and the way in which the study collected them."""
