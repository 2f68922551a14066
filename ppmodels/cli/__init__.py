"""The ``ppmodels`` command."""

from ppmodels.cli._main import main

__all__ = ["main"]
