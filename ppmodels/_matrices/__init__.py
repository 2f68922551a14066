"""Banded and sparse symmetric matrices, with a few dense rows at the end."""
