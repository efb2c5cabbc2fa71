"""Tikhonov's method within bounds."""
