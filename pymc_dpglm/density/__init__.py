"""A fit's log posterior in NumPy, with gradients by hand, so that nothing need be compiled."""
