"""The outcome's distribution at chosen rows, in each posterior draw."""
