"""Sending a scan to Slurm as a job array."""
