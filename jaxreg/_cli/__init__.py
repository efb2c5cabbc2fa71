"""The command line, `python -m jaxreg`."""
