"""The route for penalties and likelihoods that are not squares, and for large bounded problems."""
