"""Timing the scanner on each device present."""
