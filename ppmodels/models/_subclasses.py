"""A user's subclass that changes a family's program keeps only the routes that read the program."""

from collections.abc import Collection
from typing import Any

from ppmodels._core.subclasses import overridden
from ppmodels.data._replicates import Records
from ppmodels.structures import Structure

_PROGRAM = "__call__", "program", "sample_parameters", "process", "sites", "pack"


def keep_to_its_program(cls: Any) -> None:
    """A class that lists its own ``offers`` answers for them."""
    if "offers" in vars(cls) or not overridden(cls, _PROGRAM):
        return
    inherited = cls.structure

    def offers(model: Any) -> tuple[type[Structure], ...]:
        return tuple(kind for kind in super(cls, model).offers if kind.reads_the_program)

    def structure(model: Any, kind: type[Structure], records: Records) -> Any:
        return inherited(model, kind, records) if kind.reads_the_program else None

    cls.offers, cls.structure = property(offers), structure


def check_part(model: Any, role: str, used: Collection[str] = ()) -> None:
    """For a model within another, which runs no more of its program than the ``used`` members."""
    for name in overridden(type(model), [each for each in _PROGRAM if each not in used]):
        raise ValueError(
            f"{type(model).__name__} has a {name} of its own, which would play no part in {role}. "
            "Write the whole model as a NumPyro function."
        )
