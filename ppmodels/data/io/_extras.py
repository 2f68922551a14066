"""The libraries of the fields' own file formats, which are installed as extras."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ppmodels._core.threads import ignoring_warnings


def needed(module: str, extra: str, what: str) -> Any:
    try:
        with ignoring_warnings():
            return importlib.import_module(module)
    except ImportError:
        package = module.split(".")[0]
        raise MissingExtra(
            f"{what}, which needs {package}. Install the extra ppmodels[{extra}]: in the checkout, pip install "
            f'".[{extra}]".'
        ) from None


class MissingExtra(ImportError, ValueError):
    """A file needs a library that is not installed."""


@contextmanager
def reading(source: str, kind: str) -> Iterator[None]:
    """Around another library's reader, which raises many kinds of error for a damaged file."""
    try:
        yield
    except (MemoryError, MissingExtra):
        raise
    except Exception as error:
        raise ValueError(f"{source} is a damaged {kind}, or not one that can be read ({error}).") from None
