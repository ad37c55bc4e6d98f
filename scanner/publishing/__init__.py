"""Figures of several panels, described in files; and the four papers' own."""
