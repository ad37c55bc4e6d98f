"""Tables of what a result holds: its tongues and its attractors."""
