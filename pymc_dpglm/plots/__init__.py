"""The pictures. Each takes `ax=`, returns the axes, and never calls `show`."""
