"""`solve_nonlinear`: Gauss–Newton steps, each of which is a linear solve."""
