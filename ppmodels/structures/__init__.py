"""What a model may offer for a backend to exploit. ``pp.inference.ROUTES`` says which backend takes which."""

from ppmodels.structures._gaussian import AddedField, GaussianBlock, LatentField, Precision
from ppmodels.structures._labels import LabelLikelihood, Labels
from ppmodels.structures._links import Links
from ppmodels.structures._marginal import Marginal
from ppmodels.structures._path import MarkovPath
from ppmodels.structures._patterns import (
    Composite,
    CompositeLikelihood,
    ExponentialFamily,
    LatentPoints,
    Moments,
    PointSampler,
)
from ppmodels.structures._program import Factors, IndependentParts, LatentProgram, Likelihood, MissingData
from ppmodels.structures._shrinkage import ConcaveLikelihood, Regression, Shrinkage
from ppmodels.structures._structure import Route, Structure

__all__ = [
    "AddedField",
    "Composite",
    "CompositeLikelihood",
    "ConcaveLikelihood",
    "ExponentialFamily",
    "Factors",
    "GaussianBlock",
    "IndependentParts",
    "LabelLikelihood",
    "Labels",
    "LatentField",
    "LatentPoints",
    "LatentProgram",
    "Likelihood",
    "Links",
    "Marginal",
    "MarkovPath",
    "MissingData",
    "Moments",
    "PointSampler",
    "Precision",
    "Regression",
    "Route",
    "Shrinkage",
    "Structure",
]
