"""The two step methods, and what the sweeps in `grid/` and `truncated/` share. A move is a pure transition."""
