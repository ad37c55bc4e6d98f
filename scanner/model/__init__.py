"""Maps: the `Model` class, models written as equations, and the built-in catalogue."""
