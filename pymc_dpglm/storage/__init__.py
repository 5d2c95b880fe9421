"""The file of a saved fit, and a reader for each older format."""
