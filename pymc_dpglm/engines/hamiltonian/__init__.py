"""Hamiltonian Monte Carlo on the log posterior in NumPy, started and whitened by the Normal approximation."""
