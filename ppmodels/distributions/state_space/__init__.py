"""Counts and signals that follow a hidden linear Gaussian state."""
