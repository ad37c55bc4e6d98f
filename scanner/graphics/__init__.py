"""Charts of results. Plots read results and never scan."""
