"""The moves, as pure transitions, and the two step classes that run them."""
