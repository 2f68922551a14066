"""Readers of files, frames and other packages' objects."""
