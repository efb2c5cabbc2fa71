"""The convex functions that an objective is made of."""
