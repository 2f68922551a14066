"""Backends that exploit a structure."""
