"""Iterative building blocks: conjugate gradients, traces, bidiagonalization, fast transforms."""
