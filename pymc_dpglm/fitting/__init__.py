"""`fit`, `load` and `Fit`, with its predictions, contrasts and scores."""
