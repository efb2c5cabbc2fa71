"""Tikhonov at a given λ, from a triangular factor."""
