"""Helpers that know nothing of inverse problems, and the result type."""
