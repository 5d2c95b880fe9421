"""Measurements of the package, in folders by question. README.md is the index."""
