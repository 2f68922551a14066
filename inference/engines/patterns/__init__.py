"""Patterns with no likelihood: composite ones, moments, and the exchange algorithm."""
