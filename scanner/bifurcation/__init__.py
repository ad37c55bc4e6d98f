"""Bifurcations of equilibria: continuation, test functions and normal forms."""
