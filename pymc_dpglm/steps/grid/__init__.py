"""The sweep over a default baseline, with its moves."""
