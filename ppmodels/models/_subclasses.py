"""A user's subclass that changes a family's program keeps only the routes that read the program."""

from collections.abc import Collection
from typing import Any

from ppmodels._core.subclasses import overridden

_PROGRAM = "__call__", "program", "sample_parameters", "process", "sites", "pack"


def changes_its_program(model: Any) -> bool:
    """A class that lists its own structures is also taken at its word."""
    return bool(overridden(type(model), [*_PROGRAM, "offers", "structure"]))


def check_part(model: Any, role: str, used: Collection[str] = ()) -> None:
    """For a model within another, which runs no more of its program than the ``used`` members."""
    for name in overridden(type(model), [each for each in _PROGRAM if each not in used]):
        raise ValueError(
            f"{type(model).__name__} has a {name} of its own, which would play no part in {role}. "
            "Write the whole model as a NumPyro function."
        )
