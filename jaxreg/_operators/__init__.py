"""The operators behind `jaxreg.operators`."""
