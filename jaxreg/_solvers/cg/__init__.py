"""The route that `solve` picks for a problem that is too large to decompose."""
