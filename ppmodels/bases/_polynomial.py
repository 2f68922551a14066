"""Powers of a standardised coordinate."""

from typing import Any

import numpy as np

from ppmodels._core.errors import check_integer
from ppmodels.bases._basis import Basis, check_domain, check_points


class Polynomial(Basis):
    """The powers ``1, u, ..., u**degree``, where ``u`` runs from -1 to 1 over the domain.

    Example:
        >>> pp.bases.Polynomial(2, domain=(0, 10)).design([0.0, 7.5])
        array([[ 1.  , -1.  ,  1.  ],
               [ 1.  ,  0.5 ,  0.25]])
    """

    degree: int

    def __init__(self, degree: int, *, domain: Any = None) -> None:
        degree = check_integer("degree", degree, least=0)
        self._set(degree=degree, n_basis=degree + 1, domain=check_domain(domain))

    def __repr__(self) -> str:
        return self._describe(str(self.degree))

    def design(self, x: Any) -> np.ndarray:
        low, high = self._span()
        return np.vander(2 * (check_points(x) - low) / (high - low) - 1, self.n_basis, increasing=True)
