"""Drawing what it is handed: a view of a result, and a measure's description of the chart."""
