"""Linear self-exciting processes."""
