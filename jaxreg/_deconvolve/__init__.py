"""`deconvolve`: from an image and its PSF to a call of `solve`."""
