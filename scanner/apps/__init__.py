"""Commands that compute a little and draw it: the bifurcation diagram and the single orbit."""
