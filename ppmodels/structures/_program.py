"""Structures that say how to treat a model's NumPyro program."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ppmodels.structures._structure import Structure

if TYPE_CHECKING:
    from ppmodels.models import Model


@dataclass(frozen=True)
class Likelihood(Structure):
    """The program is a density of the parameters alone, so its mode means something.

    With ``may_hide_a_block``, nobody has said that, and a backend looks for a Gaussian block among the sites.
    """

    title = "the NumPyro program"
    reads_the_program = True
    may_hide_a_block: bool = False


@dataclass(frozen=True)
class MissingData(Structure):
    """The observed processes have an E-step: ``PointProcess.expect`` and ``expected_log_prob``."""

    title = "the NumPyro program, with the events' parents or states as missing data"
    reads_the_program = True


@dataclass(frozen=True)
class LatentProgram(Structure):
    """The program has latent variables that no backend can integrate out. It has no useful mode, and is sampled."""

    title = "the NumPyro program, with its latent variables"
    reads_the_program = True


@dataclass(frozen=True)
class IndependentParts(Structure):
    """The posterior factors over the channels. Each of ``models`` is for one, and takes its own route.

    With ``records``, each has data of its own.
    """

    title = "a channel at a time"
    models: tuple["Model", ...]
    records: tuple[tuple[Any, ...], ...] = ()


@dataclass(frozen=True)
class Factors(Structure):
    """The posterior is a product over ``models`` of the same data. ``joined`` gives the whole from those as fitted."""

    title = "each factor on its own"
    models: tuple["Model", ...]
    joined: Callable[[tuple["Model", ...]], "Model"]
