"""What is minimized, and the path of its solutions."""
