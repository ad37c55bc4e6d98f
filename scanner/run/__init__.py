"""Running a job: one function computes a tile, and runners share the tiles out."""
