"""Neyman-Scott processes."""
