"""One baseline, exponentially tilted to each row's mean: its likelihood and its distributions."""
