"""Methods that project on a Krylov subspace."""
