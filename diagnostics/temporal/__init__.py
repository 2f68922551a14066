"""Checks of fits in time."""
