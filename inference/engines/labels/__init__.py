"""Channels in hidden blocks."""
