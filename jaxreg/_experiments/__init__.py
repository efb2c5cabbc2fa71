"""Monte Carlo experiments: one problem, many draws of its noise."""
