"""What every layer uses: domains, observations, checks of arguments, and tools for PyMC's graphs."""
