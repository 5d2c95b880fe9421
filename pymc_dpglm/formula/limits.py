"""How large a formula may be. Each limit is checked before the memory or the time is taken."""

MOST_COLUMNS = 500
"""Of a design, smooth terms included. The samplers keep dense matrices of columns by columns."""
MOST_ENTRIES = 100_000_000
"""Rows times columns: 800 MB, of which a fit holds a few copies."""
MOST_EFFECTS = 10
"""Random effects of one grouping, which have 45 correlations between them."""
MOST_TERMS = 2_000
"""At any step of expanding a formula. It exceeds `MOST_COLUMNS`, since terms may be subtracted again."""
MOST_PRODUCTS = 1_000_000
"""Pairs of terms multiplied in expanding one formula, which take under a second."""
MOST_CHARACTERS = 50_000
"""Room for `MOST_COLUMNS` long names."""
MOST_DEPTH = 50
"""Parentheses within parentheses, well inside Python's limit on recursion."""
MOST_CONSTANTS = 100
"""Values in a list of the caller's. A longer one is probably a column, whose rows would not stay with the data's."""


def most_columns(n_rows: int) -> int:
    return min(MOST_COLUMNS, MOST_ENTRIES // max(n_rows, 1))
