"""Workarounds for JAX and XLA. Each module says what it buys, and when it can go."""
