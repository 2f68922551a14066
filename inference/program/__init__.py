"""Backends that need only a model's NumPyro program."""
