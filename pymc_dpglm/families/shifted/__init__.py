"""The model with `sigma`: one baseline, shifted and stretched to each row."""
