"""Answers that are lists and not grids: bifurcations, tongues and attractors."""
