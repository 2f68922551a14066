"""Determinantal processes."""
