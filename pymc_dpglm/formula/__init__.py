"""Design matrices from formulas, `fit`, and saving and loading."""
