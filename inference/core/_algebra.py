"""Structures whose engines do not read the NumPyro program."""

from typing import Any, ClassVar, Self

from ppmodels.data._replicates import Records
from ppmodels.models import Model
from ppmodels.models._subclasses import changes_its_program
from ppmodels.structures import Structure


class Algebra(Structure):
    """It is built from the priors and the data of some ``families``, and suits no subclass that changes a program."""

    families: ClassVar[tuple[type[Model], ...]]

    @classmethod
    def suits(cls, model: Model) -> bool:
        return isinstance(model, cls.families) and not changes_its_program(model)

    @classmethod
    def of(cls, model: Any, records: Records) -> Self | None:
        return cls()
