"""Searches over one parameter, which all rules and routes share."""
