"""What a system is: `Model`, the equation language, the built-in maps, and control."""
