"""Gibbs processes."""
