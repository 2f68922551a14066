"""Marks whose distribution depends on place or time."""
