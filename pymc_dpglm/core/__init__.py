"""What every layer uses: domains, observations, findings, the validation of arguments, and tools for PyMC."""
