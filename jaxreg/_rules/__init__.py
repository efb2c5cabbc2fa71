"""The rules behind `jaxreg.rules`."""
