"""The diagnostics behind `jaxreg.analysis`."""
