"""Regularized solutions of linear ill-posed problems, in JAX."""
