"""The parts that a rate is added up from."""

from ppmodels.terms._predictor import Predictor
from ppmodels.terms._term import Columns, Context, Term
from ppmodels.terms.field._sampled import sample_field

__all__ = ["Columns", "Context", "Predictor", "Term", "sample_field"]
