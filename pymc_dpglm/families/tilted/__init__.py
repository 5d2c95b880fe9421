"""The paper's model: one baseline, exponentially tilted to each row's mean."""
