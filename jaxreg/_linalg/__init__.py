"""Iterative building blocks: conjugate gradients, bidiagonalization and fast transforms."""
