"""Minimizing a sum of convex functions of linear maps, each known by its proximal map."""
