"""The discretizations behind `jaxreg.discretize`."""
