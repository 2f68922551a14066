"""Gaussian fields on splines."""
