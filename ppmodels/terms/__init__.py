"""The parts that a rate is added up from. See ``pp.Additive``."""

from ppmodels.data._distance import Distance
from ppmodels.terms._sampled_field import sample_field
from ppmodels.terms.core._term import Context, Term
from ppmodels.terms.effects._detection import Detection
from ppmodels.terms.effects._effect import Effect
from ppmodels.terms.effects._factor import Factor
from ppmodels.terms.effects._field import Field
from ppmodels.terms.effects._group import Group
from ppmodels.terms.effects._history import History
from ppmodels.terms.effects._linear import Linear
from ppmodels.terms.effects._offset import Offset
from ppmodels.terms.effects._smooth import Smooth, Spline

__all__ = [
    "Context",
    "Detection",
    "Distance",
    "Effect",
    "Factor",
    "Field",
    "Group",
    "History",
    "Linear",
    "Offset",
    "Smooth",
    "Spline",
    "Term",
    "sample_field",
]
