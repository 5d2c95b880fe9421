"""What new data and new effects mean in a model written by hand."""
