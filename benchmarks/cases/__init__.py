"""The data that the benchmarks share."""
