"""Function bases: the shape of an intensity in a model, or design matrices on their own."""

from ppmodels.bases._basis import Basis, Polynomial
from ppmodels.bases._lags import Boxcar, RaisedCosine
from ppmodels.bases._spline import BSpline, Piecewise
from ppmodels.bases._tensor import Tensor

__all__ = ["BSpline", "Basis", "Boxcar", "Piecewise", "Polynomial", "RaisedCosine", "Tensor"]
