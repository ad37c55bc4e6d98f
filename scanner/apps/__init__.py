"""The public functions that compute and then draw: plot, diagram, orbit, figures and bench."""
