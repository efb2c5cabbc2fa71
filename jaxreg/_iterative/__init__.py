"""Preconditioned conjugate gradients on the normal equations, and what is built on them."""
