"""Reading, checking and resolving a job; its axes and tiles."""
