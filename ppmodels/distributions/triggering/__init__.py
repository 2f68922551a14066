"""A triggering kernel in space and time, and its mass within a region."""
