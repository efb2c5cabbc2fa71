"""Bases that diagonalize a pair (A, L): dense, Kronecker, Fourier and cosine."""
