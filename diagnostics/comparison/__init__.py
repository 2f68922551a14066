"""Held-out scores, and the ranking of fits."""
