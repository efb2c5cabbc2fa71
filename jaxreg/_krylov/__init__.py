"""Golub–Kahan bidiagonalization and its derivative, on which the Krylov methods are built."""
