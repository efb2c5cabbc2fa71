"""From the kernel of an integral equation to a matrix."""
