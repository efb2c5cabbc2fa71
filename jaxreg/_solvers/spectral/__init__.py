"""Methods that factorize A."""
