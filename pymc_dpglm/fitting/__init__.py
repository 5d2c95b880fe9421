"""`fit`, `load` and `Fit`."""
