"""What `sigma="auto"` learns about the noise, and how."""
