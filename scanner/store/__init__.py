"""Tiles on disk, merging them into one file, and reading results."""
