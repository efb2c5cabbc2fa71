"""The methods behind `jaxreg.methods`, and the routes that `solve` picks by itself."""
