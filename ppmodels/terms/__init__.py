"""The parts that a rate is added up from. See ``pp.Additive``."""

from ppmodels.data._distance import Distance
from ppmodels.terms._chart import Chart
from ppmodels.terms._predictor import Predictor
from ppmodels.terms._term import Columns, Context, Term
from ppmodels.terms.effects._detection import Detection
from ppmodels.terms.effects._effect import Effect
from ppmodels.terms.effects._factor import Factor
from ppmodels.terms.effects._field import Field
from ppmodels.terms.effects._group import Group
from ppmodels.terms.effects._history import History
from ppmodels.terms.effects._linear import Linear
from ppmodels.terms.effects._offset import Offset
from ppmodels.terms.effects._smooth import Smooth, Spline
from ppmodels.terms.field._sampled import sample_field

__all__ = [
    "Chart",
    "Columns",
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
    "Predictor",
    "Smooth",
    "Spline",
    "Term",
    "sample_field",
]
