"""From the arguments of `solve` to a route, a choice and a status."""
